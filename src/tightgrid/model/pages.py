"""Giving memory back to the system: the pages of mapped files, and the free parts of the heap."""

import ctypes
import mmap
import sys
from collections.abc import Iterable
from pathlib import Path

from torch import Tensor, nn

from tightgrid.model.source.deferred import ingredients

_WORTH_RELEASING = 2**17  # bytes in all: reading the list of mappings takes milliseconds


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


def release_pages(tensors: Iterable[Tensor]) -> None:
    """Drop the pages of those tensors that are views of a file. They are read again when touched.

    The system would reclaim them under pressure anyway, but until then they count towards the process's size.
    """
    on_host = [tensor for tensor in ingredients(tensors) if tensor.is_cpu and type(tensor) in (Tensor, nn.Parameter)]
    if sys.platform != "linux" or sum(tensor.nbytes for tensor in on_host) < _WORTH_RELEASING:
        return
    mapped, advise = _mapped_files(), ctypes.CDLL(None).madvise
    for tensor in on_host:
        start = tensor.data_ptr()
        if any(low <= start and start + tensor.nbytes <= high for low, high in mapped):
            lead = start % mmap.PAGESIZE
            advise(ctypes.c_void_p(start - lead), ctypes.c_size_t(tensor.nbytes + lead), mmap.MADV_DONTNEED)


def trim_heap() -> None:
    """glibc keeps what small tensors have freed, where a large one cannot use it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
