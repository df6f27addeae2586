"""A matrix on a grid."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from tightgrid.grids import Grid


class Basis(Protocol):
    """A change of a layer's input basis, applied at run time."""

    def restore(self, weights: Tensor) -> Tensor: ...

    def tensors(self) -> dict[str, Tensor]: ...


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
        return self.grid.group_size(self.codes.shape[1])

    @property
    def by_row(self) -> tuple[Tensor, ...]:
        """The tensors that have an entry for each row, as `with_rows` takes them."""
        return (self.codes, self.scales) if self.offsets is None else (self.codes, self.scales, self.offsets)

    def with_rows(self, codes: Tensor, scales: Tensor, offsets: Tensor | None = None) -> "QuantizedMatrix":
        return replace(self, codes=codes, scales=scales, offsets=offsets)

    def column_groups(self) -> Tensor:
        if self.group_index is not None:
            return self.group_index.long()
        return torch.arange(self.codes.shape[1], device=self.codes.device) // self.group_size

    def on_grid(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """The weights in the basis that they were quantized in."""
        values = self.grid.levels.values(self.codes.to(dtype, memory_format=torch.contiguous_format))
        scales = self.scales.to(dtype)
        if self.group_index is None and values.shape[1] % self.group_size == 0:
            values = values.view(*scales.shape, -1).mul_(scales[:, :, None])
            return (values if self.offsets is None else values.add_(self.offsets.to(dtype)[:, :, None])).flatten(1)
        values.mul_(scales[:, self.column_groups()])
        return values if self.offsets is None else values.add_(self.offsets.to(dtype)[:, self.column_groups()])

    def dequantize(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Float [out, in], in the weight's own basis."""
        values = self.on_grid(torch.promote_types(dtype, torch.float32))
        return (values if self.basis is None else self.basis.restore(values)).to(dtype)
