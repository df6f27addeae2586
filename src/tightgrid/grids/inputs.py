"""A layer's inputs, rounded to its own type as a server rounds them before it multiplies."""

from collections.abc import Callable

import torch
from torch import Tensor

from tightgrid.grids import FLOAT_TYPES, Grid
from tightgrid.grids.levels import E4M3
from tightgrid.grids.scales import Byte

Rounding = Callable[[Tensor], Tensor]


def input_scale(grid: Grid, peak: Tensor) -> Tensor:
    """The tensor scale [1] for a layer's inputs, given the largest input that calibration met."""
    scale = grid.reaching(peak).scale
    assert isinstance(scale, Byte) and scale.unit is not None
    return scale.unit


def rounded_inputs(grid: Grid, unit: Tensor | None, x: Tensor) -> Tensor:
    """Rounds each group of each token under its min-max scale, which is an E4M3 times `unit` if that is given.

    Gradients pass straight through.
    """
    groups = x.detach().float().unflatten(-1, (-1, grid.group_size(x.shape[-1])))
    scales = groups.abs().amax(-1, keepdim=True) / grid.high
    if unit is not None:
        scales = E4M3.values(E4M3.nearest(scales / unit)) * unit
    rounded = grid.project(groups, scales.clamp(min=torch.finfo(scales.dtype).tiny)).flatten(-2).to(x.dtype)
    return rounded + (x - x.detach()) if x.requires_grad else rounded


def rounded_to_fp8(
    x: Tensor, group: int | None = None, scale: Tensor | None = None, in_powers_of_two: bool = False
) -> Tensor:
    """Rounds under a fixed `scale`, or else under the min-max scale of each `group` of a token, or of the token."""
    grid, width = FLOAT_TYPES["FP8"], x.shape[-1]
    groups = torch.nn.functional.pad(x.float(), (0, -width % (group or width))).unflatten(-1, (-1, group or width))
    scales = groups.abs().amax(-1, keepdim=True) / grid.high if scale is None else scale
    scales = scales.clamp(min=torch.finfo(scales.dtype).tiny)
    scales = scales.log2().ceil().exp2() if in_powers_of_two else scales
    return grid.project(groups, scales).flatten(-2)[..., :width].to(x.dtype)
