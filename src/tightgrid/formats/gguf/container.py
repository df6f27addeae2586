"""Writing a GGUF file or its shards: the keys first, and then the tensors, a piece at a time."""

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

from tightgrid.formats.gguf.reading.types import type_named
from tightgrid.formats.parts import shard_path
from tightgrid.progress import log, size_text, task

_KEY_TYPES = {bool: "bool", int: "uint32", float: "float32", str: "string", list: "array"}


def tensor_bytes(kind: str, shape: tuple[int, ...]) -> int:
    _, length, size = type_named(kind)
    return math.prod(shape) // length * size


def padded(size: int) -> int:
    return size + -size % gguf.GGUF_DEFAULT_ALIGNMENT


@dataclass(frozen=True)
class Entry:
    """One tensor of the file."""

    name: str
    kind: str  # its type, such as Q4_K or F16
    shape: tuple[int, ...]  # in weights
    pieces: Callable[[], Iterable[Tensor]]  # computes its bytes, a few rows at a time
    is_rotated: bool = False  # llama.cpp must rotate its input
    is_solved: bool = False  # it holds a quantized layer's codes, and not a float tensor that is rounded here

    @property
    def bytes(self) -> int:
        return tensor_bytes(self.kind, self.shape)


def add_keys(writer: gguf.GGUFWriter, keys: dict[str, Any]) -> None:
    for key, value in keys.items():
        if isinstance(value, gguf.GGUFValue):
            writer.add_key_value(key, value.value, value.type, value.sub_type)
        else:
            getattr(writer, f"add_{_KEY_TYPES[type(value)]}")(key, value)


def _write_header(path: Path, architecture: str, keys: dict[str, Any], entries: list[Entry]) -> None:
    add_keys(writer := gguf.GGUFWriter(path, architecture), keys)
    for entry in entries:
        # With any dtype but uint8, the package takes the shape to be in weights, and need not know the type.
        writer.add_tensor_info(entry.name, entry.shape, np.dtype(np.float32), entry.bytes, type_named(entry.kind)[0])
    with closing(writer):
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()


def header_bytes(architecture: str, keys: dict[str, Any], entries: list[Entry]) -> int:
    """The size of all that precedes the tensors. It does not depend on their types."""
    with tempfile.TemporaryDirectory() as folder:
        _write_header(path := Path(folder, "header"), architecture, keys, entries)
        return padded(path.stat().st_size)


def _append(path: Path, entries: list[Entry], advance: Callable[[], None]) -> None:
    """Write the tensors. The gguf package would do so through NumPy, whose error on a full disk hides the cause."""
    with path.open("ab") as file:
        for entry in entries:
            file.write(bytes(padded(file.tell()) - file.tell()))
            for piece in entry.pieces():
                file.write(piece.contiguous().numpy().data)
            advance()
        file.write(bytes(padded(file.tell()) - file.tell()))
        file.flush()
        os.fsync(file.fileno())


def write_stub(path: Path, architecture: str, keys: dict[str, Any], entries: list[Entry]) -> None:
    """Write a small file for our own use, with no progress bar."""
    _write_header(path, architecture, keys, entries)
    _append(path, entries, lambda: None)


def _split_keys(index: int, count: int, tensors: int) -> dict[str, Any]:
    short, long = gguf.GGUFValueType.UINT16, gguf.GGUFValueType.INT32
    values = {"no": (index, short), "count": (count, short), "tensors.count": (tensors, long)}
    return {f"split.{key}": gguf.GGUFValue(*value) for key, value in values.items()}


def shard_overhead(architecture: str) -> int:
    """The most bytes that one more shard adds."""
    return header_bytes(architecture, _split_keys(0, 1, 0), []) + gguf.GGUF_DEFAULT_ALIGNMENT


def _split_into_shards(architecture: str, keys: dict[str, Any], entries: list[Entry], limit: int) -> list[list[Entry]]:
    """The tensors of each shard. The first shard has the keys, and may have no room for a tensor."""
    opening, overhead = header_bytes(architecture, keys, []), shard_overhead(architecture)
    sizes = [24 + len(entry.name.encode()) + 8 * len(entry.shape) + padded(entry.bytes) for entry in entries]
    if opening + sum(sizes) + gguf.GGUF_DEFAULT_ALIGNMENT <= limit:
        return [entries]
    shards, held = [list[Entry]()], opening + overhead
    for entry, size in zip(entries, sizes, strict=True):
        if held + size > limit:
            shards.append([])
            held = overhead
        shards[-1].append(entry)
        held += size
    return shards


def write_files(path: Path, architecture: str, keys: dict[str, Any], entries: list[Entry], limit: int | None) -> None:
    """Write `path`, or in its place shards of at most `limit` bytes. No tensor is cut."""
    shards = _split_into_shards(architecture, keys, entries, limit) if limit else [entries]
    with task("Writing GGUF", len(entries)) as advance:
        for index, shard in enumerate(shards):
            place, split = path, {}
            if shards[1:]:
                place, split = shard_path(path, index, len(shards)), _split_keys(index, len(shards), len(entries))
            _write_header(place, architecture, split if index else keys | split, shard)
            _append(place, shard, advance)
            if limit and (size := place.stat().st_size) > limit:
                what = shard[0].name if shard else "the metadata"
                log.warning("%s takes %s, more than --shard-size: %s cannot be cut.", place.name, size_text(size), what)
