"""A group's scale and offset, on a grid that has both."""

import math
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.kernels.search import shifted_losses
from tightgrid.solver.rules import Group, Rule, best, minmax, proxy_static, wmse

_TRIMS = (-0.6, 1.2)  # steps by which an end of the grid may fall short of a group's range. Below 0 it passes it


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
    trims = _trims(round(math.sqrt(2 * group.candidates)), grid.high, weights.dtype, weights.device) * (
        highest - lowest
    )
    if rule in (wmse, proxy_static):
        offsets = grid.offset.nearest(lowest + trims).repeat_interleave(trims.shape[1], 1)
        scales = grid.scale.nearest(((highest - trims).repeat(1, trims.shape[1]) - offsets).clamp_(min=0) / grid.high)
    else:
        floor = grid.offset.nearest(lowest)
        scale = grid.scale.nearest(rule(replace(group, weights=weights - floor), grid).to(weights.dtype).abs())[:, None]
        centred = (lowest + highest - scale * grid.high) / 2
        offsets = floor if rule is minmax else grid.offset.nearest(torch.cat([lowest + trims, centred + trims], 1))
        scales = scale.expand_as(offsets)
    losses = shifted_losses(weights, scales, offsets, cost, grid)
    return best(scales, losses), best(offsets, losses)
