"""Pricing: how much each grid would raise the KL divergence, for each layer."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.model.structure import Layer
from tightgrid.passes.allocation import Choice, Damages
from tightgrid.passes.sensitivity import Sensitivities
from tightgrid.passes.statistics import Statistics, with_test_hessians
from tightgrid.progress import track
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams
from tightgrid.solver.matrix import Solver

PRICED_ROWS = 192  # of each stage, on which its damage is measured
_BITS_BELOW, _BITS_ABOVE = 1.75, 2.25  # an output's mean: types further off are priced without a sweep
_EXTRAPOLATION_PENALTY = 5  # times the loss for each bit less, where theory says 4


def pricing_recipe(recipe: Recipe) -> Recipe:
    """Grids are priced with plain GPTQ, whatever slower engine or rule the run uses."""
    return replace(recipe, engine="gptq", rule="proxy-static", drift=0, refine=0)


def losses(
    solver: Solver, rows: Tensor, grids: Sequence[Grid], hessian: Tensor, cost: Tensor, means: Sequence[float] = ()
) -> list[float]:
    """What a real sweep of these rows loses on each grid, each row's loss counted at its `cost`.

    Codebooks are slow to search, so only the last of each width is swept: a bit less is four times the loss. Nor is a
    type swept that lies far from all the outputs' `means`, in bits a weight: it is extrapolated from the nearest.
    """

    @cache
    def swept(grid: Grid) -> float:
        error = rows - solver.solve(rows, grid).dequantize()
        return float((error @ hessian).mul_(error).sum(1) @ cost)

    bits = {grid: grid.stored_bits(*rows.shape) / rows.numel() for grid in grids}
    near = [
        grid
        for grid in grids
        if not grid.name or any(-_BITS_BELOW <= bits[grid] - mean <= _BITS_ABOVE for mean in means)
    ]
    finest = {grid.levels.width: grid for grid in grids if isinstance(grid.levels, Codebook)}

    def loss(grid: Grid) -> float:
        if near and grid not in near:
            measured = min(near, key=lambda other: abs(bits[other] - bits[grid]))
            return loss(measured) * (_EXTRAPOLATION_PENALTY if bits[grid] < bits[measured] else 4) ** (
                bits[measured] - bits[grid]
            )
        measured = finest[grid.levels.width] if isinstance(grid.levels, Codebook) else grid
        return swept(measured) * 4 ** (bits[measured] - bits[grid])

    return list(map(loss, grids))


def _stage_damages(
    stage: list[Layer],
    statistics: Statistics,
    test_hessian: Tensor,
    cost: Tensor,
    choices: Mapping[str, Choice],
    recipe: Recipe,
    means: Sequence[float],
) -> Iterator[tuple[Choice, list[float]]]:
    by_choice: dict[tuple[str, ...], list[tuple[Layer, Tensor]]] = {}
    for layer, costs in zip(stage, cost.split([layer.rows for layer in stage]), strict=True):
        by_choice.setdefault(choices[layer.name].names, []).append((layer, costs))
    typed = any(choices[layer.name].grids[0].name for layer in stage)
    solver = Solver(statistics.hessian, recipe, None, stage[0].name, typed)
    for names, members in by_choice.items():
        weight, costs = torch.cat([layer.weight for layer, _ in members]), torch.cat([each for _, each in members])
        step = (
            max(1, len(weight) * len(by_choice) // PRICED_ROWS) | 1
        )  # odd, so as not to keep meeting one place in each head
        energy, choice = weight.square().sum(1), choices[names[0]]
        share = float((energy @ costs) / (energy[::step] @ costs[::step]).clamp(min=1e-37))
        try:
            found = losses(solver, weight[::step], choice.grids, test_hessian, costs[::step], means)
        except TightgridError as error:
            raise TightgridError(f"{' or '.join(layer.name for layer, _ in members)}: {error}") from error
        yield choice, [share * loss for loss in found]


def measure_damage(
    streams: Streams, recipe: Recipe, choices: Sequence[Choice], sensitivities: Sensitivities, means: Sequence[float]
) -> Damages:
    """The KL divergence to second order: each row's error in its layer's output, after a real sweep, times that
    output's mean squared gradient. `streams` run the float model, perhaps on only some of the windows.
    """
    by_layer, damages = {name: choice for choice in choices for name in choice.names}, Damages()
    for block in track(streams.model.blocks, "Measuring damage"):
        with streams.through(block):
            for stage, statistics, test_hessian in with_test_hessians(
                block, streams, pricing_recipe(recipe), sensitivities
            ):
                if not statistics.tokens:  # an expert that no token reached cannot be priced
                    continue
                cost = sensitivities[stage[0].name].rows
                for choice, found in _stage_damages(
                    stage, statistics, test_hessian, cost, by_layer, pricing_recipe(recipe), means
                ):
                    before = damages.get(choice.names[0], [0.0] * len(found))
                    damages[choice.names[0]] = [sum(pair) for pair in zip(before, found, strict=True)]
    return damages
