"""Giving back the memory that weights take while they are mapped from their files."""

import ctypes
import mmap
import sys
from collections.abc import Iterable
from pathlib import Path

from torch import Tensor

from tightgrid.model.source.deferred import ingredients

_WORTH_RELEASING = 2**17  # bytes: reading the list of mappings takes milliseconds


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
    large = [tensor for tensor in ingredients(tensors) if tensor.is_cpu and tensor.nbytes >= _WORTH_RELEASING]
    if sys.platform != "linux" or not large:
        return
    mapped, advise = _mapped_files(), ctypes.CDLL(None).madvise
    for tensor in large:
        start = tensor.data_ptr()
        if any(low <= start and start + tensor.nbytes <= high for low, high in mapped):
            lead = start % mmap.PAGESIZE
            advise(ctypes.c_void_p(start - lead), ctypes.c_size_t(tensor.nbytes + lead), mmap.MADV_DONTNEED)
