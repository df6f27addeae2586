"""Float weights from packed rows of any grid."""

from dataclasses import replace

import torch
from torch import Tensor

from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.kernels.dispatch import Operation
from tightgrid.kernels.gpu import GpuKernel
from tightgrid.kernels.packing import PackedRows, codes_of


def unpacked_weights(packed: PackedRows, dtype: torch.dtype) -> Tensor:
    """The weights [rows, columns], in the basis that they were quantized in."""
    return WEIGHTS(packed, dtype, like=packed.words)


def unpacked_matrix(packed: PackedRows) -> QuantizedMatrix:
    words, scales, offsets, index, grid, _, columns = packed
    return QuantizedMatrix(codes_of(words, grid, columns), scales, grid, index, None, offsets)


def unpacked_weights_reference(packed: PackedRows, dtype: torch.dtype) -> Tensor:
    return unpacked_matrix(packed._replace(grid=replace(packed.grid, group=packed.group_size))).on_grid().to(dtype)


def gpu_variant(packed: PackedRows, *result_dtype: torch.dtype) -> tuple[object, ...]:
    """What a GPU kernel that reads packed rows is compiled for."""
    dtypes = [each.dtype for each in (packed.scales, packed.offsets) if each is not None]
    return packed.grid.levels, packed.offsets is not None, packed.group_index is not None, *result_dtype, *dtypes


WEIGHTS = Operation(unpacked_weights_reference, gpu=GpuKernel("packed", "weights", gpu_variant))
