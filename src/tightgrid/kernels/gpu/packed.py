"""Codes, weights and products straight from packed words, with no intermediate tensor."""

from functools import cache
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.levels import Floats, Table, constant
from tightgrid.kernels.gpu.launch import launched
from tightgrid.kernels.packing import PackedRows, code_dtype

_ROWS, _COLUMNS = 8, 128


def _programs(rows: int, columns: int) -> tuple[int, int]:
    return triton.cdiv(rows, _ROWS), triton.cdiv(columns, _COLUMNS)


def unpack(words: Tensor, bits: int, columns: int) -> Tensor:
    codes = words.new_empty((len(words), columns), dtype=code_dtype(bits))
    _unpack[_programs(*codes.shape)](words.contiguous(), codes, *codes.shape, bits, _ROWS, _COLUMNS)
    return codes


def _matrix_arguments(packed: PackedRows) -> dict[str, Any]:
    """The arguments that describe the matrix to a kernel. `levels` maps a bit field to its value or codebook entry."""
    (words, scales, offsets, index, grid, size, columns), levels = packed, packed.grid.levels
    if isinstance(levels, Codebook):
        table, bits = levels.entries(words.new_empty(0, dtype=torch.float32)), levels.vector_bits
        book = {"WIDTH": levels.width, "INDEX_BITS": levels.index_bits, "EVEN": levels.even, "GAIN": levels.gain}
    else:
        bits, book = grid.bits, {"WIDTH": 1, "INDEX_BITS": 0, "EVEN": False, "GAIN": 1}
        table = constant(_values_of_fields(grid), torch.float32, words.device)
    read = {"words": words, "scales": scales, "offsets": offsets, "index": index, "levels": table}
    shape = {"rows": len(words), "columns": columns, "groups": scales.shape[1], "size": size}
    tensors = {name: None if each is None else each.contiguous() for name, each in read.items()}
    return tensors | shape | book | {"BITS": bits, "ROWS": _ROWS, "COLUMNS": _COLUMNS}


@cache
def _values_of_fields(grid: Grid) -> tuple[float, ...]:
    levels: Any = grid.levels
    if isinstance(levels, Table):
        return levels.entries
    half = 2 ** (levels.bits - 1)
    if isinstance(levels, Floats):
        return (0.0,) * (half - levels.top) + levels.entries + (0.0,) * (half - 1 - levels.top)
    first = levels.shift - (half if grid.code_range[0] else 0)
    return tuple(range(first, first + 2 * half))


def weights(packed: PackedRows, dtype: torch.dtype) -> Tensor:
    result = packed.words.new_empty((len(packed.words), packed.columns), dtype=dtype)
    _weights[_programs(*result.shape)](result, **_matrix_arguments(packed))
    return result


def product(x: Tensor, packed: PackedRows) -> Tensor:
    result = x.new_empty(len(x), len(packed.words))
    _product[triton.cdiv(len(packed.words), _ROWS), len(x)](x.contiguous(), result, **_matrix_arguments(packed))
    return result


@triton.jit
def _field(
    words: tl.tensor, row: tl.tensor, place: tl.tensor, count: tl.tensor, inside: tl.tensor, BITS: tl.constexpr
) -> tl.tensor:
    """The unsigned bit field number `place` of a row that holds `count` fields."""
    shift, first = place * BITS % 32, words + row * ((count * BITS + 31) // 32) + place * BITS // 32
    field = tl.load(first, inside, 0).to(tl.uint32, bitcast=True) >> shift.to(tl.uint32)
    if 32 % BITS != 0:
        rest = tl.load(first + 1, inside & (shift + BITS > 32), 0).to(tl.uint32, bitcast=True)
        field |= rest << ((32 - shift) % 32).to(tl.uint32)
    return field.to(tl.int32, bitcast=True) & ((1 << BITS) - 1)


@launched
def _unpack(
    words: tl.tensor,
    codes: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    BITS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None]
    column = (tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    inside = (row < rows) & (column < columns)
    code = _field(words, row, column, columns, inside, BITS) - (1 << (BITS - 1))
    tl.store(codes + row * columns + column, code.to(codes.dtype.element_ty), inside)


@triton.jit
def _weight(
    words: tl.tensor,
    scales: tl.tensor,
    offsets: tl.tensor,
    index: tl.tensor,
    levels: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    columns: tl.tensor,
    groups: tl.tensor,
    size: tl.tensor,
    inside: tl.tensor,
    BITS: tl.constexpr,
    WIDTH: tl.constexpr,
    INDEX_BITS: tl.constexpr,
    EVEN: tl.constexpr,
    GAIN: tl.constexpr,
) -> tl.tensor:
    """The float weights of a tile, with zeros outside the matrix."""
    if WIDTH == 1:
        level = tl.load(levels + _field(words, row, column, columns, inside, BITS))
    else:
        field, place = _field(words, row, column // 8, columns // 8, inside, BITS), column % 8
        entry, signs = (
            (field >> (place // WIDTH * INDEX_BITS)) & ((1 << INDEX_BITS) - 1),
            field >> (8 // WIDTH * INDEX_BITS),
        )
        if EVEN:
            parity = signs ^ (signs >> 4)
            parity ^= parity >> 2
            signs |= ((parity ^ (parity >> 1)) & 1) << 7
        magnitude = tl.load(levels + entry * WIDTH + place % WIDTH) * GAIN
        level = tl.where((signs >> place) & 1 == 1, -magnitude, magnitude)
    group = column // size
    if index is not None:
        group = tl.load(index + column, column < columns, 0)
    weight = level * tl.load(scales + row * groups + group, inside, 0.0).to(tl.float32)
    if offsets is not None:
        weight += tl.load(offsets + row * groups + group, inside, 0.0).to(tl.float32)
    return weight


@launched
def _weights(
    result: tl.tensor,
    words: tl.tensor,
    scales: tl.tensor,
    offsets: tl.tensor,
    index: tl.tensor,
    levels: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    groups: tl.tensor,
    size: tl.tensor,
    BITS: tl.constexpr,
    WIDTH: tl.constexpr,
    INDEX_BITS: tl.constexpr,
    EVEN: tl.constexpr,
    GAIN: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    row = (tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS))[:, None]
    column = (tl.program_id(1) * COLUMNS + tl.arange(0, COLUMNS))[None, :]
    inside = (row < rows) & (column < columns)
    weight = _weight(
        words,
        scales,
        offsets,
        index,
        levels,
        row,
        column,
        columns,
        groups,
        size,
        inside,
        BITS,
        WIDTH,
        INDEX_BITS,
        EVEN,
        GAIN,
    )
    tl.store(result + row * columns + column, weight.to(result.dtype.element_ty), inside)


@launched
def _product(
    x: tl.tensor,
    result: tl.tensor,
    words: tl.tensor,
    scales: tl.tensor,
    offsets: tl.tensor,
    index: tl.tensor,
    levels: tl.tensor,
    rows: tl.tensor,
    columns: tl.tensor,
    groups: tl.tensor,
    size: tl.tensor,
    BITS: tl.constexpr,
    WIDTH: tl.constexpr,
    INDEX_BITS: tl.constexpr,
    EVEN: tl.constexpr,
    GAIN: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    own_rows, token = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS), tl.program_id(1)
    row, total = own_rows[:, None], tl.zeros((ROWS, COLUMNS), tl.float32)
    for start in range(0, columns, COLUMNS):
        column = (start + tl.arange(0, COLUMNS))[None, :]
        inside = (row < rows) & (column < columns)
        weight = _weight(
            words,
            scales,
            offsets,
            index,
            levels,
            row,
            column,
            columns,
            groups,
            size,
            inside,
            BITS,
            WIDTH,
            INDEX_BITS,
            EVEN,
            GAIN,
        )
        total += weight * tl.load(x + token * columns + column, column < columns, 0.0)
    tl.store(result + token * rows + own_rows, tl.sum(total, 1), own_rows < rows)
