"""From the sweeps that were measured to the damage of every grid that a choice may get."""

from collections.abc import Iterable, Sequence

from tightgrid.grids import FLOAT_TYPES, UNQUANTIZED, Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.passes.allocation import Choice

_BITS_BELOW, _BITS_ABOVE = 1.75, 2.25  # an output's mean: types further off are priced without a sweep
_EXTRAPOLATION_PENALTY = 5  # times the loss for each bit less, where theory says 4

Prices = dict[str, dict[str, float]]  # the damage that a real sweep showed, by layer or table and then by `label_of`
Sweeps = dict[str, list[Grid]]  # the grids to sweep, by layer or table


def label_of(grid: Grid) -> str:
    """A name for the grid that means the same in every release."""
    offset = f" and {grid.offset.name} offsets" if grid.offset else ""
    return grid.name or f"{grid.low:g} to {grid.high:g} in groups of {grid.group} with {grid.scale.name} scales{offset}"


def stand_ins(grids: Sequence[Grid], columns: int, means: Sequence[float] = ()) -> list[tuple[Grid, float]]:
    """For each grid, the grid that is swept in its place, and the factor from that one's damage to its own.

    Codebooks are slow to search, so only the last of each width is swept: a bit less is four times the loss. Nor is a
    type swept that lies far from all the `means`, in bits a weight: it is extrapolated from the nearest. Small floats
    gain much less from a bit than integers do, so they are always swept.
    """
    bits = {grid: grid.stored_bits(1, columns) / columns for grid in grids}
    near = [
        grid
        for grid in grids
        if grid.name in ("", *FLOAT_TYPES) or any(-_BITS_BELOW <= bits[grid] - mean <= _BITS_ABOVE for mean in means)
    ]
    finest = {grid.levels.width: grid for grid in grids if isinstance(grid.levels, Codebook)}

    def stand_in(grid: Grid) -> tuple[Grid, float]:
        nearest = grid if grid in near or not near else min(near, key=lambda other: abs(bits[other] - bits[grid]))
        swept = finest[nearest.levels.width] if isinstance(nearest.levels, Codebook) else nearest
        per_bit = _EXTRAPOLATION_PENALTY if bits[grid] < bits[nearest] else 4
        return swept, 4 ** (bits[swept] - bits[nearest]) * per_bit ** (bits[nearest] - bits[grid])

    return list(map(stand_in, grids))


def _stand_ins(choice: Choice, means: Sequence[float]) -> dict[Grid, tuple[Grid, float]]:
    """A table may be wanted at any width, whatever the layers get, so none of its types is too far off."""
    grids = [grid for grid in choice.grids if grid != UNQUANTIZED]
    return dict(zip(grids, stand_ins(grids, choice.columns, () if choice.is_table else means), strict=True))


def sweeps_for(choices: Iterable[Choice], means: Sequence[float]) -> Sweeps:
    """What must be swept to price the choices. Without `means`, that serves a budget of any size."""
    sweeps = Sweeps()
    for choice in choices:
        sweeps |= dict.fromkeys(choice.priced, [grid for grid, _ in _stand_ins(choice, means).values()])
    return sweeps


def lacking(wanted: Iterable[Sweeps], prices: Prices) -> Sweeps:
    """Those of the sweeps that have no price yet, each once."""
    found: dict[str, dict[str, Grid]] = {}
    for sweeps in wanted:
        for name, grids in sweeps.items():
            if new := {label_of(grid): grid for grid in grids if label_of(grid) not in prices.get(name, ())}:
                found.setdefault(name, {}).update(new)
    return {name: list(grids.values()) for name, grids in found.items()}


def damages_of(choice: Choice, means: Sequence[float], prices: Prices) -> list[float]:
    """The damage of each of the choice's grids. It reads no price but those of `sweeps_for` the same `means`."""
    damages = {
        grid: factor * sum(prices[name][label_of(swept)] for name in choice.priced)
        for grid, (swept, factor) in _stand_ins(choice, means).items()
    }
    return [0.0 if grid == UNQUANTIZED else damages[grid] for grid in choice.grids]
