"""Matrix products in 16-bit integers, of which AVX2 multiplies twice as many at a time as floats.

The shared dimension is cut into stretches, and each stretch of a row is scaled to one norm. By Cauchy and Schwarz no
sum can then overflow 32 bits, and a product is off by about 0.04%: a fifth of bf16's error.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.kernels.compiled import kernel
from tightgrid.kernels.short_lanes import PANEL, TALL, add_tile, round_columns, round_rows, sum_own

_LONGEST = 320  # of a stretch: two panels of it fit in the first-level cache
_DOWN, _ACROSS = 12, 16  # panels of the result that a thread takes at a time
_NORM, _TINY = np.float32(16000), np.float32(1e-30)


class Shorts(NamedTuple):
    """A matrix [rows, depth], rounded and laid out for `multiply`."""

    pairs: Tensor  # int32 [stretches, panels, pairs of neighbours, PANEL]
    own: Tensor  # int32 [stretches, panels, PANEL], a row's products with itself, negated
    units: Tensor  # the same shape: what an integer is worth
    rows: int


def _stretches(depth: int) -> tuple[int, int]:
    """How many, and how long: whole vectors, which fill `depth` if a few more of them can."""
    vectors, fewest = -(-depth // PANEL), -(-depth // _LONGEST)
    count = min(range(fewest, 2 * fewest), key=lambda count: -vectors % count)
    return count, -(-vectors // count) * PANEL


def shorts_of(matrix: Tensor) -> Shorts:
    (rows, depth), (count, length) = matrix.shape, _stretches(matrix.shape[1])
    units = torch.empty(count, -(-rows // PANEL), PANEL)
    pairs = torch.empty(*units.shape[:2], length // 2, PANEL, dtype=torch.int32)
    own = torch.empty_like(units, dtype=torch.int32)
    if any(missing := (0, count * length - depth, 0, -rows % PANEL)):
        matrix = torch.nn.functional.pad(matrix, missing)
    if matrix.stride(0) == 1:
        _of_columns(matrix.T.float().contiguous(), pairs, own, units)
    else:
        _of_rows(matrix.float().contiguous(), pairs, own, units)
    return Shorts(pairs, own, units, rows)


def multiply(left: Shorts, right: Shorts, total: Tensor | None = None, lower: bool = False) -> Tensor:
    """left·rightᵀ, added to `total` if there is one. With `lower`, only the panels on and under the diagonal."""
    shape = left.units[0].numel(), right.units[0].numel()
    is_in_place = total is not None and total.shape == shape and total.is_contiguous()
    result = total if total is not None and is_in_place else (torch.zeros if lower else torch.empty)(shape)
    _multiply(*left[:3], *right[:3], torch.get_num_threads(), lower, is_in_place, result)
    if shape != (left.rows, right.rows):
        result = result[: left.rows, : right.rows].clone(memory_format=torch.contiguous_format)
    return result if total is None or is_in_place else total.add_(result)


@kernel
def _of_rows(matrix: NDArray, pairs: NDArray, own: NDArray, units: NDArray) -> None:
    length = 2 * pairs.shape[2]
    for panel in prange(pairs.shape[1]):
        inverse = np.empty(PANEL, np.float32)
        for stretch in range(len(pairs)):
            for r in range(PANEL):
                row, squares = matrix[PANEL * panel + r, length * stretch : length * (stretch + 1)], _TINY
                for k in range(length):
                    squares += row[k] * row[k]
                inverse[r] = squares
            for r in range(PANEL):
                units[stretch, panel, r] = unit = np.sqrt(inverse[r]) / _NORM
                inverse[r] = np.float32(1) / unit
            round_rows((matrix, length * stretch, inverse, pairs, stretch, np.int64(panel)))
            sum_own((pairs, own, stretch, np.int64(panel)))


@kernel
def _of_columns(matrix: NDArray, pairs: NDArray, own: NDArray, units: NDArray) -> None:
    """`matrix` is [depth, rows]. A strip of it is copied first, since far rows may all share a few lines of cache."""
    length, strips = 2 * pairs.shape[2], (pairs.shape[1] + _ACROSS - 1) // _ACROSS
    for task in prange(len(pairs) * strips):
        stretch, first = np.int64(task // strips), np.int64(task % strips * _ACROSS)
        width = PANEL * min(_ACROSS, pairs.shape[1] - first)
        strip, inverse = np.empty((length, width + PANEL), np.float32), np.full(width, _TINY)
        for k in range(length):
            row, copy = matrix[length * stretch + k, PANEL * first : PANEL * first + width], strip[k]
            for r in range(width):
                copy[r] = row[r]
                inverse[r] += row[r] * row[r]
        for r in range(width):
            units[stretch, first + r // PANEL, r % PANEL] = unit = np.sqrt(inverse[r]) / _NORM
            inverse[r] = np.float32(1) / unit
        for panel in range(width // PANEL):
            round_columns((strip, PANEL * panel, inverse, pairs, stretch, first + panel))
            sum_own((pairs, own, stretch, first + panel))


@kernel
def _multiply(
    left: NDArray,
    left_own: NDArray,
    left_units: NDArray,
    right: NDArray,
    right_own: NDArray,
    right_units: NDArray,
    threads: int,
    lower: bool,
    adds: bool,
    result: NDArray,
) -> None:
    """Threads take turns at the panels, so that their shares of a triangle are even."""
    panels = right.shape[1]
    for thread in prange(threads):
        for top in range(0, left.shape[1], _DOWN):
            bottom = min(top + _DOWN, left.shape[1])
            for first in range(np.int64(thread), bottom if lower else panels, threads * _ACROSS):
                for stretch in range(len(left)):
                    for across in range(first, min(first + threads * _ACROSS, panels), threads):
                        for row in range(PANEL * (max(top, across) if lower else top), PANEL * bottom, TALL):
                            place = result, stretch, row, across, adds or stretch > 0
                            add_tile((left, left_own, left_units, right, right_own, right_units, *place))
