"""A matrix on a grid, or a batch of them: every tensor then has a leading axis for the members."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from tightgrid.grids import Grid


class Basis(Protocol):
    """A change of a layer's input basis, applied at run time."""

    def restore(self, weights: Tensor) -> Tensor: ...

    def tensors(self) -> dict[str, Tensor]: ...

    def member(self, index: int) -> "Basis": ...


@dataclass(frozen=True)
class QuantizedMatrix:
    codes: Tensor  # int8 [out, in]
    scales: Tensor  # [out, groups], as the grid stores them
    grid: Grid
    group_index: Tensor | None = None  # int32 [in], each column's group, if groups are not runs of adjacent columns
    basis: Basis | None = None
    offsets: Tensor | None = None  # [out, groups], added to levels times scales

    @property
    def bits(self) -> int:
        return self.grid.bits

    @property
    def group_size(self) -> int:
        return self.grid.group_size(self.codes.shape[-1])

    @property
    def by_row(self) -> tuple[Tensor, ...]:
        """The tensors that have an entry for each row, as `with_rows` takes them."""
        return (self.codes, self.scales) if self.offsets is None else (self.codes, self.scales, self.offsets)

    def with_rows(self, codes: Tensor, scales: Tensor, offsets: Tensor | None = None) -> "QuantizedMatrix":
        return replace(self, codes=codes, scales=scales, offsets=offsets)

    def split_rows(self, counts: Sequence[int]) -> list["QuantizedMatrix"]:
        """Views of the layers that were solved as one matrix, given how many rows each has."""
        parts = zip(*(each.split(list(counts), -2) for each in self.by_row), strict=True)
        return [self.with_rows(*part) for part in parts]

    def member(self, index: int) -> "QuantizedMatrix":
        """A view of one matrix of a batch."""
        return replace(
            self.with_rows(*(each[index] for each in self.by_row)),
            grid=self.grid.member(index),
            group_index=None if self.group_index is None else self.group_index[index],
            basis=None if self.basis is None else self.basis.member(index),
        )

    def column_groups(self) -> Tensor:
        if self.group_index is not None:
            return self.group_index.long()
        return torch.arange(self.codes.shape[-1], device=self.codes.device) // self.group_size

    def on_grid(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """The weights in the basis that they were quantized in."""
        values = self.grid.levels.values(self.codes.to(dtype, memory_format=torch.contiguous_format))
        scales = self.scales.to(dtype)
        if self.group_index is None and values.shape[-1] % self.group_size == 0:
            values = values.view(*scales.shape, -1).mul_(scales[..., None])
            return (values if self.offsets is None else values.add_(self.offsets.to(dtype)[..., None])).flatten(-2)
        groups = self.column_groups()[..., None, :].expand_as(values)
        values.mul_(scales.gather(-1, groups))
        return values if self.offsets is None else values.add_(self.offsets.to(dtype).gather(-1, groups))

    def dequantize(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Float [out, in], in the weight's own basis."""
        values = self.on_grid(torch.promote_types(dtype, torch.float32))
        return (values if self.basis is None else self.basis.restore(values)).to(dtype)
