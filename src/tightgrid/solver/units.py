"""Choosing the units of nested scales and offsets, as GGUF's K-quants have.

Each span of columns gets its unit first, and each group in it then chooses among that unit's multiples.
"""

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.scales import Nested
from tightgrid.kernels.batches import take_rows

HEADROOM = 1.06  # error feedback widens the values that a group will really round
CODEBOOK_HEADROOM = 1.25  # it widens them more on a codebook's coarse levels


def nested_units(weights: Tensor, grid: Grid, spans: Tensor) -> list[Tensor]:
    """The unit of each group's scale, [..., groups, rows], and that of its offset if the grid has one.

    `weights` is [..., columns, rows] with the columns in their own order, and `spans` has the span of each group.
    """
    assert isinstance(grid.scale, Nested)
    groups = weights.view(-1, grid.span // grid.group, grid.group, weights.shape[-1])
    by_span = _units_of_spans(groups, grid, grid.scale)
    return [take_rows(units.view(*weights.shape[:-2], -1, weights.shape[-1]), spans) for units in by_span]


def _units_of_spans(groups: Tensor, grid: Grid, scale: Nested) -> list[Tensor]:
    """`groups` is [spans, groups in a span, columns in a group, rows], and each result is [spans, rows]."""
    if isinstance(grid.levels, Codebook):
        return [scale.units_for(grid.levels.usual_scale(groups, 2).mT * CODEBOOK_HEADROOM)]
    lowest, highest = groups.amin(2).mT, groups.amax(2).mT  # [spans, rows, groups in a span]
    if isinstance(grid.offset, Nested):
        lowest = lowest.clamp(max=0)
        offset_units = -grid.offset.units_for(lowest * HEADROOM).abs()
        ranges = (highest - lowest).maximum(-offset_units[:, :, None])  # so that codes can reach the next offset
        return [scale.units_for(ranges * (HEADROOM / grid.high)), offset_units]
    return [scale.units_for(torch.where(highest > -lowest, highest, lowest) * (HEADROOM / grid.low))]
