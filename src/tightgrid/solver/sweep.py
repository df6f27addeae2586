"""GPTQ's sweep in its LDLQ form, which needs no inverse. Matrices are [columns, rows], columns in sweep order."""

from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.kernels.sweep import round_columns

BLOCK = 128
_TOGETHER = 4  # blocks that get the errors of all before them in one product, which is then nearer BLAS's best rate


class Swept(NamedTuple):
    codes: Tensor  # int8
    errors: Tensor  # weights minus their quantized values
    losses: Tensor  # [rows], ‖error‖²_A


def sweep(
    weights: Tensor,
    feedback: Tensor,
    column_cost: Tensor,
    scales: Tensor,
    grid: Grid,
    groups: Tensor | None = None,
    first: Tensor | None = None,
    block: int = BLOCK,
) -> Swept:
    """Round column j at scales[groups[j]], after the errors of the columns before it have been fed back.

    `first`, if given, is rounded in place of the first column.
    """
    columns, rows = weights.shape
    groups = weights.new_zeros(columns, dtype=torch.long) if groups is None else groups
    errors = weights.clone(memory_format=torch.contiguous_format)
    codes, losses = torch.empty_like(errors, dtype=torch.int8), weights.new_zeros(rows)
    for start in range(0, columns, block):
        here = slice(start, start + block)
        if not (ahead := start % (_TOGETHER * block)):
            some = slice(start, start + _TOGETHER * block)
            fed = torch.addmm(errors[some], feedback[some, :start], errors[:start]) if start else errors[some].clone()
        values = fed[ahead : ahead + block]
        if ahead:
            values.addmm_(feedback[here, start - ahead : start], errors[start - ahead : start])
        shift = None if first is None or start else first - values[0]
        if first is not None and not start:
            values[0] = first
        round_columns(
            values, errors[here], feedback[here, here], scales, groups[here], grid, codes[here], column_cost[here]
        )
        if shift is not None:
            values[0] -= shift
        losses.addmv_(values.sub_(weights[here]).add_(errors[here]).square_().T, column_cost[here])
    return Swept(codes, errors, losses)
