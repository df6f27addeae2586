"""A budget, spread over the layers and tables by the damage that each grid does to each."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.model.structure import Layer
from tightgrid.passes.sensitivity import Sensitivities
from tightgrid.passes.statistics import Statistics, with_judges
from tightgrid.progress import track
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams
from tightgrid.solver.matrix import Solver

PRICED_ROWS = 192  # of each stage, on which its damage is measured
_BELOW, _ABOVE, _DEARLY = 1.75, 2.25, 5
_LUMP = 0.02  # of the budget

Damages = dict[str, list[float]]  # by the first name of each choice, for each of its grids


@dataclass(frozen=True)
class Choice:
    """Layers that get one grid, or a table, and the grids that they may get."""

    names: tuple[str, ...]
    grids: list[Grid]
    sizes: list[int]  # in bits


def spend(damages: Sequence[dict[int, float]], sizes: Sequence[dict[int, int]], budget: int) -> list[int]:
    """A width for each unit, with the least damage that a price on size finds, and what is left spent greedily."""

    def at_price(price: float) -> list[int]:
        return [min(d, key=lambda bits: d[bits] + price * s[bits]) for d, s in zip(damages, sizes, strict=True)]

    def left(chosen: list[int]) -> int:
        return budget - sum(size[bits] for size, bits in zip(sizes, chosen, strict=True))

    low, high = -200.0, 200.0  # powers of two
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (low, middle) if left(at_price(2**middle)) >= 0 else (middle, high)
    chosen = at_price(2**high)
    while True:
        room = left(chosen)
        upgrades = [
            ((damage[now] - damage[bits]) / (size[bits] - size[now]), unit, bits)
            for unit, (damage, size, now) in enumerate(zip(damages, sizes, chosen, strict=True))
            for bits in damage
            if 0 < size[bits] - size[now] <= room
        ]
        if not upgrades:
            return chosen
        _, unit, chosen[unit] = max(upgrades)


def allocate(choices: Sequence[Choice], damages: Damages, budget: int | None, tables: bool) -> dict[str, Grid]:
    """Each layer's grid, within `budget` bits. A price on size may skip past a large table's best, so each is tried."""
    if budget is None:
        return {name: choice.grids[0] for choice in choices for name in choice.names}
    harm = [dict(enumerate(damages.get(choice.names[0], [0.0]))) for choice in choices]
    sizes = [dict(enumerate(choice.sizes)) for choice in choices]
    lump = max(range(len(choices)), key=lambda unit: max(choices[unit].sizes) - min(choices[unit].sizes))
    tries = [spend(harm, sizes, budget)]
    others = sum(min(choice.sizes) for choice in choices) - min(choices[lump].sizes)
    for index, size in sizes[lump].items() if tables and max(choices[lump].sizes) > _LUMP * budget else ():
        if others + size <= budget:
            tries.append(spend([*harm[:lump], {index: harm[lump][index]}, *harm[lump + 1 :]], sizes, budget))
    best = min(tries, key=lambda picks: sum(each[pick] for each, pick in zip(harm, picks, strict=True)))
    return {name: choice.grids[pick] for choice, pick in zip(choices, best, strict=True) for name in choice.names}


def quick(recipe: Recipe) -> Recipe:
    return replace(recipe, engine="gptq", rule="proxy-static", drift=0, refine=0)


def losses(
    solver: Solver, rows: Tensor, grids: Sequence[Grid], hessian: Tensor, cost: Tensor, means: Sequence[float] = ()
) -> list[float]:
    """What a real sweep of these rows loses on each grid, each row's loss counted at its `cost`.

    Codebooks are slow to search, so only the last of each width is swept: a bit less is four times the loss. Nor is a
    type that lies far from all the outputs' `means`, in bits a weight. It is priced from the nearest, and dearly.
    """

    @cache
    def swept(grid: Grid) -> float:
        error = rows - solver.solve(rows, grid).dequantize()
        return float((error @ hessian).mul_(error).sum(1) @ cost)

    bits = {grid: grid.stored_bits(*rows.shape) / rows.numel() for grid in grids}
    near = [grid for grid in grids if not grid.name or any(-_BELOW <= bits[grid] - mean <= _ABOVE for mean in means)]
    finest = {grid.levels.width: grid for grid in grids if isinstance(grid.levels, Codebook)}

    def loss(grid: Grid) -> float:
        if near and grid not in near:
            like = min(near, key=lambda other: abs(bits[other] - bits[grid]))
            return loss(like) * (_DEARLY if bits[grid] < bits[like] else 4) ** (bits[like] - bits[grid])
        like = finest[grid.levels.width] if isinstance(grid.levels, Codebook) else grid
        return swept(like) * 4 ** (bits[like] - bits[grid])

    return list(map(loss, grids))


def _of_stage(
    stage: list[Layer],
    statistics: Statistics,
    judge: Tensor,
    cost: Tensor,
    choices: Mapping[str, Choice],
    recipe: Recipe,
    means: Sequence[float],
) -> Iterator[tuple[Choice, list[float]]]:
    own: dict[tuple[str, ...], list[tuple[Layer, Tensor]]] = {}
    for layer, costs in zip(stage, cost.split([layer.rows for layer in stage]), strict=True):
        own.setdefault(choices[layer.name].names, []).append((layer, costs))
    typed = any(choices[layer.name].grids[0].name for layer in stage)
    solver = Solver(statistics.hessian, recipe, None, stage[0].name, typed)
    for names, members in own.items():
        weight, costs = torch.cat([layer.weight for layer, _ in members]), torch.cat([each for _, each in members])
        step = (
            max(1, len(weight) * len(own) // PRICED_ROWS) | 1
        )  # odd, so as not to keep meeting one place in each head
        energy, choice = weight.square().sum(1), choices[names[0]]
        share = float((energy @ costs) / (energy[::step] @ costs[::step]).clamp(min=1e-37))
        try:
            found = losses(solver, weight[::step], choice.grids, judge, costs[::step], means)
        except TightgridError as error:
            raise TightgridError(f"{' or '.join(layer.name for layer, _ in members)}: {error}") from error
        yield choice, [share * loss for loss in found]


def measure_damage(
    streams: Streams, recipe: Recipe, choices: Sequence[Choice], sensitivities: Sensitivities, means: Sequence[float]
) -> Damages:
    """The KL divergence to second order: each row's error in its layer's output, after a real sweep, times that
    output's mean squared gradient. `streams` run the float model, and may be thinned.
    """
    by_layer, damages = {name: choice for choice in choices for name in choice.names}, Damages()
    for block in track(streams.model.blocks, "Measuring damage"):
        with streams.through(block):
            for stage, statistics, judge in with_judges(block, streams, quick(recipe), sensitivities):
                if not statistics.tokens:  # an expert that none reached has a Hessian on no scale
                    continue
                cost = sensitivities[stage[0].name].rows
                for choice, found in _of_stage(stage, statistics, judge, cost, by_layer, quick(recipe), means):
                    before = damages.get(choice.names[0], [0.0] * len(found))
                    damages[choice.names[0]] = [sum(pair) for pair in zip(before, found, strict=True)]
    return damages
