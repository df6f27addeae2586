"""After the sweep: refit the scales to the codes, then move each code to its best value given all the others.

Matrices are [columns, rows] in sweep order, and the loss is ‖W - Q‖²_A.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.scales import ZeroPoint
from tightgrid.kernels.sweep import round_columns
from tightgrid.solver.engines import Problem
from tightgrid.solver.gptq import BLOCK


def refit(
    weights: Tensor,
    codes: Tensor,
    scales: Tensor,
    groups: Tensor,
    damped: Tensor,
    grid: Grid,
    grid_of: Callable[[int], Grid],
) -> Tensor:
    """Give each group in turn its least-squares scale, with the others fixed. All-zero codes keep their scale."""
    scales, values = scales.clone(), grid.levels.values(codes.to(weights.dtype))
    slope = damped @ (weights - values * scales[groups])
    for index, steps in enumerate(groups.argsort(stable=True).split(groups.bincount().tolist())):
        own = values[steps]
        pushed = damped[steps].T @ own
        curvature = (pushed[steps] * own).sum(0)
        step = (slope[steps] * own).sum(0) / curvature.clamp(min=torch.finfo(own.dtype).tiny)
        new = grid_of(index).scale.nearest(scales[index] + step)
        slope.addcmul_(pushed, scales[index] - new)
        scales[index] = new
    return scales


def descend(weights: Tensor, codes: Tensor, scales: Tensor, groups: Tensor, damped: Tensor, grid: Grid) -> Tensor:
    """One pass of coordinate descent (QuantEase, CDQuant). It is a sweep whose errors are the changes made so far."""
    feedback, current, codes = damped / damped.diagonal()[:, None], grid.values(codes, scales[groups]), codes.clone()
    errors = weights - current
    for start in range(0, len(weights), BLOCK):
        here = slice(start, start + BLOCK)
        values, changes = torch.addmm(current[here], feedback[here], errors), current[here].clone()
        round_columns(values, changes, feedback[here, here], scales, groups[here], grid, codes[here])
        errors[here] += changes
    return codes


def refine(problem: Problem, codes: Tensor) -> Tensor:
    """Return better codes, and update `problem.scales` in place."""
    factor, weights = problem.factor, problem.live(problem.weights)
    if factor.original_drift is not None:  # aim where the paired engines aim, not back at the float weights
        weights = problem.live(problem.weights + factor.solve(problem.weights.T @ factor.drift()).T)
    # With a zero point, a new scale would move the offset too.
    if not problem.has_fixed_scales and not isinstance(problem.grid.offset, ZeroPoint):
        problem.scales.copy_(
            refit(weights, codes, problem.scales, problem.groups, factor.damped, problem.grid, problem.grid_of)
        )
    if isinstance(problem.grid.levels, Codebook):  # a codebook's weights cannot change one at a time
        return codes
    return descend(weights, codes, problem.scales, problem.groups, factor.damped, problem.grid)
