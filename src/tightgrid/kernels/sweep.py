"""The sequential step of every engine: round one column, and pass its error on to the later ones.

Matrices here are [..., columns, rows], so that a column is contiguous and the loops vectorise over rows.
"""

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.kernels.batches import add_product, as_batch, take_rows, written_by_kernel
from tightgrid.kernels.compiled import code_of, edges_and_entries, has_scalar_kernels, kernel, nearest_level
from tightgrid.kernels.dispatch import Operation
from tightgrid.kernels.gpu import GpuKernel, padded_columns
from tightgrid.kernels.vectors import ROUND_VECTORS

_TILE = 64  # rows that one thread takes through all columns; their errors stay in the first-level cache


def round_columns(
    values: Tensor,
    errors: Tensor,
    feedback: Tensor,
    scales: Tensor,
    groups: Tensor,
    grid: Grid,
    codes: Tensor,
    cost: Tensor | None = None,
) -> None:
    """For each column j in turn, in place:

        values[j] += Σ_{i<j} feedback[j, i]·errors[i]
        codes[j] = values[j] rounded at scales[groups[j]]
        errors[j] -= the level of codes[j]·scales[groups[j]]

    On entry `errors` holds the weights, and on return `values` holds what was rounded. A codebook also needs each
    column's `cost`. In a batch every tensor has the batch axis, but `groups` may be shared.
    """
    if isinstance(grid.levels, Codebook):
        assert cost is not None
        ROUND_VECTORS(values, errors, feedback, take_rows(scales, groups[..., ::VECTOR]), cost, grid.levels, codes)
    else:
        ROUND_COLUMNS(values, errors, feedback, scales, groups, grid, codes)


def round_columns_reference(
    values: Tensor, errors: Tensor, feedback: Tensor, scales: Tensor, groups: Tensor, grid: Grid, codes: Tensor
) -> None:
    rounded, by_column = [], (each.split(1, -2) for each in (values, errors, take_rows(scales, groups), feedback))
    for j, (value, error, scale, row) in enumerate(zip(*by_column, strict=True)):
        rounded.append(grid.codes(add_product(value, row[..., :j], errors[..., :j, :]), scale))
        error.addcmul_(grid.levels.values(rounded[-1]), scale, value=-1)
    codes.copy_(torch.cat(rounded, -2))


def _round_columns_cpu(
    values: Tensor, errors: Tensor, feedback: Tensor, scales: Tensor, groups: Tensor, grid: Grid, codes: Tensor
) -> None:
    read = as_batch(feedback), as_batch(scales), groups.expand(len(as_batch(values)), -1)
    with written_by_kernel(values, errors, codes) as written:
        _round_columns(*written, *(each.contiguous() for each in read), *edges_and_entries(grid, values))


def _accepts(
    values: Tensor, errors: Tensor, feedback: Tensor, scales: Tensor, groups: Tensor, grid: Grid, codes: Tensor
) -> bool:
    return has_scalar_kernels(grid)


ROUND_COLUMNS = Operation(
    round_columns_reference,
    cpu=_round_columns_cpu,
    cpu_accepts=_accepts,
    gpu=GpuKernel(
        "sweep",
        "round_columns",
        lambda values, errors, feedback, scales, groups, grid, codes: (grid.levels, padded_columns(values.shape[-2])),
        allowed_difference=0.02,
    ),
    gpu_accepts=_accepts,
)


@kernel
def _round_columns(
    values: NDArray,
    errors: NDArray,
    codes: NDArray,
    feedback: NDArray,
    scales: NDArray,
    groups: NDArray,
    edges: tuple[float, ...],
    entries: tuple[float, ...],
) -> None:
    members, columns, rows = values.shape
    tiles = (rows + _TILE - 1) // _TILE
    for tile in prange(members * tiles):
        member, start = np.int64(tile) // tiles, np.int64(tile) % tiles * _TILE
        stop = min(start + _TILE, rows)
        past = np.zeros((columns + 8, _TILE), values.dtype)
        weight = np.zeros(columns + 8, values.dtype)
        total = np.zeros(_TILE, values.dtype)
        for j in range(columns):
            value, error = values[member, j, start:stop], errors[member, j, start:stop]
            scale, code = scales[member, groups[member, j], start:stop], codes[member, j, start:stop]
            for r in range(_TILE):
                total[r] = 0
            for i in range(j):
                weight[i] = feedback[member, j, i]
            # Eight columns at a time need one store for eight multiplies. `weight` and `past` are zero from j on.
            for i in range(0, j, 8):
                f0, f1, f2, f3 = weight[i], weight[i + 1], weight[i + 2], weight[i + 3]
                f4, f5, f6, f7 = weight[i + 4], weight[i + 5], weight[i + 6], weight[i + 7]
                for r in range(_TILE):
                    first = f0 * past[i, r] + f1 * past[i + 1, r] + f2 * past[i + 2, r] + f3 * past[i + 3, r]
                    second = f4 * past[i + 4, r] + f5 * past[i + 5, r] + f6 * past[i + 6, r] + f7 * past[i + 7, r]
                    total[r] += first + second
            for r in range(stop - start):
                value[r] += total[r]
                total[r] = nearest_level(value[r] / scale[r], edges, entries)
            for r in range(stop - start):
                error[r] -= total[r] * scale[r]
                past[j, r] = error[r]
                code[r] = code_of(total[r], edges, entries)
