"""Levels: the values that a weight can take, in units of its scale."""

from __future__ import annotations

import pkgutil
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import torch
    from torch import Tensor


class Levels(Protocol):
    @property
    def low(self) -> float: ...

    @property
    def high(self) -> float: ...

    @property
    def bits(self) -> int:
        """The bits that a code takes."""

    def nearest(self, steps: Tensor) -> Tensor:
        """The code of the nearest level to each of `steps`: weights over their scales, which may be overwritten."""

    def values(self, codes: Tensor) -> Tensor:
        """The level of each code. `codes` are floats, and the result may be the same tensor."""


@dataclass(frozen=True)
class Integers:
    """Whole numbers from `low` to `high`. A level's code is the level minus `shift`."""

    low: int
    high: int
    shift: int = 0  # Levels from 0 to 255 would not fit an int8 without it.

    @property
    def bits(self) -> int:
        return (self.high - self.low).bit_length()

    def nearest(self, steps: Tensor) -> Tensor:
        levels = steps.round_().clamp_(self.low, self.high)
        return levels.sub_(self.shift) if self.shift else levels

    def values(self, codes: Tensor) -> Tensor:
        return codes + self.shift if self.shift else codes


@dataclass(frozen=True)
class Table:
    """A few uneven levels. The codes count them from -2^(bits-1), as a full grid's do."""

    source: str  # Where the levels are, in rising order, as "module:name". They are read on first use.

    @cached_property
    def entries(self) -> tuple[float, ...]:
        return tuple(map(float, pkgutil.resolve_name(self.source)))

    @cached_property
    def edges(self) -> tuple[float, ...]:
        """The midpoints between neighbouring levels."""
        return tuple((lower + upper) / 2 for lower, upper in pairwise(self.entries))

    @property
    def low(self) -> float:
        return self.entries[0]

    @property
    def high(self) -> float:
        return self.entries[-1]

    @property
    def bits(self) -> int:
        return len(self.edges).bit_length()

    def nearest(self, steps: Tensor) -> Tensor:
        import torch

        passed = torch.bucketize(steps.contiguous(), constant(self.edges, steps.dtype, steps.device), out_int32=True)
        return passed.to(steps.dtype).sub_(2 ** (self.bits - 1))

    def values(self, codes: Tensor) -> Tensor:
        return constant(self.entries, codes.dtype, codes.device)[codes.int() + 2 ** (self.bits - 1)]


@dataclass(frozen=True)
class Floats:
    """A small float's values. A code has its level's sign, and counts the levels between it and zero."""

    mantissa: int  # In bits.
    normal: float  # The smallest normal number. Below it, the levels are evenly spaced.
    high: float

    @cached_property
    def magnitudes(self) -> tuple[float, ...]:
        found, octave = [0.0], self.normal
        while found[-1] < self.high:
            if found[-1] >= 2 * octave:
                octave *= 2
            found.append(found[-1] + octave / 2**self.mantissa)
        return tuple(found)

    @cached_property
    def entries(self) -> tuple[float, ...]:
        return (*(-each for each in self.magnitudes[:0:-1]), *self.magnitudes)

    @property
    def low(self) -> float:
        return -self.high

    @property
    def top(self) -> int:
        """The largest code."""
        return len(self.magnitudes) - 1

    @property
    def bits(self) -> int:
        return self.top.bit_length() + 1

    def nearest(self, steps: Tensor) -> Tensor:
        sizes = steps.abs().clamp_(max=self.high).div_(self.normal)
        octaves, count = sizes.clamp(min=1).log2_().floor_(), 2**self.mantissa
        return sizes.mul_(count).div_(octaves.exp2()).round_().add_(octaves, alpha=count).copysign_(steps)

    def values(self, codes: Tensor) -> Tensor:
        return constant(self.entries, codes.dtype, codes.device)[codes.int() + self.top]

    def as_bits(self, codes: Tensor) -> Tensor:
        """The codes as the floats' own bits, in uint8: a sign bit above those of the magnitude."""
        import torch

        return codes.abs().to(torch.uint8) | ((codes < 0).to(torch.uint8) << (self.bits - 1))


E2M1, E4M3 = Floats(1, 1.0, 6.0), Floats(3, 2.0**-6, 448.0)


@cache
def constant(numbers: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    import torch

    with torch.inference_mode(False):
        return torch.tensor(numbers, dtype=dtype, device=device)
