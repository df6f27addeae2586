"""Choosing scales that a tile of several rows shares. They are chosen first, since rows are solved separately."""

from dataclasses import replace

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.kernels.batches import as_batch
from tightgrid.kernels.search import rounding_losses
from tightgrid.solver.gptq import Group, Rule, best, candidates, proxy_static
from tightgrid.solver.rules import wmse


def _by_tile(values: Tensor, grid: Grid, members: int) -> Tensor:
    """[members · rows, n] to [members · tiles, rows in a tile, n]. Each member's last tile is padded with zeros."""
    values = values.unflatten(0, (members, -1))
    padded = torch.nn.functional.pad(values, (0, 0, 0, -values.shape[1] % grid.rows))
    return padded.reshape(-1, grid.rows, values.shape[2])


def shared_scales(rule: Rule, group: Group, grid: Grid) -> Tensor:
    """For each row, its tile's scale, rounded to one that can be stored.

    WMSE and Proxy-static add up their losses over a tile. With any other rule a tile gets its rows' largest scale.
    """
    members = len(as_batch(group.column_cost, 1))
    rows, places = len(group.weights) // members, torch.arange(len(group.weights), device=group.weights.device)
    tiles = places // rows * -(-rows // grid.rows) + places % rows // grid.rows
    if rule not in (wmse, proxy_static):
        own = rule(group, grid).to(group.weights.dtype).abs()
        return grid.scale.nearest(_by_tile(own[:, None], grid, members).amax((1, 2)))[tiles]
    peaks = _by_tile(group.weights.abs().amax(1, keepdim=True), grid, members).amax(1)
    scales = candidates(replace(group, weights=peaks), grid)
    cost = torch.ones_like(group.column_cost) if rule is wmse else group.column_cost
    losses = rounding_losses(group.weights, scales[tiles], cost, grid)
    return best(scales, _by_tile(losses, grid, members).sum(1))[tiles]
