"""The rounding error of each row at each of its candidate scales."""

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.levels import Floats, Integers, Table
from tightgrid.kernels.batches import as_batch
from tightgrid.kernels.compiled import edges_and_entries, has_scalar_kernels, inlined, kernel, nearest_level
from tightgrid.kernels.dispatch import Operation
from tightgrid.kernels.gpu import GpuKernel
from tightgrid.kernels.vectors import vector_losses

SHRINK_POWER = 2.4


def rounding_losses(weights: Tensor, scales: Tensor, cost: Tensor, grid: Grid, shrink: bool = False) -> Tensor:
    """Each row's Σ_j cost[j]·|error[j]|^p at each of its scales, where p is 2, or 2.4 for the Shrink rule.

    `weights` is [rows, columns], `cost` [columns], and `scales` and the result are [rows, candidates]. The rows may
    be those of a batch's members, one member after another, and `cost` is then [members, columns].
    """
    if isinstance(grid.levels, Codebook) and not shrink:
        return vector_losses(weights, scales, cost, grid.levels)
    if isinstance(grid.levels, Table | Floats) and not shrink:
        return shifted_losses(weights, scales, torch.zeros_like(scales), cost, grid)
    return ROUNDING_LOSSES(weights, scales, cost, grid, shrink)


def shifted_losses(weights: Tensor, scales: Tensor, offsets: Tensor, cost: Tensor, grid: Grid) -> Tensor:
    """The squared `rounding_losses` where each candidate is a scale and an offset."""
    return SHIFTED_LOSSES(weights, scales, offsets, cost, grid)


def rounding_losses_reference(
    weights: Tensor, scales: Tensor, cost: Tensor, grid: Grid, shrink: bool = False
) -> Tensor:
    power = SHRINK_POWER if shrink else 2
    errors = ((grid.project(weights, s[:, None]) - weights).abs_().pow_(power) for s in scales.T)
    return torch.stack([_weighted_sums(each, cost) for each in errors], 1)


def _weighted_sums(errors: Tensor, cost: Tensor) -> Tensor:
    """The sums of `errors` [rows, ..., columns] over the columns, each at the cost that it has in the row's member."""
    if cost.ndim == 1:
        return errors @ cost
    return (errors.reshape(len(cost), -1, cost.shape[1]) @ cost[:, :, None]).view(errors.shape[:-1])


def shifted_losses_reference(weights: Tensor, scales: Tensor, offsets: Tensor, cost: Tensor, grid: Grid) -> Tensor:
    at_once, losses = max(1, 2**24 // weights.numel()), []
    for scale, offset in zip(scales.split(at_once, 1), offsets.split(at_once, 1), strict=True):
        centred = weights[:, None] - offset[:, :, None]
        losses.append(_weighted_sums(grid.project(centred, scale[:, :, None]).sub_(centred).square_(), cost))
    return torch.cat(losses, 1)


def _rounding_losses_cpu(weights: Tensor, scales: Tensor, cost: Tensor, grid: Grid, shrink: bool) -> Tensor:
    losses = scales.new_empty(scales.shape)
    bounds = weights.new_tensor([grid.low, grid.high])
    _rounding_losses(weights.contiguous(), scales.contiguous(), as_batch(cost, 1).contiguous(), bounds, shrink, losses)
    return losses


def _shifted_losses_cpu(weights: Tensor, scales: Tensor, offsets: Tensor, cost: Tensor, grid: Grid) -> Tensor:
    losses = scales.new_empty(scales.shape)
    arrays = (each.contiguous() for each in (weights, scales, offsets, as_batch(cost, 1)))
    _shifted_losses(*arrays, *edges_and_entries(grid, weights), losses)
    return losses


ROUNDING_LOSSES = Operation(
    rounding_losses_reference,
    cpu=_rounding_losses_cpu,
    cpu_accepts=lambda weights, scales, cost, grid, shrink: isinstance(grid.levels, Integers),
    gpu=GpuKernel("search", "rounding_losses", lambda weights, scales, cost, grid, shrink: (grid.levels, shrink)),
    gpu_accepts=lambda weights, scales, cost, grid, shrink: has_scalar_kernels(grid),
)
SHIFTED_LOSSES = Operation(
    shifted_losses_reference,
    cpu=_shifted_losses_cpu,
    cpu_accepts=lambda weights, scales, offsets, cost, grid: has_scalar_kernels(grid),
    gpu=GpuKernel("search", "shifted_losses", lambda weights, scales, offsets, cost, grid: (grid.levels,)),
    gpu_accepts=lambda weights, scales, offsets, cost, grid: has_scalar_kernels(grid),
)


@inlined
def _shrink_power(error: float) -> np.float32:
    """|error|^2.4 = (x·x^(-1/5))³ to fp32's precision. A call of pow would stop the loop from vectorising."""
    x = max(np.float32(abs(error)), np.float32(1e-12))
    # A float's bits are close to its logarithm, which gives Newton's method a first guess within 4%.
    root = np.int32(np.float32(1277930000) - np.float32(np.float32(x).view(np.int32)) * np.float32(0.2)).view(
        np.float32
    )
    for _ in range(3):
        square = root * root
        root *= np.float32(1.2) - np.float32(0.2) * x * square * square * root
    result = x * root
    return result * result * result


@inlined
def fill_shifted_losses(
    row: NDArray,
    cost: NDArray,
    scales: NDArray,
    offsets: NDArray,
    edges: tuple[float, ...],
    entries: tuple[float, ...],
    inverses: NDArray,
    losses: NDArray,
) -> None:
    """One row's loss at each of `scales`. `inverses` is scratch space.

    Groups are short, so the innermost loop, which is vectorised, runs over the candidates.
    """
    one = entries[-1] / entries[-1]
    for c in range(len(scales)):
        inverses[c], losses[c] = one / scales[c], 0
    for j in range(len(row)):
        weight, column_cost = row[j], cost[j]
        for c in range(len(scales)):
            centred = weight - offsets[c]
            error = centred - scales[c] * nearest_level(centred * inverses[c], edges, entries)
            losses[c] += column_cost * error * error


@kernel
def _rounding_losses(
    weights: NDArray, scales: NDArray, costs: NDArray, bounds: NDArray, shrink: bool, losses: NDArray
) -> None:
    low, high = bounds[0], bounds[1]
    zero, one = high - high, high / high  # in the weights' dtype
    member_rows = len(weights) // len(costs)
    for r in prange(weights.shape[0]):
        row, cost = weights[r], costs[np.int64(r) // member_rows]
        for c in range(scales.shape[1]):
            scale = scales[r, c]
            inverse, total = one / scale, zero
            if shrink:
                for j in range(len(row)):
                    steps = row[j] * inverse
                    total += cost[j] * _shrink_power(steps - min(max(np.rint(steps), low), high))
                losses[r, c] = total * abs(scale) ** SHRINK_POWER
            else:
                for j in range(len(row)):
                    steps = row[j] * inverse
                    error = steps - min(max(np.rint(steps), low), high)
                    total += cost[j] * error * error
                losses[r, c] = total * scale * scale


@kernel
def _shifted_losses(
    weights: NDArray,
    scales: NDArray,
    offsets: NDArray,
    costs: NDArray,
    edges: tuple[float, ...],
    entries: tuple[float, ...],
    losses: NDArray,
) -> None:
    member_rows = len(weights) // len(costs)
    for tile in prange((weights.shape[0] + 63) // 64):
        inverses = np.empty(scales.shape[1], scales.dtype)
        for r in range(64 * tile, min(64 * tile + 64, weights.shape[0])):
            cost = costs[r // member_rows]
            fill_shifted_losses(weights[r], cost, scales[r], offsets[r], edges, entries, inverses, losses[r])
