"""The rules that choose a scale for each row of a group. Min-max and Proxy-static are in gptq.py."""

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.levels import Floats, Integers, Table
from tightgrid.kernels.search import rounding_losses
from tightgrid.solver.gptq import Group, best, candidates, minmax, multiples_of_minmax, proxy_static
from tightgrid.solver.quadratic import Quadratic

_TRUE_LOSS_SWEEPS = 8  # the most that true-loss spends, in sweeps of the whole matrix


def shrink(group: Group, grid: Grid) -> Tensor:
    """Shrink-2.4, of Table 5: GPTQ's own search over 80 fractions of the min-max scale, scored by Σ|error|^2.4."""
    fractions = 1 - torch.arange(80, dtype=group.weights.dtype, device=group.weights.device) / 100
    scales = multiples_of_minmax(group, grid, fractions)
    return best(scales, rounding_losses(group.weights, scales, torch.ones_like(group.column_cost), grid, shrink=True))


def wmse(group: Group, grid: Grid) -> Tensor:
    """WMSE, of Table 5: the scale with the least squared rounding error in the weights."""
    scales = candidates(group, grid)
    return best(scales, rounding_losses(group.weights, scales, torch.ones_like(group.column_cost), grid))


def rtnh(group: Group, grid: Grid) -> Tensor:
    """RTNH, of Table 5: the scale at which plain rounding changes the layer's output least."""
    return _least_output_error(group, grid, torch.zeros_like(group.weights))


def rtnh_cross(group: Group, grid: Grid) -> Tensor:
    """RTNH-cross, of Figure 6: RTNH against the float model's output.

    For the rounding error e = q - w, ‖wX - qX̃‖² = eHeᵀ - 2wDeᵀ + a constant.
    """
    return _least_output_error(group, grid, -2 * group.weights @ group.factor.drift(group.columns))


def _least_output_error(group: Group, grid: Grid, linear: Tensor) -> Tensor:
    """The candidate whose rounding error e has the least eHeᵀ + e·linear. `linear` is [rows, columns]."""
    scales, quadratic = candidates(group, grid), Quadratic(group.hessian)
    numbers_at_once = 2**22 if scales.device.type == "cpu" else 2**26
    rows = max(1, numbers_at_once // (scales.shape[1] * linear.shape[1]))
    chosen = []
    for weights, tried, term in zip(
        *(t.split(rows) for t in (group.weights.contiguous(), scales, linear)), strict=True
    ):
        errors = grid.project(weights[:, None], tried[..., None]).sub_(weights[:, None])
        chosen.append(quadratic.least(errors, term))
    return scales.gather(1, torch.cat(chosen)[:, None])[:, 0]


def analytic(group: Group, grid: Grid) -> Tensor:
    """Analytic, of Table 5: the best scale for Gaussian weights of the same RMS, with no search."""
    from tightgrid import theory  # SciPy takes a moment to import

    if isinstance(grid.levels, Codebook):
        return grid.levels.usual_scale(group.weights, 1)
    alive = ~group.factor.dead[group.columns]
    rms = (group.weights.square() @ alive.to(group.weights.dtype) / alive.sum().clamp(min=1)).sqrt()
    if not isinstance(grid.levels, Integers):
        return (theory.optimal_scale(theory.Table(_levels_of(grid))) * rms).copysign(minmax(group, grid))
    if grid.offset is not None:
        rms = group.weights.std(1, correction=0)
    # A full grid has one more code on one side. The paper's m may be any real number, so it gets the mean of the sides.
    lowest, highest = grid.code_range
    return (theory.optimal_scale((highest - lowest) / 2) * rms).copysign(minmax(group, grid))


def _levels_of(grid: Grid) -> tuple[float, ...]:
    """A grid that has no table of its levels shows them when many values are rounded to it."""
    if isinstance(levels := grid.levels, Table | Floats):
        return levels.entries
    return tuple(levels.values(levels.nearest(torch.linspace(grid.low, grid.high, 4096))).unique().tolist())


def true_loss(group: Group, grid: Grid) -> Tensor:
    """The scale at which the GPTQ sweep itself loses least, among a few near Proxy-static's choice.

    Feedback widens the values that get rounded, so the best scale tends to lie above that choice. A narrow group's
    sweep is cheap, and it gets more candidates.
    """
    start = proxy_static(group, grid)[:, None]
    count = min(_TRUE_LOSS_SWEEPS * len(group.factor.order) // group.weights.shape[1], 32)
    coarse = start * torch.linspace(-0.1, 0.3, count // 2 - 1, dtype=start.dtype, device=start.device).exp()
    coarse = grid.scale.nearest(torch.cat([start, coarse], 1))
    losses = group.sweep_losses(coarse, grid)
    centre = best(coarse, losses)[:, None]
    near = torch.linspace(-0.06, 0.06, count // (4 if grid.full else 2), dtype=start.dtype, device=start.device).exp()
    fine = grid.scale.nearest(torch.cat([centre * near, -centre * near], 1) if grid.full else centre * near)
    return best(torch.cat([coarse, fine], 1), torch.cat([losses, group.sweep_losses(fine, grid)], 1))
