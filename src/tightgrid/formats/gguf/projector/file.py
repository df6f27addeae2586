"""Writing a model's vision and audio parts as an `mmproj` file. They are not quantized."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import gguf
import torch
from torch import Tensor

from tightgrid.formats.gguf.author.card import card_keys
from tightgrid.formats.gguf.container import Entry, write_files
from tightgrid.formats.gguf.conversion import VISION_OR_AUDIO
from tightgrid.formats.gguf.entries import float_bytes
from tightgrid.formats.gguf.projector.family import refusal
from tightgrid.formats.gguf.projector.gemma import GEMMA3, GEMMA4, GEMMA4_UNIFIED
from tightgrid.formats.gguf.projector.mistral import MISTRAL3
from tightgrid.formats.gguf.projector.qwen import QWEN35
from tightgrid.formats.naming import model_name
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.writer import dtype_name
from tightgrid.model.float_model import FloatModel
from tightgrid.model.pages import release_pages
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json

FAMILIES = {"qwen3_5": QWEN35, "qwen3_5_moe": QWEN35, "mistral3": MISTRAL3}
FAMILIES |= {"gemma3": GEMMA3, "gemma4": GEMMA4, "gemma4_unified": GEMMA4_UNIFIED}
# llama.cpp convolves, resizes or transposes these, which not every backend does in 16 bits.
_FP32 = re.compile(r"patch_embd|position_embd|patch_merger|conv1d|conv_dw|^a\.input_projection")
_FILE_TYPES = {"F32": "ALL_F32", "F16": "MOSTLY_F16", "BF16": "MOSTLY_BF16"}


def other_parts(source: Source) -> dict[str, Tensor]:
    """The loaded model's tensors for images and sound, without their values."""
    return {name: tensor for name, tensor in source.skeleton().state_dict().items() if VISION_OR_AUDIO.search(name)}


def _pixel_settings(source: Source) -> dict[str, Any]:
    """The image processor's settings, which transformers has kept in either of two files."""
    older, newer = (source.folder / f"{name}_config.json" for name in ("preprocessor", "processor"))
    inner = read_json(newer).get("image_processor") if newer.is_file() else None
    return (read_json(older) if older.is_file() else {}) | (inner if isinstance(inner, dict) else {})


def _for_each_colour(settings: dict[str, Any], name: str, usual: list[float]) -> list[float]:
    given = usual if settings.get(name) is None else settings[name]
    values = given if isinstance(given, list) else [given] * 3
    if len(values) != 3 or not all(isinstance(value, int | float) for value in values):
        raise refusal(f"a vision part whose processor has {name} = {given!r}")
    return list(map(float, values))


def _table_row(weights: FloatModel | Checkpoint, table: str, row: int) -> Tensor:
    if isinstance(weights, Checkpoint) and table in weights.schemes:
        return weights.matrix(table, slice(row, row + 1)).dequantize()[0]
    return _float_tensor(weights, f"{table}.weight")[row]


def _float_tensor(weights: FloatModel | Checkpoint, name: str) -> Tensor:
    return weights.tensor(name) if isinstance(weights, Checkpoint) else weights.residency.stored[name]


class Projector:
    """Making one needs no weights, and refuses a part that we cannot write or that llama.cpp would run otherwise."""

    def __init__(self, source: Source) -> None:
        self.source, self.config, self._tensors = source, source.config, other_parts(source)
        if (family := FAMILIES.get(self.config.model_type)) is None or source.own_class:
            raise refusal(
                f"the vision or audio part of a {source.own_class or self.config.model_type} model, only those of "
                "Qwen3.5, Gemma 3 and 4 and Mistral 3"
            )
        self.family, keys = family, family.keys(self.config)
        if unplaced := [name for name in self._tensors if family.tensor_name(name) is None]:
            raise refusal(f"{unplaced[0]}, for which llama.cpp has no place")
        self.notes: list[str] = []
        if "has_vision_encoder" in keys:
            keys |= self._pixel_keys()
        self.keys = {f"clip.{key}": value for key, value in keys.items()}
        self._rows = {name: self._token(token) for name, token in family.tokens}

    def _pixel_keys(self) -> dict[str, list[float]]:
        settings, (mean, deviation) = _pixel_settings(self.source), self.family.pixels
        if not settings:
            self.notes.append("The source has no image processor's settings, so those of its family's releases apply.")
        if settings.get("do_normalize") is False:
            return {"vision.image_mean": [0.0] * 3, "vision.image_std": [1.0] * 3}
        usual = {"image_mean": mean, "image_std": deviation}
        return {f"vision.{name}": _for_each_colour(settings, name, values) for name, values in usual.items()}

    def _token(self, token: str) -> int:
        index = self.source.tokenizer.get_vocab().get(token)
        if index is None or index >= self.source.vocabulary:
            raise refusal(f"this model's vision part, since its tokenizer lacks {token}")
        return int(index)

    @property
    def type(self) -> str:
        """That of most of its tensors, which is the source's."""
        return dtype_name(self.source.dtype) if self.source.dtype.itemsize == 2 else "F32"

    def _stored(self, name: str, tensor: Tensor) -> dict[str, Tensor]:
        theirs = self.family.tensor_name(name)
        return self.family.stored(self.config, theirs, torch.atleast_1d(tensor)) if theirs else {}

    def _type_of(self, name: str, tensor: Tensor) -> str:
        if tensor.ndim == 1 or _FP32.search(name):
            return "F32"
        return "F16" if self.family is GEMMA3 and name == "mm.input_projection.weight" else self.type

    def write(self, path: Path, weights: FloatModel | Checkpoint) -> None:
        """`weights` are those that the language model's file was made from, with any rotation that is fused in."""

        def part(name: str, theirs: str) -> Tensor:
            return self._stored(name, _float_tensor(weights, name))[theirs]

        def entry(name: str, like: Tensor, values: Callable[[], Tensor]) -> Entry:
            def pieces() -> Iterator[Tensor]:
                yield float_bytes((tensor := values()).detach(), kind)
                release_pages([tensor])

            return Entry(name, kind := self._type_of(name, like), tuple(like.shape), pieces)

        entries = [
            entry(theirs, like, partial(part, name, theirs))
            for name, tensor in self._tensors.items()
            for theirs, like in self._stored(name, tensor).items()
        ]
        skeleton = self.source.skeleton()
        table, module = next(each for each in skeleton.named_modules() if each[1] is skeleton.get_input_embeddings())
        for name, row in self._rows.items():
            entries.append(entry(name, module.weight[0], partial(_table_row, weights, table, row)))
        general = {"general.type": "mmproj", "general.name": model_name(self.source.name)}
        label = {"general.file_type": int(gguf.LlamaFileType[_FILE_TYPES[self.type]])}
        write_files(path, "clip", card_keys(self.source) | general | label | self.keys, entries, None)
