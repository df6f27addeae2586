"""Rounding to scalar levels, inside a kernel."""

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from tightgrid.grids.levels import Floats, Table, constant

INTEGERS, FLOATS = tl.constexpr(0), tl.constexpr(1)  # any larger kind is a table of that many entries


def ladder(levels: Any, like: Tensor) -> dict[str, Any]:
    """The levels as kernels take them: their kind, and a table's entries or else two ends and what lies between."""
    if isinstance(levels, Table):
        kind, numbers = len(levels.entries), levels.entries
    elif isinstance(levels, Floats):
        kind, numbers = FLOATS.value, (levels.low, levels.high, levels.normal, 0.5**levels.mantissa)
    else:
        kind, numbers = INTEGERS.value, (levels.low, levels.high, levels.shift)
    return {"numbers": constant(numbers, like.dtype, like.device), "KIND": kind}


@triton.jit
def _whole(x: tl.tensor) -> tl.tensor:
    """Halves go to the even side. An fp32 near 1.5·2²³ has no bits left for a fraction."""
    return (x + 12582912.0) - 12582912.0


@triton.jit
def _octave(x: tl.tensor) -> tl.tensor:
    """The bits of the power of two that its size lies above."""
    return x.to(tl.int32, bitcast=True) & 0x7F800000


@triton.jit
def nearest(steps: tl.tensor, numbers: tl.tensor, KIND: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """The level and its code."""
    if KIND == INTEGERS:
        level = _whole(tl.minimum(tl.maximum(steps, tl.load(numbers)), tl.load(numbers + 1)))
        code = level - tl.load(numbers + 2)
    elif KIND == FLOATS:
        size, normal, fineness = (
            tl.minimum(tl.abs(steps), tl.load(numbers + 1)),
            tl.load(numbers + 2),
            tl.load(numbers + 3),
        )
        octave = _octave(tl.maximum(size, normal))
        spacing = octave.to(tl.float32, bitcast=True) * fineness
        count, sign = _whole(tl.div_rn(size, spacing)), tl.where(steps < 0, -1.0, 1.0)
        level = sign * count * spacing
        code = sign * (count + _whole(((octave - _octave(normal)) >> 23).to(tl.float32) / fineness))
    else:
        level, code = tl.zeros_like(steps) + tl.load(numbers), tl.zeros_like(steps) - KIND // 2
        for k in tl.static_range(1, KIND):
            upper = tl.load(numbers + k)
            passed = steps > (tl.load(numbers + k - 1) + upper) * 0.5
            level, code = tl.where(passed, upper, level), code + passed.to(tl.float32)
    return level, code
