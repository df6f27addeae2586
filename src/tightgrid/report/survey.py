"""What is measured of each layer, on the float model's own activations."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from tightgrid import theory
from tightgrid.job.measurements import Measurements
from tightgrid.model.structure import Experts, Layer
from tightgrid.passes.experts.sampling import sampled_experts
from tightgrid.passes.statistics import with_test_hessian
from tightgrid.progress import track
from tightgrid.recipe import RULES, Recipe
from tightgrid.runtime.streams import Streams
from tightgrid.solver.matrix import Solver
from tightgrid.studies.row_landscapes import Landscape, relative_scales, sample_rows

ROWS = 32
REACH = (0.25, 8.0)  # the scales that are plotted, as multiples of the analytic one
SHOWN_RULES = [rule for rule in RULES if rule != "rtnh-cross"]  # on the float model's inputs, it equals rtnh
SHOWN_ROTATIONS = ("none", "hadamard")
_POINTS = 41
_TINY = 1e-30


@dataclass(frozen=True)
class Choice:
    """What one rule chose for a layer, and what that loses."""

    scale: float  # as a multiple of the analytic scale: the geometric mean over rows
    loss: float  # ‖ΔX‖² / ‖WX‖²
    damage: float  # the KL divergence that this layer alone would cause, to second order


@dataclass(frozen=True)
class View:
    """A layer in one basis."""

    kurtosis: float  # in excess of a Gaussian's; the mean over rows
    peak: float  # a row's largest weight over its RMS; the mean over rows
    curve: list[tuple[float, float]]  # the loss when every row's scale is the same multiple of its analytic one
    choices: dict[str, Choice]  # by rule


@dataclass(frozen=True)
class Finding:
    name: str
    rows: int
    columns: int
    effective_rank: float
    views: dict[str, View]  # by rotation

    def damage(self, rotate: str = "none") -> float:
        return self.views[rotate].choices["proxy-static"].damage


def _view(layer: Layer, hessian: Tensor, solver: Solver, cost: Tensor) -> View:
    """`hessian` is that of the held-out tokens, and `cost` [rows] is each output's mean squared gradient."""
    chosen, grid = sample_rows(layer, ROWS), solver.recipe.grid_at(solver.recipe.bits)
    weight, energy = layer.weight[chosen], layer.weight.square().sum(1)
    landscape = Landscape(solver, weight, grid, hessian)
    signal = ((weight @ hessian) * weight).sum().clamp(min=_TINY)
    share = (energy @ cost) / (energy[chosen] @ cost[chosen]).clamp(min=_TINY)  # scales the sample up to all rows
    choices = {}
    for rule in SHOWN_RULES:
        matrix = solver.with_rule(rule).solve(weight, grid)
        error = weight - matrix.dequantize()
        losses = (error @ hessian).mul_(error).sum(1)
        ratios = (matrix.scales[:, 0].float().abs() / landscape.analytic)[weight.any(1)]
        scale = float(ratios.log().mean().nan_to_num().exp())
        choices[rule] = Choice(scale, float(losses.sum() / signal), float(share * (losses @ cost[chosen])))
    relative = relative_scales(hessian, *REACH, _POINTS)
    curve = landscape.unit @ landscape.losses(landscape.analytic[:, None] * relative) / signal
    standard = landscape.weights / landscape.rms
    kurtosis, peak = float(standard.pow(4).mean() - 3), float(standard.abs().amax(0).mean())
    return View(kurtosis, peak, list(zip(relative.tolist(), curve.tolist(), strict=True)), choices)


def _findings(
    stage: list[Layer], hessian: Tensor, held_out: Tensor, costs: Tensor, recipe: Recipe, length: float
) -> Iterator[Finding]:
    solvers = {r: Solver(hessian, replace(recipe, rotate=r), name=stage[0].name) for r in SHOWN_ROTATIONS}
    rank = theory.effective_rank(hessian.cpu().numpy())
    # The Hessian is 2/windows times a sum over tokens, and the divergence is half a mean over them.
    for layer, cost in zip(stage, (costs / (4 * length)).split([layer.rows for layer in stage]), strict=True):
        views = {rotate: _view(layer, held_out, solver, cost) for rotate, solver in solvers.items()}
        yield Finding(layer.name, layer.rows, layer.columns, rank, views)


def survey(streams: Streams, recipe: Recipe, measurements: Measurements, length: float) -> list[Finding]:
    """`length` is the mean number of tokens in a window."""
    findings = list[Finding]()
    for block in track(streams.model.blocks, "Inspecting blocks"):
        sensitivities = measurements.sensitivities(block)
        with streams.through(block):
            for part in block.parts:
                if isinstance(part, list):
                    statistics, held_out = with_test_hessian(part, streams, recipe, sensitivities)
                    costs = sensitivities[part[0].name].rows
                    findings += _findings(part, statistics.hessian, held_out, costs, recipe, length)
                elif isinstance(part, Experts):
                    for batch in sampled_experts(part, streams, recipe, sensitivities, len(block.experts)):
                        each = batch.statistics.layers, batch.statistics.hessians, batch.test_hessians, batch.costs
                        for layer, hessian, held_out, costs in zip(*each, strict=True):
                            findings += _findings([layer], hessian, held_out, costs, recipe, length)
    return findings
