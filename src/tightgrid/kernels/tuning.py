"""One step of Adam on a layer's real-valued codes, in a single pass over memory."""

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.levels import Integers
from tightgrid.kernels.compiled import kernel

MOMENTUM, MEMORY = 0.9, 0.99
_TINY = 1e-30
_EDGE = 0.49  # a real-valued code may pass the grid's end by this much, so that it is not far from coming back


def adam_direction(gradient: Tensor, moments: Tensor) -> Tensor:
    """Updates moments [2, ...] in place. The caller's rate corrects for their starting at zero."""
    moments[0].lerp_(gradient, 1 - MOMENTUM)
    moments[1].mul_(MEMORY).addcmul_(gradient, gradient, value=1 - MEMORY)
    return moments[0] / (moments[1] + _TINY).sqrt_()


def unbiased(rate: float, step: int) -> float:
    """`step` counts from 1."""
    return rate * (1 - MEMORY**step) ** 0.5 / (1 - MOMENTUM**step)


def step_codes(gradient: Tensor, scales: Tensor, state: Tensor, codes: Tensor, grid: Grid, rate: float) -> Tensor:
    """Move the codes, with rounding taken as straight-through, and return the scales' gradient.

    gradient (of the weights) and codes are [rows, groups, size]; scales [rows, groups]. state [3, rows, groups, size]
    holds the real-valued codes and Adam's moments.
    """
    if not (gradient.is_cpu and isinstance(grid.levels, Integers)):
        return step_codes_torch(gradient, scales, state, codes, grid, rate)
    totals, (low, high) = torch.empty_like(scales), grid.code_range
    settings = torch.tensor([rate, low - _EDGE, high + _EDGE, MOMENTUM, MEMORY, _TINY])
    _step_codes(gradient, scales, state, codes, settings, totals)
    return totals.add_(gradient.sum(2), alpha=grid.levels.shift) if grid.levels.shift else totals


def step_codes_torch(gradient: Tensor, scales: Tensor, state: Tensor, codes: Tensor, grid: Grid, rate: float) -> Tensor:
    totals = (gradient * grid.levels.values(codes.to(gradient.dtype))).sum(2)
    state[0].sub_(adam_direction(gradient * scales.sign()[:, :, None], state[1:]), alpha=rate)
    codes.copy_(state[0].clamp_(grid.code_range[0] - _EDGE, grid.code_range[1] + _EDGE).round())
    return totals


@kernel
def _step_codes(
    gradient: NDArray, scales: NDArray, state: NDArray, codes: NDArray, settings: NDArray, totals: NDArray
) -> None:
    rate, low, high, momentum, memory, tiny = (
        settings[0],
        settings[1],
        settings[2],
        settings[3],
        settings[4],
        settings[5],
    )
    one = np.float32(1)
    for r in prange(gradient.shape[0]):
        for g in range(gradient.shape[1]):
            slope, code = gradient[r, g], codes[r, g]
            real, first, second = state[0, r, g], state[1, r, g], state[2, r, g]
            sign, total = np.sign(scales[r, g]), np.float32(0)
            for j in range(len(slope)):
                total += slope[j] * np.float32(code[j])
            for j in range(len(slope)):
                mean = momentum * first[j] + (one - momentum) * sign * slope[j]
                square = memory * second[j] + (one - memory) * slope[j] * slope[j]
                first[j], second[j] = mean, square
                real[j] = min(max(real[j] - rate * mean / np.sqrt(square + tiny), low), high)
            for j in range(len(slope)):
                code[j] = np.int8(np.int32(np.rint(real[j])))
            totals[r, g] = total
