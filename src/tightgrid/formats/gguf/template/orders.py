"""Telling the orders in which a converter puts rows from those that an edit of the model leaves.

A converter moves rows by reshaping and transposing, so its order is a strided view of the rows, or two such views
joined. Two rows that have changed places make neither.
"""

import math
from functools import cache

import numpy as np

_LEAST_JOINED = 8  # rows; a view that is joined to another holds whole heads


@cache
def _prime_factors(number: int) -> tuple[int, ...]:
    if number == 1:
        return ()
    least = next((factor for factor in range(2, math.isqrt(number) + 1) if number % factor == 0), number)
    return tuple(dict.fromkeys((least, *_prime_factors(number // least))))


def _repeated(order: np.ndarray, may_join: bool) -> np.ndarray | None:
    """Complete an order that is one shorter regular order, repeated with a constant shift forwards."""
    for count in _prime_factors(len(order)):
        parts = order.reshape(count, -1)
        steps = np.diff(parts, axis=0)
        steps = steps[~np.isnan(steps)]
        if len(steps) and steps[0] > 0 and (steps == steps[0]).all():
            shifts = steps[0] * np.arange(count)[:, None]
            if (first := regular_order(np.fmax.reduce(parts - shifts), may_join)) is not None:
                return (first + shifts).ravel()
    return None


def _joined(order: np.ndarray) -> np.ndarray | None:
    """Complete an order that is two regular orders, one after the other."""
    cuts = range(_LEAST_JOINED, len(order) - _LEAST_JOINED + 1, _LEAST_JOINED)
    for cut in sorted(cuts, key=lambda cut: -math.gcd(cut, len(order))):  # round fractions are the likeliest
        second = _repeated(order[cut:], may_join=False)
        first = None if second is None else _repeated(order[:cut], may_join=False)
        if first is not None and second is not None and first[0] < second[0]:
            return np.concatenate([first, second])
    return None


def regular_order(order: np.ndarray, may_join: bool = True) -> np.ndarray | None:
    """The row numbers `order` with the unknown ones, which are NaN, filled in. None if no converter would make it."""
    if len(order) == 1:
        return None if np.isnan(order[0]) else order
    found = _repeated(order, may_join)
    return _joined(order) if found is None and may_join else found
