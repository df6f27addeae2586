"""The grids by name. Each is one line that combines levels with a way of storing scales.

No rule, engine or pass asks which grid it has. Importing this does not import torch, so --help can list the names.
"""

from collections.abc import Callable

from tightgrid.grids.grid import Grid
from tightgrid.grids.levels import Integers
from tightgrid.grids.scales import FP16

GRIDS: dict[str, Callable[[int, int], Grid]] = {
    "narrow": lambda bits, group: Grid(Integers(1 - 2 ** (bits - 1), 2 ** (bits - 1) - 1), FP16, group),
    "full": lambda bits, group: Grid(Integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1), FP16, group),
}


def grid_named(name: str, bits: int, group: int = -1) -> Grid:
    return GRIDS[name](bits, group)
