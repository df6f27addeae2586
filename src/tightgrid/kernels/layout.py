"""Transposing on all threads of a CPU, where torch uses only one."""

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.kernels.batches import as_batch, take_rows
from tightgrid.kernels.compiled import kernel
from tightgrid.kernels.dispatch import Operation

_FEWEST_ELEMENTS = 2**21  # a smaller matrix does not repay compiling the kernel
_TILE_ROWS, _TILE_COLUMNS = 128, 256


def transposed(matrix: Tensor, order: Tensor | None = None) -> Tensor:
    """A contiguous matrix whose rows are the columns of `matrix` [..., rows, columns], taken in `order`."""
    return TRANSPOSE(matrix, order)


def _transposed_reference(matrix: Tensor, order: Tensor | None) -> Tensor:
    return matrix.mT.contiguous() if order is None else take_rows(matrix.mT.contiguous(), order)


def _transposed_cpu(matrix: Tensor, order: Tensor | None) -> Tensor:
    result = matrix.new_empty(matrix.mT.shape)
    places = torch.arange(matrix.shape[-1]) if order is None else order.argsort()
    _transpose(as_batch(matrix), places.expand(len(as_batch(matrix)), -1).contiguous(), as_batch(result))
    return result


TRANSPOSE = Operation(
    _transposed_reference,
    cpu=_transposed_cpu,
    cpu_accepts=lambda matrix, order: matrix.numel() >= _FEWEST_ELEMENTS and matrix.is_contiguous(),
)


@kernel
def _transpose(matrix: NDArray, places: NDArray, result: NDArray) -> None:
    """Copy through a small tile, since the rows of a wide matrix may all map to the same few cache sets."""
    members, rows, columns = matrix.shape
    strips = (rows + _TILE_ROWS - 1) // _TILE_ROWS
    for strip in prange(members * strips):
        member, top = np.int64(strip) // strips, np.int64(strip) % strips * _TILE_ROWS
        tile, height = np.empty((_TILE_ROWS, _TILE_COLUMNS + 16), matrix.dtype), min(_TILE_ROWS, rows - top)
        for first in range(0, columns, _TILE_COLUMNS):
            width = min(_TILE_COLUMNS, columns - first)
            for r in range(height):
                source = matrix[member, top + r, first : first + width]
                for c in range(width):
                    tile[r, c] = source[c]
            for c in range(width):
                target = result[member, places[member, first + c], top : top + height]
                for r in range(height):
                    target[r] = tile[r, c]
