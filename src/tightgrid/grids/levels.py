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
        """That a code takes."""

    def nearest(self, steps: Tensor) -> Tensor:
        """The code of the level nearest to each of `steps`, in their dtype. It may overwrite them."""

    def values(self, codes: Tensor) -> Tensor:
        """The level of each of `codes`, which are floats. It may return them."""


@dataclass(frozen=True)
class Integers:
    """Each is its own code."""

    low: int
    high: int

    @property
    def bits(self) -> int:
        return (self.high - self.low).bit_length()

    def nearest(self, steps: Tensor) -> Tensor:
        return steps.round_().clamp_(self.low, self.high)

    def values(self, codes: Tensor) -> Tensor:
        return codes


@dataclass(frozen=True)
class Table:
    """A few uneven levels. The codes count them from -2^(bits-1), as a full grid's do."""

    source: str  # "module:name" of the levels, in rising order. They are read when first used

    @cached_property
    def entries(self) -> tuple[float, ...]:
        return tuple(map(float, pkgutil.resolve_name(self.source)))

    @cached_property
    def edges(self) -> tuple[float, ...]:
        """Above each, the next level is nearer."""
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

        passed = torch.bucketize(steps.contiguous(), _tensor(self.edges, steps.dtype, steps.device), out_int32=True)
        return passed.to(steps.dtype).sub_(2 ** (self.bits - 1))

    def values(self, codes: Tensor) -> Tensor:
        return _tensor(self.entries, codes.dtype, codes.device)[codes.int() + 2 ** (self.bits - 1)]


@cache
def _tensor(numbers: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    import torch

    with torch.inference_mode(False):
        return torch.tensor(numbers, dtype=dtype, device=device)
