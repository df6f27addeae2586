"""Encodes a quantized matrix in llama.cpp's blocks. Each type's own bytes are in `grids/block_types.py`."""

import torch
from torch import Tensor

from tightgrid.formats.limits import refuse
from tightgrid.grids import AFFINE, TYPES, Grid
from tightgrid.grids.block_fields import Block
from tightgrid.grids.block_types import BLOCK_TYPES
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.levels import Floats
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import Byte, Nested, ScaleFormat
from tightgrid.model.packed import Scheme

_UNUSED = torch.empty(0)
_FOR_INTEGERS = ("Q2_K", "Q3_K", "Q4_0", "Q5_0", "Q6_K", "Q8_0")  # These can hold what --bits gives.


def _fp16_bytes(values: Tensor) -> Tensor:
    return values.half().flatten()[:, None].view(torch.uint8)


def _scale_fields(form: ScaleFormat | None, values: Tensor | None, groups: int) -> tuple[Tensor, Tensor]:
    """Scales or offsets as the bytes that a block's `groups` share, and each group's multiple of that."""
    if values is None:
        return _UNUSED, _UNUSED
    if isinstance(form, Byte):
        return form.places(values).round_().to(torch.uint8).reshape(-1, 1), _UNUSED
    if isinstance(form, Nested):
        units, multiples = form.split(values.reshape(-1, groups))
        return _fp16_bytes(units), ((multiples - form.low) / form.stride).to(torch.uint8)
    return _fp16_bytes(values), _UNUSED


def _blocks_of_type(matrix: QuantizedMatrix) -> Block:
    """The fields of a matrix that was solved on the block type's own grid."""
    grid, signs = matrix.grid, _UNUSED
    codes, groups = matrix.codes.reshape(-1, grid.span), grid.span // grid.group
    if isinstance(grid.levels, Codebook):
        indices, signs = grid.levels.split(codes)
        codes = indices.flatten(1)
    elif isinstance(grid.levels, Floats):
        codes = grid.levels.as_bits(codes)
    else:
        codes = codes.view(torch.uint8) + abs(grid.code_range[0])
    scale, subscales = _scale_fields(grid.scale, matrix.scales, groups)
    offset, suboffsets = _scale_fields(grid.offset, matrix.offsets, groups)
    return Block(codes, scale, subscales, offset, suboffsets, signs)


def _blocks_of_integers(matrix: QuantizedMatrix, grid: Grid) -> Block:
    """The fields of a matrix of plain integers, as blocks of the type `grid` hold it exactly.

    Every subscale is 1, and a group that is longer than a block repeats its scale. Where the type's codes have no sign,
    as in Q2_K, its offset moves them down by half their range.
    """
    scales = matrix.scales[:, matrix.column_groups()[:: grid.span]]
    zero = abs(grid.code_range[0]) or 2 ** (grid.bits - 1)
    codes = (matrix.codes.view(torch.uint8) + zero).reshape(-1, grid.span)
    ones = torch.ones(scales.numel(), grid.span // grid.group, dtype=torch.uint8)
    subscales = ones + abs(grid.scale.low) if isinstance(grid.scale, Nested) else _UNUSED
    return Block(codes, _fp16_bytes(scales), subscales, _fp16_bytes(-scales), zero * ones, _UNUSED)


def encode(matrix: QuantizedMatrix, kind: str) -> Tensor:
    """uint8 [rows, bytes]. `kind` is the matrix's `block_type`."""
    blocks = _blocks_of_type(matrix) if matrix.grid.name else _blocks_of_integers(matrix, BLOCK_TYPES[kind].grid)
    return torch.cat(BLOCK_TYPES[kind].pack(blocks), 1).view(len(matrix.codes), -1)


def block_type(scheme: Scheme, narrow: bool) -> str:
    """A layer's own type, or else the smallest that holds its integers exactly. Its groups must be multiples of 32."""
    if scheme.type and scheme.type not in BLOCK_TYPES:
        what = "--grid affine" if scheme.type in AFFINE else scheme.type
        raise refuse("gguf", what, "Use --format compressed-tensors, or quantize with --type Q4_K_M")
    if scheme.type:
        return scheme.type
    if scheme.columns % 32:
        what = f"a quantized layer whose width of {scheme.columns} is no multiple of 32"
        raise refuse("gguf", what, "Leave it float with --ignore, or use --format compressed-tensors")
    grids = (TYPES[name] for name in _FOR_INTEGERS)
    name = next(
        g.name for g in grids if scheme.bits <= g.bits and scheme.columns % g.span == scheme.group_size % g.span == 0
    )
    return "TQ2_0" if narrow and name == "Q2_K" else name
