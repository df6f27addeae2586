"""What weights are rounded to: a weight is a level times the scale of its group."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

from tightgrid.errors import TightgridError
from tightgrid.grids.levels import Levels
from tightgrid.grids.scales import ScaleFormat

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True)
class Grid:
    levels: Levels
    scale: ScaleFormat
    group: int = -1  # columns that share a scale, of which a row's last group may have fewer; -1 is the whole row

    @property
    def low(self) -> float:
        return self.levels.low

    @property
    def high(self) -> float:
        return self.levels.high

    @property
    def bits(self) -> int:
        return self.levels.bits

    @property
    def full(self) -> bool:
        """Whether the levels reach further below zero than above. A scale's sign then says which side gets more."""
        return -self.low > self.high

    def codes(self, weights: Tensor, scales: Tensor) -> Tensor:
        return self.levels.nearest(weights / scales)

    def values(self, codes: Tensor, scales: Tensor) -> Tensor:
        return self.levels.values(codes.to(scales.dtype)) * scales

    def project(self, weights: Tensor, scales: Tensor) -> Tensor:
        return self.levels.values(self.codes(weights, scales)).mul_(scales)

    def group_size(self, columns: int) -> int:
        return columns if self.group < 0 else min(self.group, columns)

    def stored_bits(self, rows: int, columns: int) -> int:
        """What the codes and scales of one matrix take."""
        return rows * (columns * self.bits + -(-columns // self.group_size(columns)) * self.scale.bits)

    def check_reach(self, weights: Tensor) -> None:
        peak = float(weights.norm(math.inf))
        if not peak < math.inf:
            raise TightgridError("The weights hold NaN or infinity.")
        if peak > self.scale.largest * self.high:
            beyond = f"beyond {self.scale.name}'s range at {self.bits} bits"
            raise TightgridError(f"A weight of {peak:.3g} needs a scale {beyond}.")
