"""Reads one file's keys and its list of tensors. Every count and length is checked before it is used.

`gguf.GGUFReader` believes whatever a file claims, and takes many seconds over a large vocabulary.
"""

import math
import mmap
import reprlib
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.reading.types import type_numbered

# Gemma 4's header, among the largest, has 16 MB and 0.8 million strings.
_MOST_BYTES, _MOST_STRINGS = 2**26, 2**21
_MOST_ENTRIES, _LONGEST_NAME, _MOST_DIMENSIONS = 2**16, 1024, 4
# GGUF's numbers for the types of value, with `struct`'s letter for each type of number.
_NUMBERS = {0: "B", 1: "b", 2: "H", 3: "h", 4: "I", 5: "i", 6: "f", 7: "?", 10: "Q", 11: "q", 12: "d"}
_STRING, _ARRAY = 8, 9
_LENGTH = struct.Struct("<Q")
_REQUIRED = object()


def damaged(name: object, what: str) -> TightgridError:
    return TightgridError(f"{name} is truncated or damaged: {what}. Copy or download it again.")


@dataclass(frozen=True)
class Strings:
    """An array of strings as the file has it. They are decoded only when it is iterated."""

    data: bytes
    count: int

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[str]:
        return (each.decode(errors="backslashreplace") for each in self.undecoded())

    def undecoded(self) -> Iterator[bytes]:
        end = 0
        for _ in range(self.count):
            start = end + _LENGTH.size
            end = start + _LENGTH.unpack_from(self.data, end)[0]
            yield self.data[start:end]

    def __repr__(self) -> str:
        return f"{self.count} strings"


class Stored(NamedTuple):
    """Where a tensor lies in a file."""

    path: Path
    start: int
    size: int  # In bytes.
    shape: tuple[int, ...]  # In torch's order, the reverse of the file's.
    type: Any  # A `gguf.GGMLQuantizationType`, or a `types.Newer`.
    signs: Any = None  # If it is rotated, those of its `Rotation`, in NumPy.


@dataclass(frozen=True)
class Header:
    path: Path
    keys: dict[str, Any]  # An array of numbers is a memoryview.
    tensors: dict[str, Stored]
    types: dict[str, tuple[int, ...]] = field(default_factory=dict)  # The type of each key, and of an array's items.
    later_shards: tuple[Path, ...] = ()

    @property
    def paths(self) -> list[Path]:
        return [self.path, *self.later_shards]

    def get(self, key: str, kind: type, default: Any = _REQUIRED) -> Any:
        if key not in self.keys:
            if default is _REQUIRED:
                raise damaged(self.path, f"it lacks the key {key}")
            return default
        value = self.keys[key]
        if kind is float and type(value) is int:
            return float(value)
        if type(value) is not kind:
            raise damaged(self.path, f"its {key} is of the wrong type")
        return value


class _Cursor:
    """A position in a header. `what` names the thing that is being read, for the message if the file is damaged."""

    def __init__(self, path: Path, data: mmap.mmap, size: int) -> None:
        self.path, self.data, self.size, self.at, self.strings = path, data, size, 0, 0

    def need(self, count: int, what: str) -> None:
        if self.at + count > self.size:
            raise damaged(self.path, f"it ends after {self.size:,} bytes, too soon for {what}")
        if self.at + count > len(self.data):
            raise damaged(self.path, f"with {what} its header would take more than {_MOST_BYTES >> 20} MiB")

    def take(self, count: int, what: str) -> bytes:
        self.need(count, what)
        self.at += count
        return self.data[self.at - count : self.at]

    def number(self, code: str, what: str) -> Any:
        return struct.unpack(f"<{code}", self.take(struct.calcsize(code), what))[0]

    def count(self, what: str, least_bytes: int, most: int) -> int:
        count = self.number("Q", f"the number of {what}")
        self.need(count * least_bytes, f"the {count:,} {what} that it claims")
        if count > most:
            raise damaged(self.path, f"it claims {count:,} {what}, more than any model has")
        return count

    def name(self, what: str, taken: dict[str, Any]) -> str:
        length = self.count(f"bytes in the name of a {what}", 1, _LONGEST_NAME)
        if (name := self.take(length, what).decode(errors="backslashreplace")) in taken:
            raise damaged(self.path, f"it has the {what} {reprlib.repr(name)} twice")
        return name

    def value(self, key: str) -> Any:
        kind = self.number("I", key)
        if kind in _NUMBERS:
            return self.number(_NUMBERS[kind], key)
        if kind == _STRING:
            return self.take(self.count(f"bytes of {key}", 1, _MOST_BYTES), key).decode(errors="replace")
        if kind != _ARRAY:
            raise damaged(self.path, f"its {key} has the unknown type {kind}")
        if (kind := self.number("I", key)) == _STRING:
            return self._strings(key)
        if kind not in _NUMBERS:  # llama.cpp reads no array of arrays either.
            raise damaged(self.path, f"its {key} is an array of neither numbers nor strings")
        code: Any = _NUMBERS[kind]
        width = struct.calcsize(code)
        return memoryview(self.take(width * self.count(f"items of {key}", width, _MOST_BYTES), key)).cast(code)

    def _strings(self, key: str) -> Strings:
        count = self.count(f"items of {key}", _LENGTH.size, _MOST_STRINGS - self.strings)
        self.strings += count
        end, data, last = self.at, self.data, len(self.data) - _LENGTH.size
        for _ in range(count):
            if end > last:
                self.need(end + _LENGTH.size - self.at, key)
            end += _LENGTH.size + _LENGTH.unpack_from(data, end)[0]
        return Strings(self.take(end - self.at, key), count)

    def entry(self, name: str) -> tuple[tuple[int, ...], int, int]:
        """A tensor's shape, type and offset."""
        if not 1 <= (count := self.number("I", name)) <= _MOST_DIMENSIONS:
            raise damaged(self.path, f"{name} has {count} dimensions")
        shape = [self.number("Q", name) for _ in range(count)]
        return tuple(reversed(shape)), self.number("I", name), self.number("Q", name)


def _check_opening(path: Path, opening: bytes) -> None:
    if opening[:4] != b"GGUF":
        found = "it does not start as one does" if opening else "it is empty"
        if opening.startswith(b"version https://git-lfs"):
            found = "it is a Git LFS pointer"
        raise TightgridError(f"{path} is not a GGUF file: {found}. Check the name, or download it again.")
    version = int.from_bytes(opening[4:8], "little")
    if len(opening) >= 8 and version not in (2, 3):
        found = "big-endian" if version in (2 << 24, 3 << 24) else f"of version {version}"
        raise TightgridError(f"{path} is a GGUF {found}; only little-endian files of version 2 or 3 can be read.")


def _stored(path: Path, name: str, shape: tuple[int, ...], number: int, start: int) -> Stored:
    if (found := type_numbered(number)) is None:
        raise TightgridError(
            f"{path} holds {name} in type {number}, which the gguf package does not know. The file is damaged, is "
            "for a fork of llama.cpp, or needs a newer package: pip install -U gguf"
        )
    kind, length, size = found
    if 0 in shape or shape[-1] % length:
        raise damaged(path, f"{name} has the shape {shape}, which {kind.name} cannot hold")
    return Stored(path, start, math.prod(shape) // length * size, shape, kind)


def _check_places(header: Header, size: int) -> None:
    ordered = sorted(header.tensors.items(), key=lambda item: item[1].start)
    for name, tensor in ordered:
        if (end := tensor.start + tensor.size) > size:
            raise damaged(header.path, f"it has {size:,} bytes, and claims that {name} ends at byte {end:,}")
    for (name, tensor), (other, following) in pairwise(ordered):
        if tensor.start + tensor.size > following.start:
            raise damaged(header.path, f"{name} and {other} overlap")


def _parse(cursor: _Cursor) -> Header:
    header, entries = Header(cursor.path, {}, {}), dict[str, Any]()
    cursor.take(8, "its version")
    tensors, keys = cursor.count("tensors", 32, _MOST_ENTRIES), cursor.count("keys", 13, _MOST_ENTRIES)
    for _ in range(keys):
        key = cursor.name("key", header.keys)
        start, header.keys[key] = cursor.at, cursor.value(key)
        is_array = isinstance(header.keys[key], Strings | memoryview)
        header.types[key] = struct.unpack_from("<II" if is_array else "<I", cursor.data, start)
    for _ in range(tensors):
        name = cursor.name("tensor", entries)
        entries[name] = cursor.entry(name)
    alignment = header.get("general.alignment", int, 32)
    if alignment < 1 or alignment.bit_count() != 1:
        raise damaged(header.path, f"its alignment of {alignment} is no power of two")
    start = cursor.at + -cursor.at % alignment
    for name, (shape, kind, offset) in entries.items():
        if offset % alignment:
            raise damaged(header.path, f"the offset of {name} is no multiple of {alignment}")
        header.tensors[name] = _stored(header.path, name, shape, kind, start + offset)
    _check_places(header, cursor.size)
    return header


def read_header(path: Path) -> Header:
    if not path.is_file():
        raise TightgridError(f"No such file: {path}. A GGUF is read from this machine, so download it first.")
    try:
        with path.open("rb") as file:
            _check_opening(path, file.read(32))
            size = path.stat().st_size
            with mmap.mmap(file.fileno(), min(size, _MOST_BYTES), access=mmap.ACCESS_READ) as data:
                return _parse(_Cursor(path, data, size))
    except OSError as error:
        raise TightgridError(f"Cannot read {path}: {error.strerror}.") from error
