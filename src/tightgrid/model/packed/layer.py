"""A linear layer whose weights stay packed."""

import math
from collections.abc import Callable
from typing import Any, Self, cast

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from tightgrid.grids import AFFINE
from tightgrid.grids.levels import Integers
from tightgrid.kernels.dispatch import GPU_TYPES
from tightgrid.kernels.lanes import period
from tightgrid.kernels.packing import PackedRows
from tightgrid.kernels.precision import fast_dtype
from tightgrid.kernels.product import rows_product
from tightgrid.kernels.weights import unpacked_weights
from tightgrid.model.packed.scheme import Scheme
from tightgrid.model.packed.unpacked import guarded
from tightgrid.solver.rotation import Rotation

_FEW_TOKENS = 16  # beyond this, unpacking the layer for a matrix product is quicker
_FEW_ON_A_GPU = 4  # an estimate: beyond this, reading the packed words for each token costs more than fp16 weights
_WHOLE, _WHOLE_ROWS = 2**26, 2**15  # a layer with more weights or rows, such as a head, is unpacked in pieces


class _Product(torch.autograd.Function):
    """x·Wᵀ. The backward pass unpacks W again, so that training an adapter never holds the float model."""

    @staticmethod
    def forward(context: Any, x: Tensor, weight: Callable[[], Tensor]) -> Tensor:
        context.weight = weight
        return nn.functional.linear(x, weight())

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return gradients[0] @ context.weight().to(gradients[0].dtype), None


class Packed(nn.Module):
    """A module that holds a scheme's tensors as buffers."""

    scheme: Scheme
    like: Tensor  # empty. It is cast with the model, so its dtype is the one that `weight` should have
    guards_weight = False  # whether changes to `weight` are refused. Off while transformers loads and initialises it

    def hold(self, scheme: Scheme, dtype: torch.dtype) -> None:
        self.scheme = scheme
        for name, (shape, kind) in scheme.layout().items():
            self.register_buffer(name, torch.empty(shape, dtype=kind))
        self.register_buffer("like", torch.empty(0, dtype=dtype), persistent=False)

    @property
    def parts(self) -> dict[str, Tensor]:
        return cast(dict[str, Tensor], dict(self._buffers))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move with the model, but keep the stored dtypes: a cast to bf16 would round the scales."""
        exact = {name: self.get_buffer(name) for name in self.scheme.layout() if name in self._buffers}
        super()._apply(fn, recurse)
        for name, tensor in exact.items():
            if self.get_buffer(name).dtype != tensor.dtype:
                self._buffers[name] = tensor.to(self.get_buffer(name).device)
        return self


class PackedLinear(Packed):
    def __init__(self, scheme: Scheme, bias: nn.Parameter | None, dtype: torch.dtype) -> None:
        nn.Module.__init__(self)  # the float layer's own __init__ would allocate a weight
        self.hold(scheme, dtype)
        self.in_features, self.out_features, self.bias = scheme.columns, scheme.rows, bias
        aligned = math.gcd(scheme.columns, scheme.group_size) % period(scheme.bits) == 0
        is_plain = scheme.layout().keys().isdisjoint({"group_index", "offsets", "zero_points", "scale_codes"})
        self._grid = scheme.grid
        self._multiplies_packed = aligned and is_plain and isinstance(self._grid.levels, Integers)
        self.gain = 1.0  # what the model's own code has multiplied the weight by

    @property
    def weight(self) -> Tensor:
        """The dense weight, for code that reads it."""
        weight = self.scheme.matrix(self.parts).dequantize(self.like.dtype).mul_(self.gain)
        weight = weight.T if self.scheme.transposed else weight
        return guarded(weight, self._multiply) if self.guards_weight else weight

    def _multiply(self, factor: float) -> None:
        self.gain *= factor

    def forward(self, x: Tensor) -> Tensor:
        scheme, parts, dtype = self.scheme, self.parts, x.dtype
        if rounding := scheme.rounding(parts):
            x = rounding(x)
        if self.gain != 1:
            x = x * self.gain
        if scheme.rotation != "none":
            x = Rotation(parts["signs"], parts.get("whitener")).inputs(x.to(torch.promote_types(dtype, torch.float32)))
        tracked = x.requires_grad and torch.is_grad_enabled()
        if 0 < x.numel() <= self._few_tokens(x) * scheme.columns and not tracked:
            y = self._product(x.reshape(-1, scheme.columns).float())
            return (y if self.bias is None else y + self.bias).to(dtype).view(*x.shape[:-1], -1)
        inner = fast_dtype(dtype, x.device)
        x, bias = x.to(inner), None if self.bias is None else self.bias.to(inner)

        def weight(rows: slice | None = None) -> Tensor:
            return unpacked_weights(scheme.packed_rows(parts, rows), inner)

        if not tracked and scheme.rows * scheme.columns <= _WHOLE and scheme.rows <= _WHOLE_ROWS:
            return nn.functional.linear(x, weight(), bias).to(dtype)
        if tracked:
            y = _Product.apply(x, weight)
        else:
            y = x.new_empty(*x.shape[:-1], scheme.rows)
            for rows in scheme.pieces():
                y[..., rows] = x @ weight(rows).T
        return (y if bias is None else y + bias).to(dtype)

    def _few_tokens(self, x: Tensor) -> int:
        """Up to this many tokens are multiplied by the packed weights directly. 0 if there is no kernel for that."""
        if x.is_cpu:
            return _FEW_TOKENS if self._multiplies_packed else 0
        return _FEW_ON_A_GPU if x.device.type in GPU_TYPES else 0

    def _product(self, x: Tensor) -> Tensor:
        scheme, parts = self.scheme, self.parts
        if self._multiplies_packed:  # there are no scales to decode, and `packed_rows` would slow each token down
            rows = PackedRows(
                parts["codes"], parts["scales"], None, None, self._grid, scheme.group_size, scheme.columns
            )
        else:
            rows = scheme.packed_rows(parts)
        return rows_product(x, rows)

    def __repr__(self) -> str:
        scheme = self.scheme
        held = f"{scheme.type_name}, group_size={scheme.group_size}" if scheme.type in AFFINE else scheme.type
        held = held or f"bits={scheme.bits}, group_size={scheme.group_size}"
        return f"PackedLinear({scheme.columns} → {scheme.rows}, {held})"


# PEFT and the like recognise a layer by its class, so a packed layer also inherits from the class that it replaces.
class _AsLinear(PackedLinear, nn.Linear):  # type: ignore[misc, override]
    pass


class _AsConv1D(PackedLinear, Conv1D):
    nx = property(lambda self: self.in_features)
    nf = property(lambda self: self.out_features)


class TiedHead(_AsLinear):
    """Multiplies by the tensors of a packed table, and holds none of its own."""

    def __init__(self, table: Packed, bias: nn.Parameter | None) -> None:
        super().__init__(table.scheme, bias, table.like.dtype)
        for name in table.scheme.layout():
            delattr(self, name)
        self._table = (table,)  # in a tuple, so that it does not become a child

    @property
    def parts(self) -> dict[str, Tensor]:
        return self._table[0].parts


def packed_layer(scheme: Scheme, bias: nn.Parameter | None, dtype: torch.dtype) -> PackedLinear:
    return (_AsConv1D if scheme.transposed else _AsLinear)(scheme, bias, dtype)
