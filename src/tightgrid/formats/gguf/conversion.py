"""All that the writer must be told about one model, and how the table of families tells it."""

from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from tightgrid.formats.base import Outline, Reading, Remarks
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.container import Entry
from tightgrid.formats.gguf.decoding import read_with_package
from tightgrid.formats.gguf.entries import entries_of
from tightgrid.formats.gguf.programs import read_with_llama_cpp
from tightgrid.formats.gguf.tokenizer import Converted, convert_tokenizer
from tightgrid.formats.limits import check_plain_layers
from tightgrid.formats.native import Checkpoint
from tightgrid.model.source import Source


class Conversion(Protocol):
    """Made from the source that the user named. Outlines may have its copies in the work folder."""

    @property
    def architecture(self) -> str: ...

    def check_source(self) -> None:
        """Refuse what config.json and the tokenizer show."""

    def check(self, outline: Outline) -> None:
        """Refuse layers and tensors that have no place."""

    def settings(self) -> dict[str, Any]:
        """The keys under the architecture's name, without it."""

    def keys(self) -> dict[str, Any]:
        """All but the architecture, the name and those that describe the quantization."""

    def entries(self, outline: Outline, rounds_tables: bool, checkpoint: Checkpoint | None = None) -> list[Entry]:
        """Only with the `checkpoint` need they have their bytes."""

    def left_out(self, outline: Outline) -> list[str]:
        """The float tensors that are not written, if the user should hear of it."""

    def arguments(self) -> list[str]:
        """That llama.cpp's programs must be given."""

    def remarks(self, outline: Outline) -> Remarks: ...

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading: ...


class ByFamily:
    def __init__(self, source: Source) -> None:
        self.source, self.config = source, source.config

    @property
    def architecture(self) -> str:
        return families.ARCHITECTURES[self.config.model_type]

    @cached_property
    def _tokenizer(self) -> Converted:
        return convert_tokenizer(self.source)

    def check_source(self) -> None:
        self.keys()

    def check(self, outline: Outline) -> None:
        check_plain_layers("gguf", outline)

    def settings(self) -> dict[str, Any]:
        return families.settings(self.config)

    def keys(self) -> dict[str, Any]:
        return {f"{self.architecture}.{key}": value for key, value in self.settings().items()} | self._tokenizer.keys

    def entries(self, outline: Outline, rounds_tables: bool, checkpoint: Checkpoint | None = None) -> list[Entry]:
        return entries_of(outline, rounds_tables, checkpoint)

    def left_out(self, outline: Outline) -> list[str]:
        return [name for name in outline.floats if families.tensor_name(name) is None]

    def arguments(self) -> list[str]:
        return families.rope(self.config).arguments

    def remarks(self, outline: Outline) -> Remarks:
        notes, warnings = self._tokenizer.remarks
        notes = list(notes)
        if window := families.window(self.config):
            notes.append(
                f"The source attends to a sliding window of {window} tokens, and llama.cpp to all. They agree up to "
                f"that length; -c {window} keeps llama.cpp within it."
            )
        return Remarks(notes, warnings + families.rope(self.config).warnings)

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
        reading = read_with_llama_cpp(path, native, ids, families.window(self.config), self.arguments())
        return reading or read_with_package(path, native, ids, device)
