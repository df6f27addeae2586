"""GPTQ's sweep over short groups, each of which chooses its scale by Proxy-static when the sweep reaches it.

In torch that takes some fifty launches for each group. The GPU's kernel takes two for each block of columns.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.grids.scales import Byte, Half, Nested
from tightgrid.kernels.choosing import best_scales_reference
from tightgrid.kernels.compiled import has_scalar_kernels
from tightgrid.kernels.dispatch import Operation
from tightgrid.kernels.gpu import GpuKernel
from tightgrid.kernels.sweep import round_columns_reference
from tightgrid.kernels.vectors import round_vectors_reference


class Groups(NamedTuple):
    """What the sweep reads."""

    weights: Tensor  # [..., columns, rows], in sweep order. A group is a run of `grid.group` columns
    feedback: Tensor  # [..., columns, columns]
    cost: Tensor  # [..., columns]
    moves: Tensor  # as in `choosing`
    units: tuple[Tensor, ...]  # [..., groups, rows]: that of each scale and then of each offset, if they have one
    grid: Grid


def can_round_groups(grid: Grid) -> bool:
    """Whether the kernel knows this grid's groups, its levels and the way in which it stores scales and offsets."""
    if grid.group not in (16, 32) or grid.rows > 1:
        return False
    if isinstance(grid.levels, Codebook):
        return isinstance(grid.scale, Nested) and grid.offset is None
    if isinstance(grid.scale, Byte):
        return has_scalar_kernels(grid) and grid.has_tensor_scale and grid.offset is None and not grid.full
    forms = {type(form) for form in (grid.scale, grid.offset) if form is not None}
    return has_scalar_kernels(grid) and forms in ({Half}, {Nested})


def round_groups(groups: Groups, block: int) -> tuple[Tensor, Tensor, Tensor | None]:
    """The codes, the scales [..., groups, rows] and the offsets or None. A launch takes `block` columns."""
    return ROUND_GROUPS(groups, block, like=groups.weights)


def empty_results(groups: Groups) -> tuple[Tensor, Tensor, Tensor | None]:
    (*members, columns, rows), grid = groups.weights.shape, groups.grid
    scales = groups.weights.new_empty(*members, columns // grid.group, rows)
    codes = groups.weights.new_empty(groups.weights.shape, dtype=torch.int8)
    return codes, scales, None if grid.offset is None else torch.empty_like(scales)


def round_groups_reference(groups: Groups, block: int) -> tuple[Tensor, Tensor, Tensor | None]:
    weights, feedback, cost, moves, units, grid = groups
    (codes, scales, offsets), errors = empty_results(groups), torch.empty_like(weights)
    for index, start in enumerate(range(0, weights.shape[-2], grid.group)):
        here, own = slice(start, start + grid.group), slice(index, index + 1)
        within, carried = feedback[..., here, here], feedback[..., here, :start] @ errors[..., :start, :]
        shift = torch.linalg.solve_triangular(within, carried, upper=False, unitriangular=True)
        entry = weights[..., here, :] + shift
        under = grid.under(*(each[..., index, :].flatten() for each in units)) if units else grid
        scale, offset = best_scales_reference(entry.mT.flatten(0, -2), cost[..., here], moves, under)
        scales[..., own, :] = scale = scale.view_as(scales[..., own, :])
        if offsets is not None and offset is not None:
            offsets[..., own, :] = offset.view_as(scale)
            entry -= offsets[..., own, :]
        values, rounded = entry.clone(), codes[..., here, :]
        if isinstance(grid.levels, Codebook):
            by_vector = scale.repeat_interleave(grid.group // VECTOR, -2)
            round_vectors_reference(values, entry, within, by_vector, cost[..., here], grid.levels, rounded)
        else:
            first = entry.new_zeros(grid.group, dtype=torch.long)
            round_columns_reference(values, entry, within, scale, first, grid, rounded)
        errors[..., here, :] = entry - shift
    return codes, scales, offsets


ROUND_GROUPS = Operation(
    round_groups_reference,
    gpu=GpuKernel("groups", "round_groups", lambda groups, block: (groups.grid,), allowed_difference=0.05),
)
