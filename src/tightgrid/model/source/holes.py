"""Finding the zeros that an unfinished download or copy leaves in a file of the right length.

Sound models hold zeros too: in biases, in the rows and columns that pad a matrix, and in pruned weights. Those follow
the rows of their tensor, while a download stops at any byte.
"""

import bisect
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from tightgrid.errors import TightgridError

_CELL = 64  # bytes that are tested for zero together
_CHUNK = 2**22  # bytes that are read at once
_SHORTEST_HOLE, _LONG_HOLE = 2**12, 2**16  # bytes
_LEAST_CONTEXT = 32  # intact values beside the zeros, from which their likelihood is judged
_CHANCE = 1e-6  # zeros that are less likely than this count as damage


class Placed(NamedTuple):
    start: int  # in the file
    stop: int
    name: str
    shape: list[int]
    dtype: str


def _tensors(file: BinaryIO) -> list[Placed]:
    header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
    header.pop("__metadata__", None)
    placed = []
    for name, each in header.items():
        start, stop = (file.tell() + offset for offset in each["data_offsets"])
        placed.append(Placed(start, stop, name, each["shape"], each["dtype"]))
    return sorted(each for each in placed if each.stop > each.start)


def _read(file: BinaryIO, start: int, stop: int) -> np.ndarray:
    file.seek(start)
    return np.frombuffer(file.read(stop - start), np.uint8)


def _zero_runs(file: BinaryIO, start: int, stop: int) -> Iterator[tuple[int, int]]:
    """The start and end of each long run of zero bytes, and of any run that ends the file."""
    start += (stop - start) % _CELL  # so that the last cell ends with the file
    edges, before = [], False
    for offset in range(start, stop, _CHUNK):
        cells = _read(file, offset, min(offset + _CHUNK, stop)).view(np.uint64).reshape(-1, _CELL // 8)
        is_zero: Any = cells[:, 0] == 0  # the first word rules out nearly all cells
        is_zero[is_zero] = ~cells[is_zero].any(1)
        edges.append(offset + _CELL * np.flatnonzero(np.diff(is_zero, prepend=before)))
        before = is_zero[-1]
    runs = np.concatenate([*edges, np.full(int(before), stop)]).astype(np.int64).reshape(-1, 2)
    for first, last in runs[(runs[:, 1] - runs[:, 0] >= _SHORTEST_HOLE) | (runs[:, 1] == stop)].tolist():
        ahead, behind = _read(file, first - _CELL, first).tobytes(), _read(file, last, last + _CELL).tobytes()
        yield first - _CELL + len(ahead.rstrip(b"\0")), last + len(behind) - len(behind.lstrip(b"\0"))


def _is_torn(file: BinaryIO, tensor: Placed, edge: int, zeros_follow: bool) -> bool:
    """Whether zeros begin or end at `edge`, inside a row, where neither chance nor the next whole row explains them."""
    if not 1 <= len(tensor.shape) <= 3 or "F" not in tensor.dtype or tensor.name.endswith("bias"):
        return False
    size = (tensor.stop - tensor.start) // math.prod(tensor.shape)
    if not size or not tensor.start < edge < tensor.stop:
        return False
    width = tensor.shape[-1] * size
    row = edge - (edge - tensor.start) % width
    span = (max(tensor.start, row - width), row + width) if zeros_follow else (row, min(tensor.stop, row + 2 * width))
    is_set = np.count_nonzero(_read(file, *span).reshape(-1, size), axis=1).astype(bool)[:: 1 if zeros_follow else -1]
    intact = np.trim_zeros(is_set, "b")
    lost, columns = len(is_set) - len(intact), tensor.shape[-1]
    if not 0 < lost < columns or len(intact) < min(_LEAST_CONTEXT, columns // 2):
        return False
    # Padding columns are zero in the neighbouring row too. Chance is judged by how many intact values are zero.
    is_padding = len(is_set) > columns and not is_set[columns - lost : columns].any()
    return not is_padding and ((len(intact) - intact.sum() + 1) / (len(intact) + 2)) ** lost < _CHANCE


def check_no_holes(path: Path, placed: list[Placed] | None = None) -> None:
    """Refuse a file with such zeros: a safetensors file whose header is checked, or another with its tensors `placed`.

    The file is read and not mapped, so that none of its pages stays in this process.
    """
    with path.open("rb") as file:
        if not (tensors := _tensors(file) if placed is None else sorted(placed)):
            return
        starts, end = [tensor.start for tensor in tensors], tensors[-1].stop
        for first, last in _zero_runs(file, starts[0], end):
            touched = tensors[max(0, bisect.bisect_right(starts, first) - 1) : bisect.bisect_left(starts, last)]
            torn_start = _is_torn(file, touched[0], first, zeros_follow=True)
            torn_end = _is_torn(file, touched[-1], last, zeros_follow=False)
            is_torn, is_long = torn_start or torn_end, last - first >= _LONG_HOLE
            spans_matrices = len([tensor for tensor in touched if len(tensor.shape) in (2, 3)]) > 1
            if (torn_start and torn_end) or (is_torn and is_long) or (last == end and (is_torn or spans_matrices)):
                raise TightgridError(
                    f"{path} is damaged: {last - first:,} bytes, from {touched[0].name} on, are all zeros, as when a "
                    "download stops halfway. Copy or download it again."
                )
