"""The grid that weights are rounded to, and a matrix on it."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from tightgrid.errors import TightgridError

SMALLEST_SCALE = 2.0**-24  # fp16's smallest positive number
LARGEST_SCALE = 65504.0


@dataclass(frozen=True)
class Grid:
    """The codes -M..M, and -M-1 too if `full`. On a full grid a scale's sign says which side gets that code."""

    bits: int
    full: bool = False

    @property
    def high(self) -> int:
        return (1 << (self.bits - 1)) - 1

    @property
    def low(self) -> int:
        return -self.high - self.full

    def codes(self, weights: Tensor, scales: Tensor) -> Tensor:
        return (weights / scales).round_().clamp_(self.low, self.high)

    def project(self, weights: Tensor, scales: Tensor) -> Tensor:
        return self.codes(weights, scales).mul_(scales)

    def check_reach(self, weights: Tensor) -> None:
        peak = float(torch.linalg.vector_norm(weights, float("inf")))
        if not peak < float("inf"):
            raise TightgridError("The weights hold NaN or infinity.")
        if peak > LARGEST_SCALE * self.high:
            raise TightgridError(f"A weight of {peak:.3g} needs a scale beyond fp16's range at {self.bits} bits.")


def storable(scales: Tensor) -> Tensor:
    """The nearest non-zero, finite fp16 values, in the dtype given: a scale is used as it will be stored."""
    return scales.abs().clamp_(SMALLEST_SCALE, LARGEST_SCALE).half().to(scales.dtype).copysign_(scales)


class Basis(Protocol):
    """A change of a layer's input basis, applied at run time."""

    def restore(self, weights: Tensor) -> Tensor: ...

    def tensors(self) -> dict[str, Tensor]: ...


@dataclass(frozen=True)
class QuantizedMatrix:
    codes: Tensor  # int8 [out, in]
    scales: Tensor  # fp16 [out, groups]
    bits: int
    group_size: int  # the last group may be shorter; one scale a row is a group of `in`
    group_index: Tensor | None = None  # int32 [in], each column's group, if groups are not runs of adjacent columns
    basis: Basis | None = None

    def column_groups(self) -> Tensor:
        if self.group_index is not None:
            return self.group_index.long()
        return torch.arange(self.codes.shape[1], device=self.codes.device) // self.group_size

    def on_grid(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Codes times scales: the weights in the basis that they were quantized in."""
        values, scales = self.codes.to(dtype, memory_format=torch.contiguous_format), self.scales.to(dtype)
        if self.group_index is None and values.shape[1] % self.group_size == 0:
            return values.view(*scales.shape, -1).mul_(scales[:, :, None]).flatten(1)
        return values.mul_(scales[:, self.column_groups()])

    def dequantize(self, dtype: torch.dtype = torch.float32) -> Tensor:
        """Float [out, in], in the weight's own basis."""
        values = self.on_grid(torch.promote_types(dtype, torch.float32))
        return (values if self.basis is None else self.basis.restore(values)).to(dtype)


def stored_bits(rows: int, columns: int, bits: int, group_size: int) -> int:
    """What the codes and fp16 scales of one matrix take."""
    groups = 1 if group_size < 0 else -(-columns // group_size)
    return rows * (columns * bits + groups * 16)
