"""Levels: the values that a weight can take, in units of its scale."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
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
    """Each is its own code. The compiled kernels know these; any other levels run on their torch twins."""

    low: int
    high: int

    @property
    def bits(self) -> int:
        return (self.high - self.low).bit_length()

    def nearest(self, steps: Tensor) -> Tensor:
        return steps.round_().clamp_(self.low, self.high)

    def values(self, codes: Tensor) -> Tensor:
        return codes
