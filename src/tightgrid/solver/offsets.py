"""A group's scale and offset, on a grid that has both."""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.levels import constant
from tightgrid.grids.scales import ZeroPoint
from tightgrid.kernels.search import shifted_losses
from tightgrid.solver.rules import Group, Rule, best, factors_between, log_steps, minmax, proxy_static, wmse

_TRIMS = (-0.6, 1.2)  # steps by which an end of the grid may fall short of a group's range. Below 0 it passes it
_SHORT = 32  # columns in a group for which those trims are enough
_NEAR = 0.5  # steps by which the second search moves each end


@cache
def _trims(count: int, steps: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """As fractions of that range; 0 comes first."""
    trims = torch.linspace(*_TRIMS, count)
    trims = trims[trims.abs().argsort(stable=True)]
    trims[0] = 0
    return (trims / (steps + 2 * _TRIMS[1])).to(device, dtype)


def scales_and_offsets(rule: Rule, group: Group, grid: Grid) -> tuple[Tensor, Tensor]:
    """[rows] each, as they can be stored.

    The rules that weigh squared rounding errors search for both at once. Any other chooses the scale of the weights
    less their lowest, and gets the offset that suits it.
    """
    assert grid.offset is not None
    weights, cost = group.weights, torch.ones_like(group.column_cost) if rule is wmse else group.column_cost
    lowest, highest = weights.amin(1, keepdim=True), weights.amax(1, keepdim=True)
    if isinstance(grid.offset, ZeroPoint):
        lowest, highest = lowest.clamp(max=0), highest.clamp(min=0)
    count = round(math.sqrt(2 * group.candidates))
    trims = _trims(count, grid.high, weights.dtype, weights.device) * (highest - lowest)
    if rule in (wmse, proxy_static) and (isinstance(grid.offset, ZeroPoint) or not 0 < grid.group <= _SHORT):
        return _searched_twice(group, cost, grid, lowest, highest, count)
    if rule in (wmse, proxy_static):
        offsets = grid.offset.nearest(lowest + trims).repeat_interleave(trims.shape[1], 1)
        scales = grid.scale.nearest(((highest - trims).repeat(1, trims.shape[1]) - offsets).clamp_(min=0) / grid.high)
    else:
        floor = grid.offset.nearest(lowest)
        scale = grid.scale.nearest(rule(replace(group, weights=weights - floor), grid).to(weights.dtype).abs())[:, None]
        centred = (lowest + highest - scale * grid.high) / 2
        offsets = floor if rule is minmax else grid.offset.nearest(torch.cat([lowest + trims, centred + trims], 1))
        scales = scale.expand_as(offsets)
        offsets = _beside(offsets, scales, grid)
    losses = shifted_losses(weights, scales, offsets, cost, grid)
    return best(scales, losses), best(offsets, losses)


def _beside(offsets: Tensor, scales: Tensor, grid: Grid) -> Tensor:
    """The nearest that can be stored with these scales."""
    assert grid.offset is not None
    if isinstance(grid.offset, ZeroPoint):
        return grid.offset.points(offsets, scales).mul_(-scales)
    return grid.offset.nearest(offsets)


def _best_ends(weights: Tensor, cost: Tensor, grid: Grid, lows: Tensor, highs: Tensor) -> tuple[Tensor, Tensor]:
    """The best scale and offset, of the grids from any of `lows` to any of `highs`, [rows, n] each."""
    lows, highs = lows.repeat_interleave(highs.shape[1], 1), highs.repeat(1, lows.shape[1])
    scales = grid.scale.nearest((highs - lows).abs_() / grid.high)
    offsets = _beside(lows, scales, grid)
    losses = shifted_losses(weights, scales, offsets, cost, grid)
    return best(scales, losses), best(offsets, losses)


def _searched_twice(
    group: Group, cost: Tensor, grid: Grid, lowest: Tensor, highest: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """A long group may be clipped far, so each end crosses the search window, then looks near its best place."""
    weights, mean = group.weights, group.weights.mean(1, keepdim=True)
    factors = factors_between(*group.search_window, count, group.crowding, weights)
    ends = (mean + (end - mean) * factors for end in (lowest, highest))
    scale, offset = (each[:, None] for each in _best_ends(weights, cost, grid, *ends))
    moves = constant(log_steps(-_NEAR, _NEAR, count | 1, 1), weights.dtype, weights.device) * scale
    return _best_ends(weights, cost, grid, offset + moves, offset + grid.high * scale + moves)
