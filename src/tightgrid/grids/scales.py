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

_TRIED_ON_A_CPU, _TRIED_ON_A_GPU = 2**14, 2**20  # pairs of a span and a unit, in one step of `Nested.split`


class ScaleFormat(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def bits(self) -> int: ...

    @property
    def largest(self) -> float: ...

    def nearest(self, scales: Tensor) -> Tensor:
        """The nearest values that can be stored, in the same dtype. A scale never becomes zero."""

    def stored(self, scales: Tensor) -> Tensor:
        """Results of `nearest`, in the narrowest dtype that holds them."""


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
class BFloat:
    smallest: float = 2.0**-60  # Its square still fits fp32. For an offset it is 0, and only offsets keep a sign.
    name = "bf16"
    bits = 16
    largest = 2.0**60

    def nearest(self, scales: Tensor) -> Tensor:
        sizes = scales.abs().clamp_(self.smallest, self.largest).bfloat16().to(scales.dtype)
        return sizes if self.smallest else sizes.copysign_(scales)

    def stored(self, scales: Tensor) -> Tensor:
        return scales.bfloat16()


@dataclass(frozen=True)
class HalfAndBFloat(Half):
    """The fp16 values that bf16 holds too, so that a server's cast to bf16 changes no scale."""

    largest = 65280.0

    def nearest(self, scales: Tensor) -> Tensor:
        return super().nearest(scales).bfloat16().to(scales.dtype)


FP16, BF16, FP16_AND_BF16 = Half(), BFloat(), HalfAndBFloat()


@dataclass(frozen=True)
class ZeroPoint:
    """An offset of a whole number of its group's steps, so that one code stands for zero."""

    bits: int
    name = FP16.name
    largest = FP16.largest

    def nearest(self, scales: Tensor) -> Tensor:
        """An offset is not rounded until its group's scale is known; `points` then does it."""
        return scales

    def points(self, offsets: Tensor, scales: Tensor) -> Tensor:
        """The levels that come nearest to standing for zero."""
        return (-offsets / scales).round_().clamp_(0, 2**self.bits - 1)

    def stored(self, scales: Tensor) -> Tensor:
        return scales.float()


def _leading(units: Tensor, scales: Tensor) -> Tensor:
    """`units` [n], shaped to run along the first dimension of `scales`."""
    return units.view(-1, *[1] * (scales.ndim - 1))


@dataclass(frozen=True)
class Byte:
    """A positive, normal float of one byte. With `has_unit` it multiplies a number that the whole tensor shares."""

    name: str
    mantissa: int  # In bits.
    bias: int
    least: int  # The smallest and the largest byte that are used.
    most: int
    has_unit: bool = False
    unit: Tensor | None = field(default=None, compare=False)  # once it is chosen: [1], or [n] for scales [n, ...]
    bits = 8

    @cached_property
    def entries(self) -> tuple[float, ...]:
        count = 2**self.mantissa
        return tuple(math.ldexp(1 + byte % count / count, byte // count - self.bias) for byte in range(self.most + 1))

    @property
    def largest(self) -> float:
        return BF16.largest if self.has_unit else self.entries[-1]

    def reaching(self, scale: Tensor) -> Byte:
        """This format with the smallest unit under which `scale` can be stored.

        The unit is a power of two, which makes every weight exact in bf16. Any other would offer no better scales,
        since every octave has the same ones.
        """
        unit = (scale.float() / self.entries[-1]).clamp(min=BF16.smallest).log2().ceil().exp2()
        return replace(self, unit=unit.reshape(-1))

    def places(self, scales: Tensor) -> Tensor:
        """The byte of each scale, as a real number: it has a fraction if the scale lies between two bytes."""
        sizes = (scales if self.unit is None else scales / _leading(self.unit, scales)).abs()
        octaves = sizes.clamp_(self.entries[self.least], self.entries[-1]).log2().floor_()
        return sizes.div_(octaves.exp2()).add_(octaves + (self.bias - 1)).mul_(2**self.mantissa)

    def at(self, places: Tensor) -> Tensor:
        """The scales that these bytes stand for. The bytes are given as floats."""
        scales = constant(self.entries, places.dtype, places.device)[places.clamp(self.least, self.most).int()]
        return scales if self.unit is None else scales.mul_(_leading(self.unit, scales))

    def nearest(self, scales: Tensor) -> Tensor:
        return self.at(self.places(scales).round_())

    def stored(self, scales: Tensor) -> Tensor:
        return scales.float()


@dataclass(frozen=True)
class Nested:
    """A small integer times a unit, which `span` adjacent columns share."""

    low: int
    high: int
    least: int = 1  # The smallest magnitude of the integer, which is 0 for an offset.
    under: Half = FP16  # How the unit is stored.
    span: int = 256
    stride: int = 1  # The step between the integers.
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
        unit = _leading(self.unit, scales)
        multiples = self._multiples(scales / unit)
        return (multiples.masked_fill_(multiples == 0, 1) if self.least else multiples).mul_(unit)

    def stored(self, scales: Tensor) -> Tensor:
        return scales.float()

    def units_for(self, spans: Tensor) -> Tensor:
        """The unit that gives each span's largest value the outermost integer. `spans` is [..., groups in a span]."""
        peak = spans.gather(-1, spans.abs().argmax(-1, keepdim=True))[..., 0]
        return self.under.nearest(peak / (min(self.low, 0) or self.high))

    def split(self, spans: Tensor) -> tuple[Tensor, Tensor]:
        """Factors stored values [n, groups in a span] exactly, into units [n] and integers."""
        peak = spans.gather(1, spans.abs().argmax(1, keepdim=True))[:, 0]
        units, left = peak.clone(), peak.new_ones(len(peak)).nonzero()[:, 0]
        integers = sorted({*range(self.low, self.high + 1, self.stride)} - {0}, key=lambda each: (-abs(each), each))
        untried = peak.new_tensor(integers)  # that the peak may have. The first that fits is taken
        while len(left):
            if not len(untried):
                raise ValueError("these values share no unit")
            count = max(1, (_TRIED_ON_A_CPU if spans.is_cpu else _TRIED_ON_A_GPU) // len(left))
            unit, values = self.under.nearest(peak[left, None] / untried[:count]), spans[left, None]
            found = self._multiples(values / unit[..., None]).mul_(unit[..., None])
            fits, first = (found == values).all(2).byte().max(1)
            units[left] = unit.gather(1, first[:, None])[:, 0]
            left, untried = left[fits == 0], untried[count:]
        return units, (spans / units[:, None]).round_()
