"""Opens the user's template, checks that it is a float model, and gives its keys."""

import hashlib
import os
import re
import reprlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gguf

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.reading.header import Strings, damaged
from tightgrid.formats.gguf.reading.rows import DTYPES
from tightgrid.formats.gguf.reading.shards import read_shards
from tightgrid.formats.gguf.template.descriptions import without_local_paths
from tightgrid.model.packed.scheme import PIECE

REMAKE = "Make it from the same model with llama.cpp's convert_hf_to_gguf.py --outtype bf16"
ROTARY = ("rope_freqs.weight", "rope_factors_long.weight", "rope_factors_short.weight")  # These are not weights.
_STORAGE_KEYS = re.compile(r"general\.(architecture|alignment|file_type|quantization_version)|(split|quantize)\..*")


def spans(rows: range, columns: int) -> Iterator[range]:
    """Splits `rows` into runs that are small enough to hold in memory."""
    step = max(1, PIECE // columns)
    return (rows[start : start + step] for start in range(0, len(rows), step))


class TemplateFile:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.name = os.fspath(location)
        self.header = read_shards(Path(location).expanduser())
        self.tensors = self.header.tensors
        self.paths = self.header.paths
        self._check_kind()
        self.architecture: str = self.header.get("general.architecture", str)
        self.blocks: int = self.header.get(f"{self.architecture}.block_count", int)
        self.draft_blocks: int = self.header.get(f"{self.architecture}.nextn_predict_layers", int, 0)
        if not 0 <= self.draft_blocks < self.blocks <= len(self.tensors):
            raise damaged(self.name, f"it claims {self.blocks:,} blocks, {self.draft_blocks:,} of them a draft head's")
        self.header.get("tokenizer.ggml.model", str)
        self.settings = self._settings()

    def _check_kind(self) -> None:
        cause = None
        if (kind := self.header.get("general.type", str, "model")) != "model":
            cause = f"its type is {reprlib.repr(kind)}, not a model"
        elif "token_embd.weight" not in self.tensors:
            cause = "it lacks token_embd.weight" if self.tensors else "it holds no tensors"
        elif other := next((name for name, each in self.tensors.items() if each.type.name not in DTYPES), None):
            cause = f"it is quantized, {other} to {self.tensors[other].type.name}"
        if cause:
            raise TightgridError(f"{self.name} cannot be a template: {cause}. {REMAKE}.")

    def _settings(self) -> dict[str, Any]:
        """The keys by which types are chosen. Where each block has a value, the first block's is taken."""
        found = {"block_count": self.blocks, "nextn_predict_layers": self.draft_blocks, "attention.head_count": 0}
        for name in ("expert_count", "expert_used_count", "attention.head_count", "attention.head_count_kv"):
            if (value := self.header.keys.get(key := f"{self.architecture}.{name}")) is not None:
                found[name] = value[0] if isinstance(value, memoryview) and value else value
                if type(found[name]) is not int:
                    raise damaged(self.name, f"its {key} is of the wrong type")
        return found

    def mismatch(self, what: str) -> TightgridError:
        return TightgridError(f"{self.name} is no template for this model: {what}. {REMAKE}.")

    def digest(self) -> str:
        """A hash of the whole file: its keys go into the result, and its values decide where ours go."""
        digest = hashlib.sha256()
        for path in self.paths:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        return digest.hexdigest()

    def keys(self) -> dict[str, Any]:
        """The keys to copy, each in its original type, on which llama.cpp insists. Empty lists are left out."""
        found = {}
        for key, value in self.header.keys.items():
            if isinstance(value, Strings | memoryview):
                value = value.tolist() if isinstance(value, memoryview) else list(value.undecoded())
            if value != [] and not _STORAGE_KEYS.fullmatch(key):
                found[key] = value
        return {
            key: gguf.GGUFValue(value, *map(gguf.GGUFValueType, self.header.types[key]))
            for key, value in without_local_paths(found).items()
        }
