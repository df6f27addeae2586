"""A GGUF as a `Source` that can be scored and can write text."""

import os
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import torch
import transformers

from tightgrid.formats.gguf.decoding import Decoder
from tightgrid.formats.gguf.families.family import Rotary
from tightgrid.formats.gguf.reading.configuration import LONGROPE_FACTORS, skeleton_of
from tightgrid.formats.gguf.reading.file import GgufFile
from tightgrid.formats.gguf.reading.tokenizer import Tokens
from tightgrid.machine import free_memory
from tightgrid.model.source import Source, is_gguf
from tightgrid.progress import log, size_text
from tightgrid.text.templates import check_template

# While writing text, the weights may take this share of the free memory, less a reserve in bytes for the libraries.
_WEIGHTS_SHARE, _RESERVE = 0.8, 2**30


def decoded(file: GgufFile, decoder: Decoder) -> Any:
    """The file's model. Tensors that do not fit its settings are refused."""
    model = decoder.fill(skeleton_of(file))
    rotary = file.family.rotary or Rotary()
    for module, kind in product(model.modules(), ("", "full_attention_")):
        if (frequencies := getattr(module, f"{kind}inv_freq", None)) is not None:
            vars(module)[f"{kind}attention_scaling"] *= file.setting("rope.scaling.attn_factor", float, 1.0)
            if rotary.takes_frequencies and "rope_freqs.weight" in file.tensors:
                frequencies /= decoder.whole("rope_freqs.weight", frequencies.shape)
    taken = decoder.taken | LONGROPE_FACTORS.keys() if rotary.longrope else decoder.taken
    if unused := sorted(name for name in file.tensors.keys() - taken if not file.is_spare(name)):
        raise file.unsupported(f"a {file.architecture} model has no place for its tensor {unused[0]}")
    return model


class GgufSource(Source):
    """A GGUF has no folder and no float tensors, so `runnable` takes the place of loading it."""

    def __post_init__(self) -> None:
        self._file = file = GgufFile(self.location)
        self.name = file.name
        self.tokens = Tokens(file.header) if "tokenizer.ggml.tokens" in file.header.keys else None
        # Filling a model reads almost nothing, and refuses tensors that do not fit the settings.
        self.config = decoded(file, Decoder(file, torch.device("cpu"), 0)).config

    @property
    def files(self) -> list[Path]:
        return self._file.header.paths

    @cached_property
    def tokenizer(self) -> Any:
        if self.tokens is None:
            return None
        check_template(tokenizer := self.tokens.tokenizer(), self.name)
        return tokenizer

    def skeleton(self) -> Any:
        return skeleton_of(self._file)

    def runnable(self, device: torch.device, memory: int) -> Any:
        """The model in fp32. As many matrices as fit in `memory` are kept once they are decoded."""
        return self._with_ends(decoded(self._file, Decoder(self._file, device, memory)))

    def load_to_write(self, device: torch.device) -> Any:
        decoder = Decoder(self._file, device, int(_WEIGHTS_SHARE * free_memory(device)) - _RESERVE)
        model = self._with_ends(decoded(self._file, decoder))
        if decoder.bytes_not_kept:
            log.warning(
                "%s of the decoded weights do not fit in memory, and are decoded again for each token. llama.cpp "
                "runs this file much faster.",
                size_text(decoder.bytes_not_kept),
            )
        return model

    def _with_ends(self, model: Any) -> Any:
        ends = self.tokens.ends if self.tokens else []
        model.generation_config = transformers.GenerationConfig(eos_token_id=ends or None, pad_token_id=[*ends, 0][0])
        return model


def open_source(location: str | os.PathLike[str], revision: str | None, trust_remote_code: bool) -> Source:
    """Opens a GGUF, a folder or a hub name."""
    return (GgufSource if is_gguf(location) else Source)(location, revision, trust_remote_code)
