"""Choosing a group's scale and offset, on a grid that has both."""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.levels import constant
from tightgrid.grids.scales import ZeroPoint
from tightgrid.kernels.search import shifted_losses
from tightgrid.solver.gptq import Group, Rule, best, log_steps, minmax, proxy_static, search_factors
from tightgrid.solver.rules import wmse

_TRIMS = (
    -0.6,
    1.2,
)  # by how many grid steps an end of the grid may fall short of a group's range; below 0 it overshoots
_SHORT_GROUP = 32  # those trims are enough for groups of up to so many columns
_FINE_MOVE = 0.5  # by how many grid steps the second search may move each end


@cache
def _trims(count: int, steps: float, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The trims to try, as fractions of a group's range, starting with 0."""
    trims = torch.linspace(*_TRIMS, count)
    trims = trims[trims.abs().argsort(stable=True)]
    trims[0] = 0
    return (trims / (steps + 2 * _TRIMS[1])).to(device, dtype)


def trims_to_try(candidates: int, grid: Grid, like: Tensor) -> Tensor:
    return _trims(round(math.sqrt(2 * candidates)), grid.high, like.dtype, like.device)


def scales_and_offsets(rule: Rule, group: Group, grid: Grid) -> tuple[Tensor, Tensor]:
    """Each row's scale and offset, rounded to ones that can be stored.

    WMSE and Proxy-static search for both at once. Any other rule chooses a scale for the weights minus their lowest,
    and the offset is then searched for at that scale.
    """
    assert grid.offset is not None
    weights = group.weights
    cost = torch.ones_like(group.column_cost) if rule is wmse else group.column_cost
    lowest, highest = weights.amin(1, keepdim=True), weights.amax(1, keepdim=True)
    if isinstance(grid.offset, ZeroPoint):
        lowest, highest = lowest.clamp(max=0), highest.clamp(min=0)
    trims = trims_to_try(group.candidates, grid, weights) * (highest - lowest)
    if rule in (wmse, proxy_static) and (isinstance(grid.offset, ZeroPoint) or not 0 < grid.group <= _SHORT_GROUP):
        return _searched_twice(group, cost, grid, lowest, highest, trims.shape[1])
    if rule in (wmse, proxy_static):
        offsets = grid.offset.nearest(lowest + trims).repeat_interleave(trims.shape[1], 1)
        scales = grid.scale.nearest(((highest - trims).repeat(1, trims.shape[1]) - offsets).clamp_(min=0) / grid.high)
    else:
        floor = grid.offset.nearest(lowest)
        scale = grid.scale.nearest(rule(replace(group, weights=weights - floor), grid).to(weights.dtype).abs())[:, None]
        centred = (lowest + highest - scale * grid.high) / 2
        offsets = floor if rule is minmax else grid.offset.nearest(torch.cat([lowest + trims, centred + trims], 1))
        scales = scale.expand_as(offsets)
        offsets = _stored_offsets(offsets, scales, grid)
    losses = shifted_losses(weights, scales, offsets, cost, grid)
    return best(scales, losses), best(offsets, losses)


def _stored_offsets(offsets: Tensor, scales: Tensor, grid: Grid) -> Tensor:
    """The nearest offsets that can be stored with these scales."""
    assert grid.offset is not None
    if isinstance(grid.offset, ZeroPoint):
        return grid.offset.points(offsets, scales).mul_(-scales)
    return grid.offset.nearest(offsets)


def _best_ends(weights: Tensor, cost: Tensor, grid: Grid, lows: Tensor, highs: Tensor) -> tuple[Tensor, Tensor]:
    """The best scale and offset among the grids that run from one of `lows` to one of `highs`, both [rows, n]."""
    lows, highs = lows.repeat_interleave(highs.shape[1], 1), highs.repeat(1, lows.shape[1])
    scales = grid.scale.nearest((highs - lows).abs_() / grid.high)
    offsets = _stored_offsets(lows, scales, grid)
    losses = shifted_losses(weights, scales, offsets, cost, grid)
    return best(scales, losses), best(offsets, losses)


def _searched_twice(
    group: Group, cost: Tensor, grid: Grid, lowest: Tensor, highest: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """A long group may need much clipping, so a coarse search of both ends is followed by a fine one."""
    weights, mean = group.weights, group.weights.mean(1, keepdim=True)
    factors = search_factors(*group.search_window, count, group.crowding, weights)
    ends = (mean + (end - mean) * factors for end in (lowest, highest))
    scale, offset = (each[:, None] for each in _best_ends(weights, cost, grid, *ends))
    moves = constant(log_steps(-_FINE_MOVE, _FINE_MOVE, count | 1, 1), weights.dtype, weights.device) * scale
    return _best_ends(weights, cost, grid, offset + moves, offset + grid.high * scale + moves)
