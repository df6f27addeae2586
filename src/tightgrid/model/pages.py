"""Giving memory back to the system: the pages of mapped files, and the free parts of the heap."""

import ctypes
import mmap
import sys
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from weakref import WeakKeyDictionary

from torch import Tensor, UntypedStorage, nn

from tightgrid.model.source.deferred import ingredients

_WORTH_RELEASING = 2**17  # bytes in all: reading the list of mappings takes milliseconds
_is_mapped: WeakKeyDictionary[UntypedStorage, bool] = WeakKeyDictionary()  # so it is read once for each storage


def _mapped_files() -> list[tuple[int, int]]:
    """The address ranges whose pages can be dropped and read again."""
    ranges = []
    for line in Path("/proc/self/maps").read_bytes().split(b"\n")[:-1]:  # a path may hold any other byte
        span, modes, _, _, inode, *path = line.split(maxsplit=5)
        # A private mapping that was written to would lose the change, so only those of weight files count.
        if inode != b"0" and (modes.endswith(b"s") or path[0].endswith(b".safetensors") or b"/blobs/" in path[0]):
            low, high = span.split(b"-")
            ranges.append((int(low, 16), int(high, 16)))
    return ranges


def mapped_ranges(tensors: Iterable[Tensor]) -> list[list[int]]:
    """The start and end of the addresses of those tensors that are views of a file. Neighbours are joined."""
    on_host = [tensor for tensor in ingredients(tensors) if tensor.is_cpu and type(tensor) in (Tensor, nn.Parameter)]
    if sys.platform != "linux" or sum(tensor.nbytes for tensor in on_host) < _WORTH_RELEASING:
        return []
    mapped, ranges = None, list[list[int]]()
    for tensor in sorted(on_host, key=Tensor.data_ptr):
        if (storage := tensor.untyped_storage()) not in _is_mapped:
            mapped, start = _mapped_files() if mapped is None else mapped, storage.data_ptr()
            _is_mapped[storage] = any(low <= start and start + storage.nbytes() <= high for low, high in mapped)
        if _is_mapped[storage]:
            start, end = tensor.data_ptr() // mmap.PAGESIZE * mmap.PAGESIZE, tensor.data_ptr() + _extent(tensor)
            if ranges and start <= ranges[-1][1]:
                ranges[-1][1] = max(ranges[-1][1], end)
            else:
                ranges.append([start, end])
    return ranges


def release_ranges(ranges: Iterable[list[int]]) -> None:
    """The tensors of these `mapped_ranges` must still be alive, or their addresses could belong to others by now."""
    for start, end in ranges:
        _libc().madvise(ctypes.c_void_p(start), ctypes.c_size_t(end - start), mmap.MADV_DONTNEED)


def release_pages(tensors: Iterable[Tensor]) -> None:
    """Drop the pages of those tensors that are views of a file. They are read again when touched.

    The system would reclaim them under pressure anyway, but until then they count towards the process's size.
    """
    release_ranges(mapped_ranges(tensors := list(tensors)))


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _extent(tensor: Tensor) -> int:
    """The tensor's bytes, as far as its storage goes. An expanded one has more than that."""
    return min(tensor.nbytes, tensor.untyped_storage().nbytes() - int(tensor.storage_offset()) * tensor.itemsize)


def trim_heap() -> None:
    """glibc keeps what small tensors have freed, where a large one cannot use it."""
    if sys.platform == "linux" and (trim := getattr(_libc(), "malloc_trim", None)):
        trim(0)
