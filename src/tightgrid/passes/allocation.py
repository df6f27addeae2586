"""A budget, spread over the layers and tables by the damage that each grid does to each."""

from collections.abc import Sequence
from dataclasses import dataclass

from tightgrid.grids import UNQUANTIZED, Grid
from tightgrid.passes.pacing import Pace, spend_at_pace

_LARGE_TABLE = 0.02  # of the budget

Damages = dict[str, list[float]]  # by the first name of each choice, for each of its grids


@dataclass(frozen=True)
class Choice:
    """Layers that get one grid, or a table, and the grids that they may get."""

    names: tuple[str, ...]
    grids: list[Grid]
    sizes: list[int]  # in bits
    columns: int  # of the first of them
    is_table: bool
    priced: tuple[str, ...]  # the names that have a price. That of a stack of experts is under its first layer


def spend(damages: Sequence[dict[int, float]], sizes: Sequence[dict[int, int]], budget: int) -> list[int]:
    """Pick an option for each unit. A price on size is bisected until the picks fit, and the rest is spent greedily."""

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


def allocate(
    choices: Sequence[Choice], damages: Damages, budget: int | None, has_tables: bool, pace: Pace | None = None
) -> dict[str, Grid]:
    """Each layer's grid, within `budget` bits and the times of the `pace`.

    A large table's sizes lie so far apart that a price on size may skip its best one. So each grid is tried for the
    choice with the widest range of sizes, and the rest of the budget is spent around it.
    """
    if budget is None:
        return {name: choice.grids[0] for choice in choices for name in choice.names}
    damage = [dict(enumerate(damages[choice.names[0]])) for choice in choices]
    sizes, problems = [dict(enumerate(choice.sizes)) for choice in choices], [damage]
    widest = max(range(len(choices)), key=lambda unit: max(choices[unit].sizes) - min(choices[unit].sizes))
    if has_tables and max(choices[widest].sizes) > _LARGE_TABLE * budget:
        least_of_others = sum(min(choice.sizes) for choice in choices) - min(choices[widest].sizes)
        for index, size in sizes[widest].items():
            if least_of_others + size <= budget:
                problems.append([*damage[:widest], {index: damage[widest][index]}, *damage[widest + 1 :]])
    tries = (spend(problem, sizes, budget) for problem in problems)
    best = min(tries, key=lambda picks: sum(each[pick] for each, pick in zip(damage, picks, strict=True)))
    if pace is not None:
        best = spend_at_pace(problems, sizes, budget, pace, best)
    layers = [unit for unit, choice in enumerate(choices) if not choice.is_table]
    if all(choices[unit].grids[best[unit]] == UNQUANTIZED for unit in layers):  # no reader takes a result with none
        _, unit, best[unit] = min(
            (loss, unit, index) for unit in layers for index, loss in damage[unit].items() if index != best[unit]
        )
    return {name: choice.grids[pick] for choice, pick in zip(choices, best, strict=True) for name in choice.names}
