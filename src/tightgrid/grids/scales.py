"""How a scale or an offset is stored.

A scale is always used as it will be stored, so rules search among these values alone.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

from tightgrid.grids.levels import constant

if TYPE_CHECKING:
    from torch import Tensor


class ScaleFormat(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def bits(self) -> int: ...

    @property
    def largest(self) -> float: ...

    def nearest(self, scales: Tensor) -> Tensor:
        """The nearest that can be stored, no scale zero, in the dtype given."""

    def stored(self, scales: Tensor) -> Tensor:
        """Such scales, in the narrowest dtype that holds them."""


@dataclass(frozen=True)
class Half:
    smallest: float = 2.0**-24
    name = "fp16"
    bits = 16
    largest = 65504.0

    def nearest(self, scales: Tensor) -> Tensor:
        return scales.abs().clamp_(self.smallest, self.largest).half().to(scales.dtype).copysign_(scales)

    def stored(self, scales: Tensor) -> Tensor:
        return scales.half()


@dataclass(frozen=True)
class Brain:
    smallest: float = 2.0**-60  # its square is still an fp32. An offset's is 0, and only an offset keeps its sign
    name = "bf16"
    bits = 16
    largest = 2.0**60

    def nearest(self, scales: Tensor) -> Tensor:
        sizes = scales.abs().clamp_(self.smallest, self.largest).bfloat16().to(scales.dtype)
        return sizes if self.smallest else sizes.copysign_(scales)

    def stored(self, scales: Tensor) -> Tensor:
        return scales.bfloat16()


@dataclass(frozen=True)
class HalfWithinBrain(Half):
    """Those fp16 values that are bf16 values too, so that a server's cast to bf16 changes none."""

    largest = 65280.0

    def nearest(self, scales: Tensor) -> Tensor:
        return super().nearest(scales).bfloat16().to(scales.dtype)


FP16, BF16, FP16_AND_BF16 = Half(), Brain(), HalfWithinBrain()


@dataclass(frozen=True)
class ZeroPoint:
    """An offset of a whole number of its group's steps, so that one code stands for zero."""

    bits: int
    name = FP16.name
    largest = FP16.largest

    def nearest(self, scales: Tensor) -> Tensor:
        """Until its scale is known, any can be stored."""
        return scales

    def points(self, offsets: Tensor, scales: Tensor) -> Tensor:
        """The levels that come nearest to standing for zero."""
        return (-offsets / scales).round_().clamp_(0, 2**self.bits - 1)

    def stored(self, scales: Tensor) -> Tensor:
        return scales.float()


@dataclass(frozen=True)
class Byte:
    """A positive, normal float of one byte. With `has_unit` it multiplies a number that the whole tensor shares."""

    name: str
    mantissa: int  # bits
    bias: int
    least: int  # byte
    most: int
    has_unit: bool = False
    unit: Tensor | None = field(default=None, compare=False)  # [1], once it is chosen
    bits = 8

    @cached_property
    def entries(self) -> tuple[float, ...]:
        count = 2**self.mantissa
        return tuple(math.ldexp(1 + byte % count / count, byte // count - self.bias) for byte in range(self.most + 1))

    @property
    def largest(self) -> float:
        return BF16.largest if self.has_unit else self.entries[-1]

    def reaching(self, scale: Tensor) -> Byte:
        """With the smallest unit that can store `scale`.

        Each octave has the same scales, so a unit that is no power of two would offer no better ones. With this one
        every weight is exact in bf16.
        """
        unit = (scale.float() / self.entries[-1]).clamp(min=BF16.smallest).log2().ceil().exp2()
        return replace(self, unit=unit.reshape(1))

    def places(self, scales: Tensor) -> Tensor:
        """Where each lies among the bytes, as a real number."""
        sizes = (scales if self.unit is None else scales / self.unit).abs()
        octaves = sizes.clamp_(self.entries[self.least], self.entries[-1]).log2().floor_()
        return sizes.div_(octaves.exp2()).add_(octaves + (self.bias - 1)).mul_(2**self.mantissa)

    def at(self, places: Tensor) -> Tensor:
        """The scales of these bytes, which are floats."""
        scales = constant(self.entries, places.dtype, places.device)[places.clamp(self.least, self.most).int()]
        return scales if self.unit is None else scales.mul_(self.unit)

    def nearest(self, scales: Tensor) -> Tensor:
        return self.at(self.places(scales).round_())

    def stored(self, scales: Tensor) -> Tensor:
        return scales.float()


@dataclass(frozen=True)
class Nested:
    """A small integer times a unit, which `span` adjacent columns share."""

    low: int
    high: int
    least: int = 1  # in size. An offset's is 0
    under: Half = FP16
    span: int = 256
    stride: int = 1  # between the integers
    unit: Tensor | None = field(default=None, compare=False)  # [rows]; until it is chosen, any value can be stored

    @property
    def name(self) -> str:
        return self.under.name

    @property
    def bits(self) -> int:
        return ((self.high - self.low) // self.stride).bit_length()

    @property
    def largest(self) -> float:
        return self.under.largest * self.high

    @property
    def stored_range(self) -> tuple[int, int]:
        return self.low // self.stride, self.high // self.stride

    def _multiples(self, steps: Tensor) -> Tensor:
        if self.stride == 1:
            return steps.round_().clamp_(self.low, self.high)
        return (
            steps.sub_(self.low).div_(self.stride).round_().mul_(self.stride).add_(self.low).clamp_(self.low, self.high)
        )

    def nearest(self, scales: Tensor) -> Tensor:
        if self.unit is None:
            return scales
        unit = self.unit.view(-1, *[1] * (scales.ndim - 1))
        multiples = self._multiples(scales / unit)
        return (multiples.masked_fill_(multiples == 0, 1) if self.least else multiples).mul_(unit)

    def stored(self, scales: Tensor) -> Tensor:
        return scales.float()

    def units_for(self, spans: Tensor) -> Tensor:
        """spans [..., groups in a span]: the unit at which the largest of each takes the furthest integer."""
        peak = spans.gather(-1, spans.abs().argmax(-1, keepdim=True))[..., 0]
        return self.under.nearest(peak / (min(self.low, 0) or self.high))

    def split(self, spans: Tensor) -> tuple[Tensor, Tensor]:
        """Stored values [n, groups in a span], as units [n] and integers of which they are the exact products."""
        peak = spans.gather(1, spans.abs().argmax(1, keepdim=True))[:, 0]
        units, left = peak.clone(), peak.new_ones(len(peak)).nonzero()[:, 0]
        for multiple in sorted(
            {*range(self.low, self.high + 1, self.stride)} - {0}, key=lambda each: (-abs(each), each)
        ):
            unit, values = self.under.nearest(peak[left] / multiple), spans[left]
            units[left] = unit
            found = self._multiples(values / unit[:, None]).mul_(unit[:, None])
            if not len(left := left[(found != values).any(1)]):
                return units, (spans / units[:, None]).round_()
        raise ValueError("these values share no unit")
