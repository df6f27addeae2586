"""Rules: each takes one group of columns and returns a scale for every row."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.levels import Floats, Integers, Table, constant
from tightgrid.grids.scales import Byte
from tightgrid.kernels.search import rounding_losses
from tightgrid.solver.hessian import Factor
from tightgrid.solver.quadratic import Quadratic
from tightgrid.solver.sweep import sweep


@dataclass(frozen=True)
class Group:
    weights: Tensor  # [rows, columns], with the compensation of earlier groups if the scale is chosen on entry
    columns: Tensor | slice  # their steps in the sweep
    factor: Factor
    search_window: tuple[float, float]  # of log(scale / min-max scale)
    candidates: int
    crowding: float = 1  # above 1, the candidates lie closer together near the min-max scale

    @property
    def column_cost(self) -> Tensor:
        return self.factor.column_cost[self.columns]

    @property
    def hessian(self) -> Tensor:
        return self.factor.hessian(self.columns)

    def sweep_losses(self, scales: Tensor, grid: Grid) -> Tensor:
        """What a GPTQ sweep over this group loses at each of scales [rows, candidates]; candidates stack as rows."""
        rows, count = scales.shape
        feedback, columns = self.factor.feedback[self.columns][:, self.columns], self.weights.T.contiguous()
        together = max(1, min(count, 2**22 // self.weights.numel()))
        losses = [
            sweep(columns.repeat(1, len(some)), feedback, self.column_cost, some.reshape(1, -1), grid).losses
            for some in scales.T.split(together)
        ]
        return torch.cat(losses).view(count, rows).T


Rule = Callable[[Group, Grid], Tensor]


def minmax(group: Group, grid: Grid) -> Tensor:
    """The smallest scale that clips nothing. On a full grid the extra code goes to the side that reaches further."""
    lowest, highest = group.weights.amin(1), group.weights.amax(1)
    far, near = torch.maximum(-lowest, highest), torch.minimum(-lowest, highest)
    scales = torch.maximum(far / -grid.low, near / grid.high) if grid.low else far / grid.high
    if isinstance(grid.scale, Byte):  # the nearest might clip a third
        return grid.scale.at(grid.scale.places(scales).ceil_())
    return torch.where(highest > -lowest, -scales, scales) if grid.full else scales


def shrink(group: Group, grid: Grid) -> Tensor:
    """The GPTQ reference's clipping search: 80 fractions of the min-max scale, scored by Σ|error|^2.4."""
    fractions = 1 - torch.arange(80, dtype=group.weights.dtype, device=group.weights.device) / 100
    scales = _multiples(group, grid, fractions)
    return best(scales, rounding_losses(group.weights, scales, torch.ones_like(group.column_cost), grid, shrink=True))


def wmse(group: Group, grid: Grid) -> Tensor:
    """The scale with the least rounding error in the weights."""
    return search(group, grid, torch.ones_like(group.column_cost))


def proxy_static(group: Group, grid: Grid) -> Tensor:
    """The scale with the least rounding error, each column weighted as GPTQ will charge it."""
    return search(group, grid, group.column_cost)


def rtnh(group: Group, grid: Grid) -> Tensor:
    """The scale at which plain rounding changes the layer's output least."""
    return _output_search(group, grid, torch.zeros_like(group.weights))


def rtnh_cross(group: Group, grid: Grid) -> Tensor:
    """RTNH against the float model's output: ‖wX - qX̃‖² = eHeᵀ - 2wDeᵀ + a constant, for e = q - w."""
    return _output_search(group, grid, -2 * group.weights @ group.factor.drift(group.columns))


def analytic(group: Group, grid: Grid) -> Tensor:
    """The best scale for Gaussian weights of the same RMS, with no search."""
    from tightgrid import theory  # SciPy takes a moment to import

    if isinstance(grid.levels, Codebook):
        return grid.levels.usual_scale(group.weights, 1)
    alive = ~group.factor.dead[group.columns]
    rms = (group.weights.square() @ alive.to(group.weights.dtype) / alive.sum().clamp(min=1)).sqrt()
    if not isinstance(grid.levels, Integers):
        return (theory.optimal_scale(theory.Table(_entries(grid))) * rms).copysign(minmax(group, grid))
    # A full grid has one tail of each length, which the paper's real-valued m stands in for.
    lowest, highest = grid.code_range
    if grid.offset is not None:
        rms = group.weights.std(1, correction=0)
    return (theory.optimal_scale((highest - lowest) / 2) * rms).copysign(minmax(group, grid))


def _entries(grid: Grid) -> tuple[float, ...]:
    """Levels that do not list themselves are found by rounding to them."""
    if isinstance(levels := grid.levels, Table | Floats):
        return levels.entries
    return tuple(levels.values(levels.nearest(torch.linspace(grid.low, grid.high, 4096))).unique().tolist())


_SWEEPS = 8  # the most that true-loss spends on a whole row, in sweeps of the matrix


def true_loss(group: Group, grid: Grid) -> Tensor:
    """The scale at which the GPTQ sweep itself loses least, among a few near Proxy-static's choice.

    Feedback widens the values that get rounded, so the best scale tends to lie above that choice. A narrow group's
    sweep is cheap, and it gets more candidates.
    """
    scales = candidates(group, grid)
    losses = rounding_losses(group.weights, scales, group.column_cost, grid)
    start = best(scales, losses)[:, None]
    count = min(_SWEEPS * len(group.factor.order) // group.weights.shape[1], 32)
    tried = start * torch.linspace(-0.1, 0.3, count // 2 - 1, dtype=start.dtype, device=start.device).exp()
    tried = grid.scale.nearest(torch.cat([start, tried], 1))
    found = group.sweep_losses(tried, grid)
    centre = best(tried, found)[:, None]
    near = torch.linspace(-0.06, 0.06, count // (4 if grid.full else 2), dtype=start.dtype, device=start.device).exp()
    more = grid.scale.nearest(torch.cat([centre * near, -centre * near], 1) if grid.full else centre * near)
    return best(torch.cat([tried, more], 1), torch.cat([found, group.sweep_losses(more, grid)], 1))


_NEAR, _FEW = 0.3, 7


def candidates(group: Group, grid: Grid) -> Tensor:
    """[rows, candidates]: log-spaced about the min-max scale, which is one of them. The nearest to it come first."""
    if isinstance(grid.levels, Codebook):  # each costs a search of the codebook, and few can be stored
        factors = factors_between(-_NEAR, _NEAR, min(group.candidates, _FEW), 1, group.weights)
        return grid.scale.nearest(grid.levels.usual_scale(group.weights, 1)[:, None] * factors)
    low, high = group.search_window
    if isinstance(grid.levels, Floats):  # twice the scale has the same levels, but for the smallest
        high += math.log(2)
    if not isinstance(grid.scale, Byte):
        return _multiples(group, grid, factors_between(low, high, group.candidates, group.crowding, group.weights))
    density = 2**grid.scale.mantissa / math.log(2)  # so few can be stored that each is tried
    moves = sorted({0, *range(math.ceil(low * density), math.floor(high * density) + 1)}, key=abs)
    start = grid.scale.places(minmax(group, grid)).round_()
    return grid.scale.at(start[:, None] + constant(tuple(moves[: group.candidates]), start.dtype, start.device))


def factors_between(low: float, high: float, count: int, crowding: float, like: Tensor) -> Tensor:
    """Their logarithms are `log_steps`. They stay on the device, since a copy to it waits for all its work."""
    return constant(tuple(map(math.exp, log_steps(low, high, count, crowding))), like.dtype, like.device)


@cache
def log_steps(low: float, high: float, count: int, crowding: float) -> tuple[float, ...]:
    """From `low` to `high`, the smallest first, which is made zero."""
    steps = torch.linspace(low, high, count, dtype=torch.float64)
    if crowding != 1:
        ends = (math.copysign(abs(end) ** (1 / crowding), end) for end in (low, high))
        steps = torch.linspace(next(ends), next(ends), count, dtype=torch.float64)
        steps = steps.abs().pow(crowding).copysign(steps)
    steps = steps[steps.abs().argsort(stable=True)]
    return 0.0, *steps[1:].tolist()


def search(group: Group, grid: Grid, column_cost: Tensor) -> Tensor:
    """The candidate with the least Σ column_cost·error²."""
    scales = candidates(group, grid)
    return best(scales, rounding_losses(group.weights, scales, column_cost, grid))


def best(scales: Tensor, losses: Tensor) -> Tensor:
    """Each row's scale of least loss; the first, in a tie."""
    return scales.gather(1, losses.argmin(1, keepdim=True))[:, 0]


def _multiples(group: Group, grid: Grid, factors: Tensor) -> Tensor:
    scales = grid.scale.nearest(minmax(group, grid)[:, None] * factors)
    return torch.cat([scales, -scales], 1) if grid.full else scales


def _output_search(group: Group, grid: Grid, pull: Tensor) -> Tensor:
    scales, quadratic = candidates(group, grid), Quadratic(group.hessian)
    at_once = 2**22 if scales.device.type == "cpu" else 2**26
    rows = max(1, at_once // (scales.shape[1] * pull.shape[1]))
    chosen = [
        quadratic.least(grid.project(weights[:, None], tried[..., None]).sub_(weights[:, None]), pulled)
        for weights, tried, pulled in zip(
            *(t.split(rows) for t in (group.weights.contiguous(), scales, pull)), strict=True
        )
    ]
    return scales.gather(1, torch.cat(chosen)[:, None])[:, 0]
