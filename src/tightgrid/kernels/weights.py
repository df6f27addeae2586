"""Float weights from packed rows of any grid, and their product with a few tokens on a GPU."""

from dataclasses import replace

import torch
from torch import Tensor

from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.kernels.gpu import Kernel
from tightgrid.kernels.packing import PackedRows, codes_of


def unpacked_weights(packed: PackedRows, dtype: torch.dtype) -> Tensor:
    """[rows, columns], in the basis that they were quantized in."""
    return WEIGHTS.on(packed.words, *_variant(packed), dtype)(packed, dtype)


def rows_product(x: Tensor, packed: PackedRows) -> Tensor:
    """x·Wᵀ, for x fp32 [tokens, columns]. The kernel reads the words once for each token."""
    return PRODUCT.on(x, *_variant(packed))(x, packed)


def _variant(packed: PackedRows) -> tuple[object, ...]:
    return packed.grid.levels, packed.offsets is not None, packed.group_index is not None


def unpacked_matrix(packed: PackedRows) -> QuantizedMatrix:
    words, scales, offsets, index, grid, _, columns = packed
    return QuantizedMatrix(codes_of(words, grid, columns), scales, grid, index, None, offsets)


def unpacked_weights_torch(packed: PackedRows, dtype: torch.dtype) -> Tensor:
    return unpacked_matrix(packed._replace(grid=replace(packed.grid, group=packed.group_size))).on_grid().to(dtype)


def rows_product_torch(x: Tensor, packed: PackedRows) -> Tensor:
    return x @ unpacked_weights_torch(packed, x.dtype).T


WEIGHTS = Kernel("packed:weights", unpacked_weights_torch, "weights")
PRODUCT = Kernel("packed:product", rows_product_torch, "product")
