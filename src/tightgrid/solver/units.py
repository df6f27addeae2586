"""Choosing the units of nested scales and offsets, as GGUF's K-quants have.

Each span of columns gets its unit first, and each group in it then chooses among that unit's multiples.
"""

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.scales import Nested

HEADROOM = 1.06  # error feedback widens the values that a group will really round
CODEBOOK_HEADROOM = 1.25  # it widens them more on a codebook's coarse levels


def nested_grids(weights: Tensor, grid: Grid) -> list[Grid]:
    """The grid of each span, for weights [columns, rows] with the columns in their own order."""
    assert isinstance(grid.scale, Nested)
    groups = weights.view(-1, grid.span // grid.group, grid.group, weights.shape[1])
    if isinstance(grid.levels, Codebook):
        units = grid.scale.units_for(grid.levels.usual_scale(groups, 2).mT * CODEBOOK_HEADROOM)
        return [grid.under(unit, None) for unit in units]
    lowest, highest = groups.amin(2).mT, groups.amax(2).mT  # [spans, rows, groups in a span]
    if isinstance(grid.offset, Nested):
        lowest = lowest.clamp(max=0)
        offset_units = -grid.offset.units_for(lowest * HEADROOM).abs()
        ranges = (highest - lowest).maximum(-offset_units[:, :, None])  # so that codes can reach the next offset
        return list(map(grid.under, grid.scale.units_for(ranges * (HEADROOM / grid.high)), offset_units))
    units = grid.scale.units_for(torch.where(highest > -lowest, highest, lowest) * (HEADROOM / grid.low))
    return [grid.under(unit, None) for unit in units]
