"""A float GGUF as a `Source`: a temporary folder of small files, and the weights where they lie."""

import shutil
import tempfile
import weakref
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid.formats.folders.names import Names, by_block
from tightgrid.formats.gguf.decoding import Decoder
from tightgrid.formats.gguf.reading.source import decoded
from tightgrid.formats.gguf.source.card import Description
from tightgrid.formats.gguf.source.configuration import completed_config
from tightgrid.formats.gguf.source.file import FloatFile
from tightgrid.formats.gguf.source.tensors import MappedFiles, weights_of
from tightgrid.formats.gguf.source.tokenizer import FileTokens
from tightgrid.model.source import Source
from tightgrid.model.source.folder import stamp
from tightgrid.model.source.holes import Placed, check_no_holes
from tightgrid.model.source.release import Release
from tightgrid.model.source.repository import Repository


class _Unpacked(Release):
    """The folder that a GGUF stands for. The GGUF alone defines the model, since the rest follows from it."""

    is_downloaded, loads_as_published, draft_head_files = True, False, []

    def __init__(self, file: FloatFile, config: Any, tokens: FileTokens, description: Description) -> None:
        self.files = self.all_files = file.header.paths
        self._stamps = {path: stamp(path) for path in self.files}
        self.weights: dict[str, Tensor] = {}
        folder = Path(tempfile.mkdtemp(prefix="tightgrid-"))
        weakref.finalize(self, shutil.rmtree, folder, ignore_errors=True)
        config.update(tokens.token_settings())
        config.to_json_file(folder / "config.json")
        tokens.save(folder)
        (folder / "README.md").write_text(str(description.card()), "utf-8")
        super().__init__(Repository(str(folder)), trust_remote_code=False)

    @property
    def weight_files(self) -> list[Path]:
        return self.files

    @property
    def notes(self) -> list[str]:
        return []

    def changed_file(self) -> Path | None:
        return next((path for path, before in self._stamps.items() if stamp(path) != before), None)

    def tensors(self) -> dict[str, Tensor]:
        return dict(self.weights)


class FloatGguf(Source):
    """Its `name` is the model's, by the file's keys."""

    def __post_init__(self) -> None:
        self.file = file = FloatFile(self.location)
        if self.revision:
            raise file.refusal("--revision is for a hub name, and this is a file", "Leave it out")
        self.tokens, self._description = FileTokens(file), Description(file.header)
        self.name, self._is_whole = self._description.name, False
        filled = decoded(file, Decoder(file, torch.device("cpu"), 0))
        self._origin = origin = _Unpacked(file, completed_config(file, filled), self.tokens, self._description)
        self._mapped = MappedFiles(file.header.paths)
        # Other formats keep the names of the source's tensors, so these must be the ones that transformers saves.
        names = Names(self, as_saved=True)
        weights = weights_of(file, self._mapped, filled, names.skeleton)
        for block in by_block(weights):
            origin.weights |= names.stored({name: weights[name] for name in block})

    @property
    def stem(self) -> str:
        return self._description.stem

    @cached_property
    def draft_head(self) -> dict[str, Tensor]:
        """Under the file's names, and as the file has it. transformers has no place for it."""
        return {name: self._mapped.view(tensor) for name, tensor in self.file.draft_head.items()}

    def _check_whole(self) -> None:
        tensors = self.file.header.tensors.items()
        for path in [] if self._is_whole else self.files:
            own = [(name, each) for name, each in tensors if each.path == path]
            check_no_holes(path, [Placed(t.start, t.start + t.size, name, [*t.shape], t.type.name) for name, t in own])
        self._is_whole = True
