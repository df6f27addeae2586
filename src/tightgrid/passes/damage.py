"""Pricing: how much each grid would raise the KL divergence, for each layer."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grids import Grid
from tightgrid.model.structure import Block, Experts, Layer
from tightgrid.passes.experts.sampling import sampled_experts
from tightgrid.passes.experts.sweep import weights_of
from tightgrid.passes.prices import Prices, Sweeps, label_of
from tightgrid.passes.sensitivity import Sensitivities
from tightgrid.passes.statistics import with_test_hessian
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams
from tightgrid.solver.matrix import Solver

PRICED_ROWS = 192  # of each stage, on which its damage is measured
PRICED_EXPERTS = 4  # of each stack, each on half as many rows


def pricing_recipe(recipe: Recipe) -> Recipe:
    """Grids are priced with plain GPTQ, whatever slower engine or rule the run uses, and on inputs that stay float."""
    return replace(recipe, engine="gptq", rule="proxy-static", drift=0, refine=0, activations=False)


def _by_solver(grids: Iterable[Grid], recipe: Recipe) -> dict[tuple[Recipe, bool], set[Grid]]:
    """The grids that one solver serves, by its recipe and by whether they are named types."""
    found: dict[tuple[Recipe, bool], set[Grid]] = {}
    for grid in grids:
        found.setdefault((recipe.for_grids([grid]), bool(grid.name)), set()).add(grid)
    return found


def losses(solver: Solver, rows: Tensor, grids: Sequence[Grid], hessian: Tensor, cost: Tensor) -> dict[str, float]:
    """What a real sweep of these rows loses on each grid, by its label. Each row's loss is counted at its `cost`."""

    def swept(grid: Grid) -> float:
        error = rows - solver.solve(rows, grid).dequantize()
        return float((error @ hessian).mul_(error).sum(-1).flatten() @ cost.flatten())

    return {label_of(grid): swept(grid) for grid in grids}


def _some_rows(layer: Layer, count: float) -> slice:
    return slice(
        None, None, max(1, int(layer.rows / count)) | 1
    )  # odd, so as not to keep meeting one place in each head


def _layer_prices(
    layer: Layer, sample: float, solver: Solver, grids: Sequence[Grid], hessian: Tensor, cost: Tensor
) -> dict[str, float]:
    """Sweep about `sample` of the layer's rows, and scale their loss up to all of them."""
    some = _some_rows(layer, sample)
    weight = layer.weight.float()
    energy = weight.square().sum(1)
    share = float((energy @ cost) / (energy[some] @ cost[some]).clamp(min=1e-37))
    try:
        found = losses(solver, weight[some].contiguous(), grids, hessian, cost[some])
    except TightgridError as error:
        raise TightgridError(f"{layer.name}: {error}") from error
    return {label: share * loss for label, loss in found.items()}


def _stage_prices(
    stage: list[Layer], streams: Streams, recipe: Recipe, wanted: Sweeps, sensitivities: Sensitivities
) -> Prices:
    if not (priced := [layer for layer in stage if layer.name in wanted]):
        return {}
    statistics, test_hessian = with_test_hessian(stage, streams, recipe, sensitivities)
    name, sample, prices = stage[0].name, PRICED_ROWS / len(stage), Prices({layer.name: {} for layer in priced})
    costs = dict(zip(stage, sensitivities[name].rows.split([layer.rows for layer in stage]), strict=True))
    for (own, typed), served in _by_solver((grid for each in priced for grid in wanted[each.name]), recipe).items():
        solver = Solver(statistics.hessian, own, None, name, typed)
        for layer in priced:
            grids = [grid for grid in wanted[layer.name] if grid in served]
            prices[layer.name] |= _layer_prices(layer, sample, solver, grids, test_hessian, costs[layer])
        del solver  # before the next one factorizes
    return prices


def _expert_prices(
    experts: Experts, streams: Streams, recipe: Recipe, wanted: Sweeps, sensitivities: Sensitivities
) -> Prices:
    """A few experts stand for each stack, however many it has. Its whole damage is given under its first layer."""
    stacks = [stack for stack in experts.stacks if stack[0].name in wanted]
    prices = {stack[0].name: dict.fromkeys(map(label_of, wanted[stack[0].name]), 0.0) for stack in stacks}
    for stack, statistics, hessians, costs, counts in sampled_experts(
        replace(experts, stacks=stacks), streams, recipe, sensitivities, PRICED_EXPERTS
    ):
        grids, weights = wanted[stack[0].name], weights_of(statistics.layers)
        some = _some_rows(stack[0], PRICED_ROWS / 2)
        energies = weights.square().sum(2) * costs
        shares = counts * energies.sum(1) / energies[:, some].sum(1).clamp(min=1e-37)
        names = [layer.name for layer in statistics.layers]
        rows, cost, found = weights[:, some].contiguous(), costs[:, some] * shares[:, None], dict[str, float]()
        for (own, typed), served in _by_solver(grids, recipe).items():
            found |= losses(Solver(statistics.hessians, own, None, names, typed), rows, [*served], hessians, cost)
        prices[stack[0].name] = {label: total + found[label] for label, total in prices[stack[0].name].items()}
    return prices


def measure_damage(
    block: Block, streams: Streams, recipe: Recipe, wanted: Sweeps, sensitivities: Sensitivities
) -> Prices:
    """The damage of the grids that are `wanted` for the block's layers, which are given by name.

    That is the KL divergence to second order: each row's error in its layer's output, after a real sweep, times that
    output's cost. `streams` are inside the float block, perhaps with only some of the windows.
    """
    recipe, prices = pricing_recipe(recipe), Prices()
    for part in block.parts:
        if isinstance(part, Experts):
            prices |= _expert_prices(part, streams, recipe, wanted, sensitivities)
        elif isinstance(part, list):
            prices |= _stage_prices(part, streams, recipe, wanted, sensitivities)
    return prices
