"""A budget in bits a weight, spread over the layers by the damage that each width does to each."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from tightgrid.errors import TightgridError
from tightgrid.model.float_model import FloatModel
from tightgrid.model.structure import Layer
from tightgrid.passes.sensitivity import Sensitivities
from tightgrid.passes.statistics import gather_statistics
from tightgrid.progress import track
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams
from tightgrid.solver.matrix import Solver

_ROWS = 192  # of each stage, on which its damage is measured


def _size(layers: Sequence[Layer], bits: int, recipe: Recipe) -> int:
    return sum(recipe.grid_at(bits).stored_bits(layer.rows, layer.columns) for layer in layers)


def check_budget(model: FloatModel, recipe: Recipe) -> None:
    least = _size(model.layers, 2, recipe) / sum(layer.rows * layer.columns for layer in model.layers)
    if least > recipe.bits:
        raise TightgridError(
            f"--bits {recipe.bits} is less than 2-bit codes and their scales take, {least:.4f} bits a weight. "
            "Raise it, or --group-size."
        )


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


def allocate(streams: Streams, recipe: Recipe, widths: Sequence[int], sensitivities: Sensitivities) -> dict[str, int]:
    """Each layer's width. Layers that share an input get one, as do a block's experts: servers fuse them.

    A width's damage is the KL divergence to second order: each row's error in the layer's output, after a real sweep,
    times that output's mean squared gradient. `streams` run the float model.
    """
    model, quick = streams.model, replace(recipe, engine="gptq", rule="proxy-static", drift=0, refine=0)
    top = min((bits for bits in widths if bits >= recipe.bits + 2), default=max(widths))
    bottom = max((bits for bits in widths if bits <= recipe.bits - 2), default=min(widths))
    tried = [bits for bits in widths if bottom <= bits <= top]
    units: dict[str, tuple[list[Layer], dict[int, float]]] = {}
    for block in track(model.blocks, "Measuring damage"):
        with streams.through(block):
            for stage, statistics in gather_statistics(block, streams, quick, sensitivities):
                weight, first = torch.cat([layer.weight for layer in stage]), stage[0]
                step = max(1, len(weight) // _ROWS) | 1  # odd, so as not to keep meeting one place in each head
                energy, cost = weight.square().sum(1), sensitivities[first.name].rows
                share = float((energy @ cost) / (energy[::step] @ cost[::step]).clamp(min=1e-37))
                solver = Solver(statistics.hessian, quick, None, first.name)
                layers, damage = units.setdefault(block.name if first.is_expert else first.name, ([], {}))
                layers += stage
                for bits in tried:
                    error = weight[::step] - solver.solve(weight[::step], recipe.grid_at(bits)).dequantize()
                    loss = float((error @ statistics.hessian).mul_(error).sum(1) @ cost[::step])
                    damage[bits] = damage.get(bits, 0) + share * loss
    sizes = [{bits: _size(layers, bits, recipe) for bits in tried} for layers, _ in units.values()]
    budget = int(recipe.bits * sum(layer.rows * layer.columns for layer in model.layers))
    chosen = spend([damage for _, damage in units.values()], sizes, budget)
    return {layer.name: bits for (layers, _), bits in zip(units.values(), chosen, strict=True) for layer in layers}
