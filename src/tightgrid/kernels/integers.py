"""Matrix products in 16-bit integers, of which AVX2 multiplies twice as many at a time as floats.

The shared dimension, `depth`, is cut into segments, and each segment of a row is scaled to the same norm. By the
Cauchy-Schwarz inequality no sum can then overflow 32 bits. A product is off by about 0.04%, a fifth of bf16's error.
Rows are stored in panels, which interleave PANEL rows.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.kernels.compiled import kernel
from tightgrid.kernels.integer_lanes import PANEL, TILE_ROWS, add_tile, round_columns, round_rows, sum_row_terms

_LONGEST_SEGMENT = 320  # two panels of such a segment fit in the first-level cache
_DOWN, _ACROSS = 12, 16  # panels of the result that a thread takes at a time
_NORM, _TINY = np.float32(16000), np.float32(1e-30)


class IntegerMatrix(NamedTuple):
    """A matrix [rows, depth], rounded and laid out for `multiply`."""

    pairs: Tensor  # int32 [segments, panels, pairs of neighbours, PANEL]
    row_terms: Tensor  # int32 [segments, panels, PANEL], each row's term in Winograd's formula; see `add_tile`
    units: Tensor  # the same shape: what an integer is worth
    rows: int


def _segments(depth: int) -> tuple[int, int]:
    """The number and length of the segments. They hold whole vectors, and need as little padding as possible."""
    vectors, fewest = -(-depth // PANEL), -(-depth // _LONGEST_SEGMENT)
    count = min(range(fewest, 2 * fewest), key=lambda count: -vectors % count)
    return count, -(-vectors // count) * PANEL


def to_integers(matrix: Tensor) -> IntegerMatrix:
    (rows, depth), (count, length) = matrix.shape, _segments(matrix.shape[1])
    units = torch.empty(count, -(-rows // PANEL), PANEL)
    pairs = torch.empty(*units.shape[:2], length // 2, PANEL, dtype=torch.int32)
    row_terms = torch.empty_like(units, dtype=torch.int32)
    if any(missing := (0, count * length - depth, 0, -rows % PANEL)):
        matrix = torch.nn.functional.pad(matrix, missing)
    if matrix.stride(0) == 1:
        _round_by_columns(matrix.T.float().contiguous(), pairs, row_terms, units)
    else:
        _round_by_rows(matrix.float().contiguous(), pairs, row_terms, units)
    return IntegerMatrix(pairs, row_terms, units, rows)


def multiply(left: IntegerMatrix, right: IntegerMatrix, total: Tensor | None = None, lower: bool = False) -> Tensor:
    """left·rightᵀ, added to `total` if there is one. With `lower`, panels above the diagonal are skipped."""
    shape = left.units[0].numel(), right.units[0].numel()
    is_in_place = total is not None and total.shape == shape and total.is_contiguous()
    result = total if total is not None and is_in_place else (torch.zeros if lower else torch.empty)(shape)
    _multiply(*left[:3], *right[:3], torch.get_num_threads(), lower, is_in_place, result)
    if shape != (left.rows, right.rows):
        result = result[: left.rows, : right.rows].clone(memory_format=torch.contiguous_format)
    return result if total is None or is_in_place else total.add_(result)


@kernel
def _round_by_rows(matrix: NDArray, pairs: NDArray, row_terms: NDArray, units: NDArray) -> None:
    length = 2 * pairs.shape[2]
    for panel in prange(pairs.shape[1]):
        inverse = np.empty(PANEL, np.float32)
        for segment in range(len(pairs)):
            for r in range(PANEL):
                row, squares = matrix[PANEL * panel + r, length * segment : length * (segment + 1)], _TINY
                for k in range(length):
                    squares += row[k] * row[k]
                inverse[r] = squares
            for r in range(PANEL):
                units[segment, panel, r] = unit = np.sqrt(inverse[r]) / _NORM
                inverse[r] = np.float32(1) / unit
            round_rows((matrix, length * segment, inverse, pairs, segment, np.int64(panel)))
            sum_row_terms((pairs, row_terms, segment, np.int64(panel)))


@kernel
def _round_by_columns(matrix: NDArray, pairs: NDArray, row_terms: NDArray, units: NDArray) -> None:
    """`matrix` is [depth, rows]. A strip of it is copied first, since its rows may all map to the same cache sets."""
    length, strips = 2 * pairs.shape[2], (pairs.shape[1] + _ACROSS - 1) // _ACROSS
    for task in prange(len(pairs) * strips):
        segment, first = np.int64(task // strips), np.int64(task % strips * _ACROSS)
        width = PANEL * min(_ACROSS, pairs.shape[1] - first)
        strip, inverse = np.empty((length, width + PANEL), np.float32), np.full(width, _TINY)
        for k in range(length):
            row, copy = matrix[length * segment + k, PANEL * first : PANEL * first + width], strip[k]
            for r in range(width):
                copy[r] = row[r]
                inverse[r] += row[r] * row[r]
        for r in range(width):
            units[segment, first + r // PANEL, r % PANEL] = unit = np.sqrt(inverse[r]) / _NORM
            inverse[r] = np.float32(1) / unit
        for panel in range(width // PANEL):
            round_columns((strip, PANEL * panel, inverse, pairs, segment, first + panel))
            sum_row_terms((pairs, row_terms, segment, first + panel))


@kernel
def _multiply(
    left: NDArray,
    left_terms: NDArray,
    left_units: NDArray,
    right: NDArray,
    right_terms: NDArray,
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
                for segment in range(len(left)):
                    for across in range(first, min(first + threads * _ACROSS, panels), threads):
                        for row in range(PANEL * (max(top, across) if lower else top), PANEL * bottom, TILE_ROWS):
                            place = result, segment, row, across, adds or segment > 0
                            add_tile((left, left_terms, left_units, right, right_terms, right_units, *place))
