"""Rounding to scalar levels, inside a kernel."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from tightgrid.grids.levels import Floats, Table, constant

INTEGERS, FLOATS = tl.constexpr(0), tl.constexpr(1)  # any larger kind is a table of that many entries


def level_arguments(levels: Any, like: Tensor) -> dict[str, Any]:
    """The arguments that describe levels to a kernel.

    `numbers` holds a table's entries. For other levels it holds the lowest and the highest, followed by the shift of
    integers, or by the smallest normal number of floats and their relative spacing.
    """
    if isinstance(levels, Table):
        kind, numbers = len(levels.entries), levels.entries
    elif isinstance(levels, Floats):
        kind, numbers = FLOATS.value, (levels.low, levels.high, levels.normal, 0.5**levels.mantissa)
    else:
        kind, numbers = INTEGERS.value, (levels.low, levels.high, levels.shift)
    return {"numbers": constant(numbers, like.dtype, like.device), "KIND": kind}


@triton.jit
def nearest_integer(x: tl.tensor) -> tl.tensor:
    """Round to the nearest integer, ties to even: an fp32 near 1.5·2²³ has no bits left for a fraction."""
    return (x + 12582912.0) - 12582912.0


@triton.jit
def _exponent_bits(x: tl.tensor) -> tl.tensor:
    """The bits of the largest power of two that is at most |x|."""
    return x.to(tl.int32, bitcast=True) & 0x7F800000


@triton.jit
def nearest(steps: tl.tensor, numbers: tl.tensor, KIND: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The nearest level to `steps`, which is a weight divided by its scale, and that level's code."""
    if KIND == INTEGERS:
        level = nearest_integer(tl.minimum(tl.maximum(steps, tl.load(numbers)), tl.load(numbers + 1)))
        code = level - tl.load(numbers + 2)
    elif KIND == FLOATS:
        size = tl.minimum(tl.abs(steps), tl.load(numbers + 1))
        normal, relative_spacing = tl.load(numbers + 2), tl.load(numbers + 3)
        exponent = _exponent_bits(tl.maximum(size, normal))
        spacing = exponent.to(tl.float32, bitcast=True) * relative_spacing
        count, sign = nearest_integer(tl.div_rn(size, spacing)), tl.where(steps < 0, -1.0, 1.0)
        level = sign * count * spacing
        code = sign * (
            count + nearest_integer(((exponent - _exponent_bits(normal)) >> 23).to(tl.float32) / relative_spacing)
        )
    else:
        level, code = tl.zeros_like(steps) + tl.load(numbers), tl.zeros_like(steps) - KIND // 2
        for k in tl.static_range(1, KIND):
            upper = tl.load(numbers + k)
            passed = steps > (tl.load(numbers + k - 1) + upper) * 0.5
            level, code = tl.where(passed, upper, level), code + passed.to(tl.float32)
    return level, code
