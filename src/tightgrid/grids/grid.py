"""What weights are rounded to: a weight is a level times the scale of its group, plus the group's offset."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from tightgrid.errors import TightgridError
from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.grids.levels import Floats, Integers, Levels
from tightgrid.grids.scales import Byte, Nested, ScaleFormat

if TYPE_CHECKING:
    from torch import Tensor


def peak_of(values: Tensor, *dims: int) -> Tensor:
    """The largest magnitude, or NaN. torch's infinity norm takes ten times as long on a CPU."""
    return values.amax(dims).maximum(-values.amin(dims))


@dataclass(frozen=True)
class Grid:
    levels: Levels
    scale: ScaleFormat
    group: int = -1  # How many columns share a scale, or -1 for the whole row. A row's last group may be shorter.
    offset: ScaleFormat | None = None
    name: str = ""  # Only a type has a name. Its groups are adjacent columns, whatever the recipe says.
    rows: int = 1  # How many rows share their scales. A matrix's last run of rows may be shorter.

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

    @property
    def code_range(self) -> tuple[int, int]:
        if isinstance(self.levels, Integers):
            return self.levels.low - self.levels.shift, self.levels.high - self.levels.shift
        if isinstance(self.levels, Floats):
            return -self.levels.top, self.levels.top
        return -(2 ** (self.bits - 1)), 2 ** (self.bits - 1) - 1

    @property
    def span(self) -> int:
        """The columns in one block of a type. A row must be a whole number of blocks."""
        if self.group < 0 or self.rows > 1:
            return 1
        return self.scale.span if isinstance(self.scale, Nested) else self.group

    @property
    def has_tensor_scale(self) -> bool:
        return isinstance(self.scale, Byte) and self.scale.has_unit

    @property
    def lacks_tensor_scale(self) -> bool:
        return isinstance(self.scale, Byte) and self.scale.has_unit and self.scale.unit is None

    def reaching(self, peak: Tensor) -> Grid:
        """This grid with a tensor scale that is large enough for a weight of `peak`, or one for each of [members]."""
        assert isinstance(self.scale, Byte)
        return replace(self, scale=self.scale.reaching(peak / self.high))

    def map_tensor_scales(self, change: Callable[[Tensor], Tensor]) -> Grid:
        """This grid with `change` applied to its tensor scales, if it has one for each member of a batch."""
        if not isinstance(self.scale, Byte) or self.scale.unit is None or len(self.scale.unit) == 1:
            return self
        return replace(self, scale=replace(self.scale, unit=change(self.scale.unit)))

    def member(self, index: int) -> Grid:
        """The grid of one member of a batch."""
        return self.map_tensor_scales(lambda units: units[index : index + 1])

    def under(self, scale_unit: Tensor, offset_unit: Tensor | None = None) -> Grid:
        """The grid of one group, given each row's unit of its scales, and of its offsets if they are nested."""
        assert isinstance(self.scale, Nested | Byte)
        offset = replace(self.offset, unit=offset_unit) if isinstance(self.offset, Nested) else self.offset
        return replace(self, scale=replace(self.scale, unit=scale_unit), offset=offset)

    def minmax_scales(self, weights: Tensor) -> Tensor:
        """For each row of `weights`, the smallest scale that clips nothing."""
        lowest, highest = weights.amin(1), weights.amax(1)
        far, near = (-lowest).maximum(highest), (-lowest).minimum(highest)
        scales = (far / -self.low).maximum(near / self.high) if self.low else far / self.high
        if isinstance(self.scale, Byte):  # round up: the nearest scale of one byte might clip a third of the range
            return self.scale.at(self.scale.places(scales).ceil_())
        if self.full:  # a negative scale gives the grid's extra code to the positive weights
            return scales.where(highest <= -lowest, -scales)
        return scales

    def codes(self, weights: Tensor, scales: Tensor) -> Tensor:
        return self.levels.nearest(weights / scales)

    def values(self, codes: Tensor, scales: Tensor) -> Tensor:
        return self.levels.values(codes.to(scales.dtype)) * scales

    def project(self, weights: Tensor, scales: Tensor) -> Tensor:
        return self.levels.values(self.codes(weights, scales)).mul_(scales)

    def group_size(self, columns: int) -> int:
        return columns if self.group < 0 else min(self.group, columns)

    def stored_bits(self, rows: int, columns: int) -> int:
        """The bits that one matrix's codes, scales and offsets take."""
        groups, scale_bits = -(-columns // self.group_size(columns)), 0
        for part in filter(None, (self.scale, self.offset)):
            scale_bits += groups * part.bits
            if isinstance(part, Nested):
                scale_bits += columns // part.span * part.under.bits
        code_bits = columns * self.bits
        if isinstance(self.levels, Codebook):
            code_bits = columns // VECTOR * self.levels.vector_bits
        tensor_scale_bits = 32 if self.has_tensor_scale else 0
        return rows * code_bits + -(-rows // self.rows) * scale_bits + tensor_scale_bits

    def check_reach(self, weights: Tensor) -> None:
        peak = float(peak_of(weights))
        if not peak < math.inf:
            raise TightgridError("The weights hold NaN or infinity.")
        if peak > (self.scale.largest * self.high if self.offset is None else self.offset.largest):
            beyond = f"beyond {self.scale.name}'s range at {self.bits} bits"
            raise TightgridError(f"A weight of {peak:.3g} needs a scale {beyond}.")
