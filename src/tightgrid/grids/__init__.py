"""The grids by name. Each is one line that combines levels with a way of storing scales and offsets.

No rule, engine or pass asks which grid it has. Importing this does not import torch, so --help can list the names.
"""

from collections.abc import Callable

from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.grid import Grid
from tightgrid.grids.levels import E2M1, E4M3, Integers, Table
from tightgrid.grids.scales import BF16, FP16, Brain, Byte, Half, Nested, ZeroPoint


def _unsigned(bits: int) -> Integers:
    return Integers(0, 2**bits - 1, shift=2 ** (bits - 1))


# The affine grid, as each format stores its offsets.
AFFINE: dict[str, Callable[[int, int], Grid]] = {
    "ZERO_POINT": lambda bits, group: Grid(_unsigned(bits), FP16, group, ZeroPoint(bits), "ZERO_POINT"),
    "OFFSET_F16": lambda bits, group: Grid(_unsigned(bits), FP16, group, Half(smallest=0), "OFFSET_F16"),
    "OFFSET_BF16": lambda bits, group: Grid(_unsigned(bits), BF16, group, Brain(smallest=0), "OFFSET_BF16"),
}
GRIDS: dict[str, Callable[[int, int], Grid]] = {
    "narrow": lambda bits, group: Grid(Integers(1 - 2 ** (bits - 1), 2 ** (bits - 1) - 1), FP16, group),
    "full": lambda bits, group: Grid(Integers(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1), FP16, group),
    "affine": AFFINE["ZERO_POINT"],
}

_IQ4 = Table("gguf.quants:IQ4_NL.kvalues")
_ODD = Nested(1, 31, stride=2)
# llama.cpp's tensor types, smallest first.
TYPES = {
    grid.name: grid
    for grid in (
        Grid(Codebook("gguf.quants:IQ2_XXS", 8, 8, even=True, gain=1 / 8), _ODD, 32, None, "IQ2_XXS"),
        Grid(Codebook("gguf.quants:IQ2_XS", 8, 9, even=True, gain=1 / 8), _ODD, 16, None, "IQ2_XS"),
        Grid(Codebook("gguf.quants:IQ2_S", 8, 10, even=False, gain=1 / 8), _ODD, 16, None, "IQ2_S"),
        Grid(Integers(0, 3), Nested(0, 15), 16, Nested(0, 15, least=0), "Q2_K"),
        Grid(Codebook("gguf.quants:IQ3_XXS", 4, 8, even=True, gain=1 / 4), _ODD, 32, None, "IQ3_XXS"),
        Grid(Codebook("gguf.quants:IQ3_S", 4, 9, even=False), _ODD, 32, None, "IQ3_S"),
        Grid(Integers(-4, 3), Nested(-32, 31), 16, None, "Q3_K"),
        Grid(_IQ4, Nested(-32, 31), 32, None, "IQ4_XS"),
        Grid(Integers(0, 15), Nested(0, 63), 32, Nested(0, 63, least=0), "Q4_K"),
        Grid(_IQ4, FP16, 32, None, "IQ4_NL"),
        Grid(Integers(-8, 7), FP16, 32, None, "Q4_0"),
        Grid(Integers(0, 15), FP16, 32, Half(smallest=0), "Q4_1"),
        Grid(Integers(0, 31), Nested(0, 63), 32, Nested(0, 63, least=0), "Q5_K"),
        Grid(Integers(-16, 15), FP16, 32, None, "Q5_0"),
        Grid(Integers(0, 31), FP16, 32, Half(smallest=0), "Q5_1"),
        Grid(Integers(-32, 31), Nested(-128, 127), 16, None, "Q6_K"),
        Grid(Integers(-127, 127), FP16, 32, None, "Q8_0"),  # llama.cpp itself never writes -128
    )
}
# Those that GPUs multiply. vLLM's Marlin kernel reads a subnormal E4M3 scale as zero.
FLOAT_TYPES = {
    grid.name: grid
    for grid in (
        Grid(E2M1, Byte("E8M0", 0, bias=127, least=67, most=187), 32, None, "MXFP4"),
        Grid(E2M1, Byte("E4M3", 3, bias=7, least=8, most=126, has_unit=True), 16, None, "NVFP4"),
        Grid(E4M3, BF16, -1, None, "FP8"),
        Grid(E4M3, BF16, 128, None, "FP8_BLOCK", rows=128),
    )
}
FOR_INPUTS = ("NVFP4", "FP8", "FP8_BLOCK")  # to which a server can round a layer's inputs too
ALL_TYPES = TYPES | FLOAT_TYPES
_FOR_BITS = {2: "Q2_K", 3: "Q3_K", 4: "Q4_K", 5: "Q5_K", 6: "Q6_K", 7: "Q8_0", 8: "Q8_0"}
_IN_SHORT_BLOCKS = {2: "IQ4_NL", 3: "IQ4_NL", 4: "IQ4_NL", 5: "Q5_0", 6: "Q8_0"}
_OUTDONE = ("Q4_0", "Q4_1")  # by a type of the same rows that is smaller, or nearly as good and much smaller


def types_worth_trying(columns: int) -> list[Grid]:
    """For rows of this length, smallest first. At one size a long span loses less than a short one."""
    fit = [grid for grid in TYPES.values() if columns % grid.span == 0 and grid.name not in _OUTDONE]
    longest = max((grid.span for grid in fit), default=0)
    return [grid for grid in fit if grid.span == longest or grid.bits == 8]


def type_for_bits(bits: int) -> Grid:
    return TYPES[_FOR_BITS[bits]]


def fitting(grid: Grid, columns: int) -> Grid:
    """The type itself or, for rows that its span does not divide, the best of the nearest size with a short one."""
    return grid if columns % grid.span == 0 else TYPES[_IN_SHORT_BLOCKS.get(grid.bits, grid.name)]


def grid_named(name: str, bits: int, group: int = -1) -> Grid:
    return GRIDS[name](bits, group)
