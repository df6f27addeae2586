"""How a scale is stored. A scale is always used as it will be stored, so rules search among these values alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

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
        """The nearest that can be stored, none of them zero, in the dtype given."""

    def stored(self, scales: Tensor) -> Tensor:
        """Such scales, in the narrowest dtype that holds them."""


@dataclass(frozen=True)
class Half:
    name = "fp16"
    bits = 16
    smallest = 2.0**-24
    largest = 65504.0

    def nearest(self, scales: Tensor) -> Tensor:
        return scales.abs().clamp_(self.smallest, self.largest).half().to(scales.dtype).copysign_(scales)

    def stored(self, scales: Tensor) -> Tensor:
        return scales.half()


FP16 = Half()
