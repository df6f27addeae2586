"""Pricing: how much each grid would raise the KL divergence, for each layer."""

from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grids import Grid
from tightgrid.model.structure import Block, Layer
from tightgrid.passes.prices import Prices, Sweeps, label_of
from tightgrid.passes.sensitivity import Sensitivities
from tightgrid.passes.statistics import with_test_hessians
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams
from tightgrid.solver.matrix import Solver

PRICED_ROWS = 192  # of each stage, on which its damage is measured


def pricing_recipe(recipe: Recipe) -> Recipe:
    """Grids are priced with plain GPTQ, whatever slower engine or rule the run uses."""
    return replace(recipe, engine="gptq", rule="proxy-static", drift=0, refine=0)


def losses(solver: Solver, rows: Tensor, grids: Sequence[Grid], hessian: Tensor, cost: Tensor) -> dict[str, float]:
    """What a real sweep of these rows loses on each grid, by its label. Each row's loss is counted at its `cost`."""

    def swept(grid: Grid) -> float:
        error = rows - solver.solve(rows, grid).dequantize()
        return float((error @ hessian).mul_(error).sum(-1).flatten() @ cost.flatten())

    return {label_of(grid): swept(grid) for grid in grids}


def _layer_prices(
    layer: Layer, sample: float, solver: Solver, grids: Sequence[Grid], hessian: Tensor, cost: Tensor
) -> dict[str, float]:
    """Sweep about `sample` of the layer's rows, and scale their loss up to all of them."""
    step = max(1, int(layer.rows / sample)) | 1  # odd, so as not to keep meeting one place in each head
    weight = layer.weight.float()
    energy = weight.square().sum(1)
    share = float((energy @ cost) / (energy[::step] @ cost[::step]).clamp(min=1e-37))
    try:
        found = losses(solver, weight[::step].contiguous(), grids, hessian, cost[::step])
    except TightgridError as error:
        raise TightgridError(f"{layer.name}: {error}") from error
    return {label: share * loss for label, loss in found.items()}


def measure_damage(
    block: Block, streams: Streams, recipe: Recipe, wanted: Sweeps, sensitivities: Sensitivities
) -> Prices:
    """The damage of the grids that are `wanted` for the block's layers, which are given by name.

    That is the KL divergence to second order: each row's error in its layer's output, after a real sweep, times that
    output's mean squared gradient. `streams` are inside the float block, perhaps with only some of the windows.
    """
    recipe, prices = pricing_recipe(recipe), Prices()
    for stage, statistics, test_hessian in with_test_hessians(block, streams, recipe, sensitivities):
        if not (priced := [layer for layer in stage if layer.name in wanted]):
            continue
        if not statistics.tokens:  # an expert that no token reached does no harm
            prices |= {layer.name: dict.fromkeys(map(label_of, wanted[layer.name]), 0.0) for layer in priced}
            continue
        name, typed = stage[0].name, bool(wanted[priced[0].name][0].name)
        costs = dict(zip(stage, sensitivities[name].rows.split([layer.rows for layer in stage]), strict=True))
        solver, sample = Solver(statistics.hessian, recipe, None, name, typed), PRICED_ROWS / len(stage)
        for layer in priced:
            prices[layer.name] = _layer_prices(layer, sample, solver, wanted[layer.name], test_hessian, costs[layer])
    return prices
