"""The grids by name. A grid combines levels with a way of storing scales, and perhaps offsets.

Importing this does not import torch, so --help can list the names.
"""

from collections.abc import Callable

from tightgrid.grids.block_types import BLOCK_TYPES, MXFP4, Q2_0
from tightgrid.grids.grid import Grid
from tightgrid.grids.levels import E2M1, E4M3, Integers
from tightgrid.grids.scales import BF16, FP16, BFloat, Byte, Half, ZeroPoint


def _unsigned(bits: int) -> Integers:
    return Integers(0, 2**bits - 1, shift=2 ** (bits - 1))


# The affine grid, as each format stores its offsets.
AFFINE: dict[str, Callable[[int, int], Grid]] = {
    "ZERO_POINT": lambda bits, group: Grid(_unsigned(bits), FP16, group, ZeroPoint(bits), "ZERO_POINT"),
    "OFFSET_F16": lambda bits, group: Grid(_unsigned(bits), FP16, group, Half(smallest=0), "OFFSET_F16"),
    "OFFSET_BF16": lambda bits, group: Grid(_unsigned(bits), BF16, group, BFloat(smallest=0), "OFFSET_BF16"),
}
GRIDS: dict[str, Callable[[int, int], Grid]] = {
    "narrow": lambda bits, group: Grid(Integers(1 - 2 ** (bits - 1), 2 ** (bits - 1) - 1), FP16, group),
    "full": lambda bits, group: Grid(Integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1), FP16, group),
    "affine": AFFINE["ZERO_POINT"],
}

# llama.cpp's tensor types, smallest first.
TYPES = {name: block_type.grid for name, block_type in BLOCK_TYPES.items() if block_type.is_offered}
# The small floats that GPUs multiply. vLLM's Marlin kernel reads a subnormal E4M3 scale as zero, so NVFP4 has none.
FLOAT_TYPES = {
    grid.name: grid
    for grid in (
        MXFP4.grid,
        Grid(E2M1, Byte("E4M3", mantissa=3, bias=7, least=8, most=126, has_unit=True), 16, name="NVFP4"),
        Grid(E4M3, BF16, -1, name="FP8"),
        Grid(E4M3, BF16, 128, name="FP8_BLOCK", rows=128),
    )
}
FOR_INPUTS = ("NVFP4", "FP8", "FP8_BLOCK")  # A server can round a layer's inputs to these too.
LAST_RESORT = Q2_0.grid  # The one type under 4 bits for rows that 256 does not divide.
ALL_TYPES = TYPES | FLOAT_TYPES | {LAST_RESORT.name: LAST_RESORT}
GGUF_TYPES = (*TYPES, LAST_RESORT.name, MXFP4.grid.name)
# It stands among the grids of a layer that may stay float. Nothing is rounded to it, and it sorts after all others.
UNQUANTIZED = Grid(Integers(-(2**31), 2**31 - 1), FP16, name="float")
_FOR_BITS = {2: "Q2_K", 3: "Q3_K", 4: "Q4_K", 5: "Q5_K", 6: "Q6_K", 7: "Q8_0", 8: "Q8_0"}
_IN_SHORT_BLOCKS = {2: "IQ4_NL", 3: "IQ4_NL", 4: "IQ4_NL", 5: "Q5_0", 6: "Q8_0"}
_OUTDONE = ("Q4_0", "Q4_1")  # Another type fits the same rows, and is better or much smaller.


def types_worth_trying(columns: int, last_resort: bool = False) -> list[Grid]:
    """The types to choose among for rows of this length, smallest first. At one size, longer blocks lose less."""
    fit = [grid for grid in TYPES.values() if columns % grid.span == 0 and grid.name not in _OUTDONE]
    longest = max((grid.span for grid in fit), default=0)
    smallest = [LAST_RESORT] if last_resort and columns % 256 and columns % LAST_RESORT.span == 0 else []
    return smallest + [grid for grid in fit if grid.span == longest or grid.bits == 8]


def type_for_bits(bits: int) -> Grid:
    return TYPES[_FOR_BITS[bits]]


def fitting(grid: Grid, columns: int) -> Grid:
    """The type itself or, if its blocks do not divide such rows, the best type of about its size with short blocks."""
    return grid if columns % grid.span == 0 else TYPES[_IN_SHORT_BLOCKS.get(grid.bits, grid.name)]


def grid_named(name: str, bits: int, group: int = -1) -> Grid:
    return GRIDS[name](bits, group)
