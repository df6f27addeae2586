"""Which windows are run backwards, and which price the grids: the first of every so many."""

from typing import NamedTuple

from tightgrid.amounts import Budget
from tightgrid.recipe import Recipe

_MIN_PRICING_WINDOWS, _MIN_BACKWARD_WINDOWS, _MAX_WINDOW_STRIDE = 8, 16, 4


class Strides(NamedTuple):
    backward: int
    pricing: int


def strides_for(recipe: Recipe, windows: int, ranks: int) -> Strides:
    """One window in a few is enough to price the grids of a size or a type, and for the tables' Hessians.

    A backward pass costs as much as the sweep, and Fisher blocks from half of the windows lose no more.
    """
    pricing = max(1, min(windows // max(_MIN_PRICING_WINDOWS, ranks), _MAX_WINDOW_STRIDE))
    if isinstance(recipe.amount, Budget):
        pricing = 1
    if recipe.fisher:
        return Strides(2 if windows >= 2 * max(_MIN_BACKWARD_WINDOWS, ranks) else 1, pricing)
    return Strides(pricing, pricing)
