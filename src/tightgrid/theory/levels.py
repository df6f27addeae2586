"""The error of rounding a standard Gaussian to s times any table of levels, which need not be even or symmetric."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq
from scipy.special import ndtr

from tightgrid.errors import TightgridError, unknown
from tightgrid.grids import ALL_TYPES
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.levels import Integers

_ENDS, _POINTS = (0.05, 12.0), 600  # the search puts the outermost level in this range, in standard deviations


class Table(tuple[float, ...]):
    """Levels, in rising order. They need a type of their own, since a plain sequence as `m` means several grids."""

    def __new__(cls, levels: ArrayLike) -> "Table":
        table = np.unique(np.asarray(levels, np.float64))
        if len(table) < 2 or not np.isfinite(table).all():
            raise TightgridError("A table needs two or more different levels, all finite.")
        return super().__new__(cls, table.tolist())


def type_levels(name: str) -> Table:
    """The levels of a tensor type, such as IQ4_NL or NVFP4. Those of a type with an offset are centred."""
    if name.upper() not in ALL_TYPES:
        raise unknown("--type", name, ALL_TYPES)
    levels: Any = (grid := ALL_TYPES[name.upper()]).levels
    if isinstance(levels, Codebook):
        raise TightgridError(f"{grid.name} rounds vectors of weights, and the theory is of single ones.")
    entries = range(levels.low, levels.high + 1) if isinstance(levels, Integers) else levels.entries
    return Table(np.subtract(entries, 0 if grid.offset is None else (grid.low + grid.high) / 2))


def loss(table: Table, s: float, wrt: str) -> float:
    """E = 1 - 2s·Σ l·∫xφ + s²·Σ l²·∫φ over each level's cell, or a derivative. Moving edges enter only E_ss."""
    if not 0 < s < math.inf:
        raise TightgridError(f"The loss is defined for s > 0, not s = {s}.")
    levels = np.array(table)
    edges, gaps = (levels[1:] + levels[:-1]) / 2, np.diff(levels)
    density = np.exp(-((s * edges) ** 2) / 2) / math.sqrt(2 * math.pi)
    # Summed by edges, outwards from the level nearest zero, so that far cells are not lost to rounding.
    first, second = gaps @ density, np.square(levels).min() + (2 * gaps * np.abs(edges)) @ ndtr(-s * np.abs(edges))
    forms = {
        "": 1 - 2 * s * first + s * s * second,
        "s": 2 * (s * second - first),
        "ss": 2 * (second - s * (gaps * edges**2) @ density),
    }
    return float(forms[wrt])


def best_scale(table: Table) -> float:
    """The scale of the lowest minimum. A float type's levels repeat in each octave, so its loss has several."""
    scales = np.geomspace(*_ENDS, _POINTS) / max(map(abs, table))
    slopes = np.array([loss(table, s, "s") for s in scales])
    turns = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
    if not len(turns):
        raise TightgridError("These levels have no best scale: they should lie on both sides of zero.")
    minima = (brentq(lambda s: loss(table, s, "s"), scales[at], scales[at + 1], xtol=1e-15) for at in turns)
    return float(min(minima, key=lambda s: loss(table, s, "")))
