"""The linear layer of a quantized model. Its weights stay packed in memory."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, cast

import torch
from torch import Tensor, nn

from tightgrid.grids import Grid, grid_named
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.kernels.lanes import period
from tightgrid.kernels.packing import pack, packed_words, unpack
from tightgrid.kernels.product import packed_product
from tightgrid.model.precision import product_dtype
from tightgrid.solver.rotation import Rotation

_FEW_TOKENS = 16  # beyond this, unpacking the layer for a matrix product is quicker


@dataclass(frozen=True)
class Scheme:
    """All that is needed to read a layer's tensors."""

    rows: int
    columns: int
    bits: int
    group_size: int
    ordered_groups: bool = False
    rotation: str = "none"
    transposed: bool = False  # the float layer stored its weight [in, out]

    @classmethod
    def of(cls, matrix: QuantizedMatrix, transposed: bool = False) -> "Scheme":
        basis = {} if matrix.basis is None else matrix.basis.tensors()
        rotation = ("diagonal", "whiten")[basis["whitener"].ndim - 1] if "whitener" in basis else "hadamard"
        rows, columns = matrix.codes.shape
        ordered = matrix.group_index is not None
        return cls(rows, columns, matrix.bits, matrix.group_size, ordered, rotation if basis else "none", transposed)

    @property
    def grid(self) -> Grid:
        """The widest that the codes can be on: a narrow grid's are stored as a full one's."""
        return grid_named("full", self.bits, self.group_size)

    @property
    def stored_bits(self) -> int:
        return self.grid.stored_bits(self.rows, self.columns)

    def layout(self) -> dict[str, tuple[tuple[int, ...], torch.dtype]]:
        """The name, shape and dtype of each tensor."""
        layout: dict[str, tuple[tuple[int, ...], torch.dtype]] = {
            "codes": ((self.rows, packed_words(self.columns, self.bits)), torch.int32),
            "scales": ((self.rows, -(-self.columns // self.group_size)), torch.float16),
        }
        if self.ordered_groups:
            layout["group_index"] = ((self.columns,), torch.int32)
        if self.rotation != "none":
            layout["signs"] = ((self.columns,), torch.int8)
        if self.rotation in ("diagonal", "whiten"):
            layout["whitener"] = ((self.columns,) * (1 + (self.rotation == "whiten")), torch.float32)
        return layout

    def matrix(self, tensors: Mapping[str, Any]) -> QuantizedMatrix:
        basis = Rotation(tensors["signs"], tensors.get("whitener")) if "signs" in tensors else None
        codes = unpack(tensors["codes"], self.bits, self.columns)
        return QuantizedMatrix(codes, tensors["scales"], self.grid, tensors.get("group_index"), basis)


def packed_tensors(matrix: QuantizedMatrix) -> dict[str, Tensor]:
    tensors = {"codes": pack(matrix.codes, matrix.bits), "scales": matrix.scales}
    if matrix.group_index is not None:
        tensors["group_index"] = matrix.group_index
    return tensors | ({} if matrix.basis is None else matrix.basis.tensors())


class PackedLinear(nn.Module):
    def __init__(self, scheme: Scheme, bias: nn.Parameter | None, dtype: torch.dtype) -> None:
        super().__init__()
        self.scheme, self.in_features, self.out_features = scheme, scheme.columns, scheme.rows
        for name, (shape, kind) in scheme.layout().items():
            self.register_buffer(name, torch.empty(shape, dtype=kind))
        self.bias = bias
        aligned = math.gcd(scheme.columns, scheme.group_size) % period(scheme.bits) == 0
        self._multiplies_packed = aligned and not scheme.ordered_groups
        # Follows the model through casts, and so remembers the dtype that `weight` should have.
        self.like: Tensor
        self.register_buffer("like", torch.empty(0, dtype=dtype), persistent=False)

    @property
    def weight(self) -> Tensor:
        """The dense weight, for model code that reads it. It is a copy."""
        weight = self.scheme.matrix(self._buffers).dequantize(self.like.dtype)
        return weight.T if self.scheme.transposed else weight

    def forward(self, x: Tensor) -> Tensor:
        scheme, parts, dtype = self.scheme, cast(dict[str, Tensor], self._buffers), x.dtype
        if scheme.rotation != "none":
            x = Rotation(parts["signs"], parts.get("whitener")).inputs(x.to(torch.promote_types(dtype, torch.float32)))
        tracked = x.requires_grad and torch.is_grad_enabled()
        if self._multiplies_packed and x.is_cpu and 0 < x.numel() <= _FEW_TOKENS * scheme.columns and not tracked:
            rows = x.reshape(-1, scheme.columns).float()
            y = packed_product(rows, parts["codes"], parts["scales"], scheme.bits, scheme.group_size)
            return (y if self.bias is None else y + self.bias).to(dtype).view(*x.shape[:-1], -1)
        inner = torch.float32 if x.is_cpu and dtype.itemsize < 4 and dtype != product_dtype(x.device, True) else dtype
        bias = None if self.bias is None else self.bias.to(inner)
        return nn.functional.linear(x.to(inner), scheme.matrix(parts).on_grid().to(inner), bias).to(dtype)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "PackedLinear":
        """Move with the model, but keep the stored dtypes: a cast to bf16 would round the scales."""
        exact = {name: self.get_buffer(name) for name in self.scheme.layout()}
        super()._apply(fn, recurse)
        for name, tensor in exact.items():
            if self.get_buffer(name).dtype != tensor.dtype:
                self._buffers[name] = tensor.to(self.get_buffer(name).device)
        return self

    def extra_repr(self) -> str:
        return f"{self.in_features} → {self.out_features}, bits={self.scheme.bits}, group_size={self.scheme.group_size}"
