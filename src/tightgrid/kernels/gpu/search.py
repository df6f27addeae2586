"""All candidate scales of a group in one launch. A program sums over the columns for a tile of rows and candidates."""

import triton
import triton.language as tl
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.kernels.batches import as_batch
from tightgrid.kernels.gpu.launch import launched
from tightgrid.kernels.gpu.levels import level_arguments, nearest
from tightgrid.kernels.search import SHRINK_POWER

_ROWS, _CANDIDATES = 16, 32


def rounding_losses(weights: Tensor, scales: Tensor, cost: Tensor, grid: Grid, shrink: bool) -> Tensor:
    return shifted_losses(weights, scales, None, cost, grid, SHRINK_POWER if shrink else 2)


def shifted_losses(
    weights: Tensor, scales: Tensor, offsets: Tensor | None, cost: Tensor, grid: Grid, power: float = 2
) -> Tensor:
    losses, (rows, candidates) = scales.new_empty(scales.shape), scales.shape
    inputs = [None if each is None else each.contiguous() for each in (weights, scales, offsets, cost)]
    constants = level_arguments(grid.levels, weights) | {"POWER": power, "ROWS": _ROWS, "CANDIDATES": _CANDIDATES}
    programs = triton.cdiv(rows, _ROWS), triton.cdiv(candidates, _CANDIDATES)
    member_rows = rows // len(as_batch(cost, 1))
    _losses[programs](*inputs, losses, rows, weights.shape[1], candidates, member_rows, **constants)
    return losses


@launched
def _losses(
    weights: tl.tensor,
    scales: tl.tensor,
    offsets: tl.tensor,
    cost: tl.tensor,
    losses: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    candidates: tl.tensor,
    member_rows: tl.tensor,
    numbers: tl.tensor,
    KIND: tl.constexpr,
    POWER: tl.constexpr,
    ROWS: tl.constexpr,
    CANDIDATES: tl.constexpr,
) -> None:
    row = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None]
    candidate = (tl.program_id(1) * CANDIDATES + tl.arange(0, CANDIDATES))[None, :]
    here, inside = row * candidates + candidate, (row < rows) & (candidate < candidates)
    scale, total = tl.load(scales + here, inside, 1.0), tl.zeros((ROWS, CANDIDATES), tl.float32)
    inverse, offset = 1.0 / scale, total
    if offsets is not None:
        offset = tl.load(offsets + here, inside, 0.0)
    cost += row // member_rows * columns
    for j in range(columns):
        centred = tl.load(weights + row * columns + j, row < rows, 0.0) - offset
        level, _ = nearest(centred * inverse, numbers, KIND)
        error = tl.abs(centred - level * scale)
        loss = error * error if POWER == 2 else tl.exp2(tl.log2(tl.maximum(error, 1e-30)) * POWER)
        total += tl.load(cost + j, row < rows, 0.0) * loss
    tl.store(losses + here, total, inside)
