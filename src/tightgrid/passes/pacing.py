"""Spending a size within limits on time too: a knapsack with several capacities, by a linear program and exchanges."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

LEEWAY = 0.03  # A result may take this much longer than the file that sets its pace, if it earns the time:
_EARNING = 3  # each per cent of it must take so many per cent off the damage.
_BEYOND_LEEWAY = 100  # One per cent more than that counts as much as doubling the damage.
_EXCHANGED = 256  # the number of options among which exchanges are sought


@dataclass(frozen=True, eq=False)
class Pace:
    """What each grid of each choice takes, as a share of another file's time."""

    shares: list[np.ndarray]  # for each choice, [grids, measures of time]
    bits: int  # the budget at that file's size. A larger budget may take longer in proportion

    def taken(self, picks: Sequence[int]) -> np.ndarray:
        return np.sum([shares[pick] for shares, pick in zip(self.shares, picks, strict=True)], 0)


class _Mixture(NamedTuple):
    """The answer of the linear program, in which a unit may be split among several options."""

    parts: np.ndarray  # by option
    overruns: np.ndarray  # by measure of time
    reduced_costs: np.ndarray  # by option: what the answer would lose by taking it


class _Options:
    """The options of all units in one row, unit after unit."""

    def __init__(self, damages: Sequence[dict[int, float]], sizes: Sequence[dict[int, int]], pace: Pace) -> None:
        pairs = [(unit, grid) for unit, damage in enumerate(damages) for grid in damage]
        self.units, self.grids = np.array(pairs).T
        self.damages = np.array([damages[unit][grid] for unit, grid in pairs])
        self.sizes = np.array([sizes[unit][grid] for unit, grid in pairs])
        self.times = np.array([pace.shares[unit][grid] for unit, grid in pairs])

    def relaxed(self, costs: np.ndarray, budget: int, due: np.ndarray, leeway: float | None) -> _Mixture | None:
        """The cheapest mixture whose times are within `leeway` of those `due`, or None if there is none."""
        from scipy.optimize import linprog
        from scipy.sparse import csr_array

        count, units, measures = len(costs), self.units[-1] + 1, len(due)  # each measure's overrun is a variable too
        capacities = np.block([[self.sizes / budget, np.zeros(measures)], [(self.times / due).T, -np.eye(measures)]])
        found = linprog(
            np.append(costs, [_EARNING] * measures),
            A_ub=capacities,
            b_ub=np.ones(len(capacities)),
            A_eq=csr_array((np.ones(count), (self.units, np.arange(count))), shape=(units, count + measures)),
            b_eq=np.ones(units),
            bounds=[(0, None)] * count + [(0, leeway)] * measures,
        )
        return _Mixture(found.x[:count], found.x[count:], found.lower.marginals[:count]) if found.success else None

    def rounded(self, mixture: _Mixture) -> np.ndarray:
        """Each unit's smallest option among those that the mixture uses. At most a few units have more than one."""
        order = np.lexsort((self.sizes, mixture.parts < 1e-6, self.units))
        return order[np.unique(self.units[order], return_index=True)[1]]

    def exchanged(self, picks: np.ndarray, ranked: np.ndarray, budget: int, due: np.ndarray) -> np.ndarray:
        """Change the one or two units that help most, for as long as any do. Damages must be about 1 in all.

        `ranked` are all the options, the most promising first.
        """
        while True:
            candidates = ranked[~np.isin(ranked, picks)][:_EXCHANGED]
            new = np.append(picks[0], candidates)  # the first changes nothing, so that a pair may be a single change
            units = self.units[new]

            def after_each_pair(values: np.ndarray, new: np.ndarray = new, units: np.ndarray = units) -> np.ndarray:
                change = values[new] - values[picks[units]]
                return values[picks].sum(0) + change[:, None] + change[None]

            costs = _cost(after_each_pair(self.damages), after_each_pair(self.times), due)
            clashes = units[:, None] == units
            clashes[0], clashes[:, 0] = False, False
            costs[clashes | (after_each_pair(self.sizes) > budget)] = np.inf
            pair = np.unravel_index(costs.argmin(), costs.shape)
            if not costs[pair] < costs[0, 0] - 1e-9:
                return picks
            for index in sorted(pair):
                picks[units[index]] = new[index]


def _cost(damage: np.ndarray, times: np.ndarray, due: np.ndarray) -> np.ndarray:
    overruns = np.maximum(times / due - 1, 0)
    return damage + (_EARNING * overruns + _BEYOND_LEEWAY * np.maximum(overruns - LEEWAY, 0)).sum(-1)


def spend_at_pace(
    problems: Sequence[Sequence[dict[int, float]]],
    sizes: Sequence[dict[int, int]],
    budget: int,
    pace: Pace,
    unpaced: list[int],
) -> list[int]:
    """The picks of least damage within the size and the times. `unpaced` are the best within the size alone.

    The first of the `problems` has the damage of all options, and the others leave some out. Where even the fastest
    picks are too slow, as they may be with --among, their times are what is due.
    """
    due = np.full(pace.shares[0].shape[1], max(1, budget / max(pace.bits, 1)))
    if (pace.taken(unpaced) <= due).all():
        return unpaced

    def damage_of(picks: Sequence[int]) -> float:
        return sum(damage[pick] for damage, pick in zip(problems[0], picks, strict=True))

    options, tries, unit = _Options(problems[0], sizes, pace), [unpaced], max(damage_of(unpaced), 1e-30)
    if fastest := options.relaxed(np.zeros_like(options.damages), budget, due, None):
        due = due * (1 + fastest.overruns)
    if best := options.relaxed(np.minimum(options.damages / unit, 1e9), budget, due, LEEWAY):
        unit = max(unit, options.damages @ best.parts)
    for damages in problems:
        options = _Options(damages, sizes, pace)
        options.damages = np.minimum(options.damages / unit, 1e9)
        if found := options.relaxed(options.damages, budget, due, LEEWAY):
            ranked = np.argsort(found.reduced_costs, kind="stable")
            picks = options.exchanged(options.rounded(found), ranked, budget, due)
            if options.sizes[picks].sum() <= budget:
                tries.append(options.grids[picks].tolist())
    return min(tries, key=lambda picks: float(_cost(np.array(damage_of(picks) / unit), pace.taken(picks), due)))
