"""The file: its keys, then one tensor in memory at a time."""

import math
import os
import tempfile
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import gguf
import numpy as np
from torch import Tensor

from tightgrid.progress import track

_KEY_TYPES = {bool: "bool", int: "uint32", float: "float32", str: "string", list: "array"}


def tensor_bytes(kind: str, shape: tuple[int, ...]) -> int:
    length, size = gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[kind]]
    return math.prod(shape) // length * size


def padded(size: int) -> int:
    return size + -size % gguf.GGUF_DEFAULT_ALIGNMENT


@dataclass(frozen=True)
class Entry:
    name: str
    kind: str
    shape: tuple[int, ...]  # in weights
    pieces: Callable[[], Iterable[Tensor]]  # its bytes

    @property
    def bytes(self) -> int:
        return tensor_bytes(self.kind, self.shape)


def _write_header(path: Path, architecture: str, keys: dict[str, Any], entries: list[Entry]) -> None:
    writer = gguf.GGUFWriter(path, architecture)
    for key, value in keys.items():
        getattr(writer, f"add_{_KEY_TYPES[type(value)]}")(key, value)
    for entry in entries:
        shape = (*entry.shape[:-1], tensor_bytes(entry.kind, entry.shape[-1:]))
        writer.add_tensor_info(
            entry.name, shape, np.dtype(np.uint8), entry.bytes, gguf.GGMLQuantizationType[entry.kind]
        )
    with closing(writer):
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()


def header_bytes(architecture: str, keys: dict[str, Any], entries: list[Entry]) -> int:
    """They do not depend on the tensors' types."""
    with tempfile.TemporaryDirectory() as folder:
        _write_header(path := Path(folder, "header"), architecture, keys, entries)
        return padded(path.stat().st_size)


def write_file(path: Path, architecture: str, keys: dict[str, Any], entries: list[Entry]) -> None:
    _write_header(path, architecture, keys, entries)
    # The writer's own way goes through numpy, whose error on a full disk does not say so.
    with path.open("ab") as file:
        for entry in track(entries, "Writing GGUF"):
            file.write(bytes(padded(file.tell()) - file.tell()))
            for piece in entry.pieces():
                file.write(piece.contiguous().numpy().data)
        file.write(bytes(padded(file.tell()) - file.tell()))
        file.flush()
        os.fsync(file.fileno())
