"""The fp16 GGUF that llama.cpp's quantizer starts from, and that every file is scored against."""

from pathlib import Path

import gguf
import torch

from tightgrid.formats.gguf.container import write_files
from tightgrid.formats.gguf.conversion import ByFamily
from tightgrid.formats.gguf.entries import entries_of
from tightgrid.formats.gguf.metadata import family_keys
from tightgrid.formats.gguf.tokenizer import convert_tokenizer
from tightgrid.formats.native import Contents
from tightgrid.formats.outline import Outline
from tightgrid.formats.placement import Place
from tightgrid.model.source import Source


class _InHalves(ByFamily):
    """Matrices are fp16 whatever the source has. Norms, biases and routers stay fp32, as with the converter."""

    def float_type(self, outline: Outline, name: str, place: Place, dtype: torch.dtype) -> str:
        return super().float_type(outline, name, place, torch.float16)


def write_float(model: str, path: Path) -> None:
    """With the layout and the metadata of our own files. A tied table is there once."""
    source = Source(model)
    conversion, loaded = _InHalves(source), source.load()
    floats = {name: tensor for name, tensor in loaded.state_dict().items() if name not in loaded.all_tied_weights_keys}
    entries = entries_of(conversion, Outline(source, Contents({}, {}, [], {}), floats))
    keys = {"general.name": Path(model).name, "general.file_type": int(gguf.LlamaFileType.MOSTLY_F16)}
    keys |= family_keys(source, convert_tokenizer(source))
    write_files(path, conversion.family.architecture, keys, entries, None)
