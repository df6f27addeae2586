"""One block of the sweep in one launch. A program takes a few rows through all columns, their errors in registers."""

import triton
import triton.language as tl
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.kernels.batches import as_batch, written_by_kernel
from tightgrid.kernels.gpu import padded_columns
from tightgrid.kernels.gpu.launch import launched
from tightgrid.kernels.gpu.levels import level_arguments, nearest

_ROWS = 16


def round_columns(
    values: Tensor, errors: Tensor, feedback: Tensor, scales: Tensor, groups: Tensor, grid: Grid, codes: Tensor
) -> None:
    members, columns, rows = as_batch(values).shape
    groups = groups.contiguous().expand(members, -1)
    read = feedback, *as_batch(feedback).stride(), scales.contiguous(), scales.shape[-2], groups, groups.stride(0)
    constants = level_arguments(grid.levels, values) | {"COLUMNS": padded_columns(columns), "ROWS": _ROWS}
    with written_by_kernel(values, errors, codes) as written:
        _round_columns[triton.cdiv(rows, _ROWS), members](*written, *read, columns, rows, **constants)


@launched
def _round_columns(
    values: tl.tensor,
    errors: tl.tensor,
    codes: tl.tensor,
    feedback: tl.tensor,
    member_stride: tl.tensor,
    row_stride: tl.tensor,
    column_stride: tl.tensor,
    scales: tl.tensor,
    group_count: tl.tensor,
    groups: tl.tensor,
    groups_stride: tl.tensor,
    columns: tl.tensor,
    rows: tl.tensor,
    numbers: tl.tensor,
    KIND: tl.constexpr,
    COLUMNS: tl.constexpr,
    ROWS: tl.constexpr,
) -> None:
    row, column = tl.program_id(0) * ROWS + tl.arange(0, ROWS), tl.arange(0, COLUMNS)
    inside, past_errors = row < rows, tl.zeros((COLUMNS, ROWS), tl.float32)
    member = tl.program_id(1).to(tl.int64)
    feedback += member * member_stride
    scales += member * group_count * rows
    groups += member * groups_stride
    for j in range(columns):
        here = (member * columns + j) * rows + row
        shares = tl.load(feedback + j * row_stride + column * column_stride, column < j, 0.0)
        value = tl.load(values + here, inside, 0.0) + tl.sum(shares[:, None] * past_errors, 0)
        scale = tl.load(scales + tl.load(groups + j) * rows + row, inside, 1.0)
        level, code = nearest(tl.div_rn(value, scale), numbers, KIND)
        error = tl.load(errors + here, inside, 0.0) - level * scale
        past_errors = tl.where(column[:, None] == j, error[None, :], past_errors)
        tl.debug_barrier()  # several threads read each number, and one of them now overwrites it
        tl.store(values + here, value, inside)
        tl.store(errors + here, error, inside)
        tl.store(codes + here, code.to(tl.int8), inside)
