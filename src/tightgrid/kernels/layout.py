"""Transposing, which torch does on one thread of a CPU."""

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.kernels.compiled import kernel

_FEWEST = 2**21  # numbers, below which it is not worth a kernel's compilation
_TILE, _WIDE = 128, 256


def transposed(matrix: Tensor, order: Tensor | None = None) -> Tensor:
    """Contiguous, with the columns of `matrix` as its rows, in this order."""
    if not matrix.is_cpu or matrix.numel() < _FEWEST or not matrix.is_contiguous():
        return matrix.T.contiguous() if order is None else matrix.T.contiguous().index_select(0, order)
    result = matrix.new_empty(matrix.shape[::-1])
    _transpose(matrix, torch.arange(len(result)) if order is None else order.argsort(), result)
    return result


@kernel
def _transpose(matrix: NDArray, places: NDArray, result: NDArray) -> None:
    """By way of a small tile, since the rows of a wide matrix may all share a few lines of cache."""
    rows, columns = matrix.shape
    for strip in prange((rows + _TILE - 1) // _TILE):
        top = _TILE * np.int64(strip)
        tile, height = np.empty((_TILE, _WIDE + 16), matrix.dtype), min(_TILE, rows - top)
        for first in range(0, columns, _WIDE):
            width = min(_WIDE, columns - first)
            for r in range(height):
                source = matrix[top + r, first : first + width]
                for c in range(width):
                    tile[r, c] = source[c]
            for c in range(width):
                target = result[places[first + c], top : top + height]
                for r in range(height):
                    target[r] = tile[r, c]
