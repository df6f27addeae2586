"""E(m, s) = 1 - 4s·Σ g((j+½)s) + 4s·Σ g((m+j+½)s), with g(x) = φ(x) - x(1 - Φ(x)), and what follows from it.

`m` is the largest code: any real number from 1 up. For a whole `m` the two series telescope to `m` terms. Where a
`Table` of levels is given in the place of `m`, levels.py does the work.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import brentq
from scipy.special import ndtr

from tightgrid.errors import TightgridError, unknown
from tightgrid.theory import levels
from tightgrid.theory.levels import Table

Floats = NDArray[np.float64]
Levels = float | Table  # a number is the largest code of an even grid
_REACH = 12.0  # the Gaussian tail beyond this is under 1e-32


def largest_code(bits: int) -> int:
    """The paper's M: the narrow grid at `bits` bits is -M..M."""
    if bits != int(bits) or not 2 <= bits <= 16:
        raise TightgridError(f"--bits must be a whole number from 2 to 16, not {bits}.")
    return (1 << (int(bits) - 1)) - 1


def _density(x: Floats) -> Floats:
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def _series(m: float, s: float, wrt: str) -> float:
    """The loss, or its derivative by `wrt`. Each term is s·g(ys) differentiated. Only the clipping depends on m."""
    if not (m >= 1 and 0 < s < math.inf):
        raise TightgridError(f"The loss is defined for m ≥ 1 and s > 0, not m = {m}, s = {s}.")

    def total(first: float, count: int) -> float:
        y = first + np.arange(count)
        x = y * s
        density, tail = _density(x), ndtr(-x)
        terms = {
            "": s * (density - x * tail),
            "s": density - 2 * x * tail,
            "ss": y * (x * density - 2 * tail),
            "m": -s * s * tail,
            "ms": s * (x * density - 2 * tail),
        }
        return 4 * float(terms[wrt].sum())

    endless = math.ceil(_REACH / s)
    if "m" in wrt:
        return total(m + 0.5, endless)
    inside = total(0.5, int(m)) if m == int(m) else total(0.5, endless) - total(m + 0.5, endless)
    return -inside if wrt else 1 - inside


def _evaluated(m: Any, s: ArrayLike, wrt: str) -> Any:
    if not isinstance(m, Table):
        return np.vectorize(_series, otypes=[float])(m, s, wrt)[()]
    if "m" in wrt:
        raise TightgridError("A table of levels has no m to differentiate by.")
    return np.vectorize(lambda scale: levels.loss(m, scale, wrt), otypes=[float])(s)[()]


def limiting_loss(m: Levels, s: ArrayLike) -> Any:
    """E∞(m, s), the limit in Theorem 1, by the series of Corollary 2. It is a float, or an array like `s`."""
    return _evaluated(m, s, "")


def loss_derivative(m: Levels, s: ArrayLike, wrt: str = "s") -> Any:
    """A partial derivative of the loss: `wrt` is "s", "ss", "m" or "ms"."""
    if wrt not in (choices := ("s", "ss", "m", "ms")):
        raise unknown("derivative", wrt, choices)
    return _evaluated(m, s, wrt)


@cache
def optimal_scale(m: Levels) -> float:
    """s* of Proposition 1, found as in Algorithm 1: the loss's one critical point, which lies above √2/(m+½)."""
    if isinstance(m, Table):
        return levels.best_scale(m)
    return float(brentq(lambda s: _series(m, s, "s"), math.sqrt(2) / (m + 0.5), 8 / (m + 0.5), xtol=1e-15))


def optimal_scale_slope(m: float) -> float:
    """ds*/dm, by part (iii) of Proposition 1."""
    s = optimal_scale(m)
    return -_series(m, s, "ms") / _series(m, s, "ss")


def curvature(m: Levels) -> float:
    """κ of Algorithm 1, s²·E_ss at s*. A relative error ε in the scale costs about κε²/2."""
    s = optimal_scale(m)
    return s * s * float(_evaluated(m, s, "ss"))
