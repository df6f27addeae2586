"""Seeded arguments on which a kernel is compared with its reference. Each function has its kernel's name.

The positional parameters are a variant: all that decides which binary Triton compiles. `count` is the number of
columns. The default sizes are small, and none is a multiple of a kernel's tile.
"""

from typing import Any

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.grids.levels import Levels
from tightgrid.grids.scales import FP16
from tightgrid.kernels.packing import PackedRows, packed_words, words_of

_GROUP = 16
_PACKED_ROWS = 19


class _Draws:
    def __init__(self) -> None:
        self.random = torch.Generator().manual_seed(0)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.random, dtype=torch.float32)

    def positive(self, *shape: int) -> Tensor:
        return self.normal(*shape).mul_(0.3).exp_()

    def scales(self, levels: Levels, *shape: int) -> Tensor:
        """Scales that are small enough to clip some standard normal weights."""
        return self.positive(*shape) * (2 / levels.high)

    def block(self, columns: int, rows: int) -> tuple[Tensor, Tensor, Tensor]:
        """The values, errors and feedback of one block of a sweep."""
        weights, feedback = self.normal(columns, rows), self.normal(columns, columns).tril_(-1).mul_(0.1)
        return weights + 0.1 * self.normal(columns, rows), weights, feedback.fill_diagonal_(1)


def round_columns(levels: Levels, padded: int = 32, *, count: int = 0, rows: int = 70) -> tuple[Any, ...]:
    count = count or padded - VECTOR
    draws, groups, codes = _Draws(), torch.arange(count) * 7 % 3, torch.zeros(count, rows, dtype=torch.int8)
    return *draws.block(count, rows), draws.scales(levels, 3, rows), groups, Grid(levels, FP16), codes


def rounding_losses(
    levels: Levels, shrink: bool, *, count: int = 12, rows: int = 20, candidates: int = 35
) -> tuple[Any, ...]:
    draws = _Draws()
    weights, scales, cost = draws.normal(rows, count), draws.scales(levels, rows, candidates), draws.positive(count)
    return weights, scales, cost, Grid(levels, FP16), shrink


def shifted_losses(levels: Levels, **sizes: int) -> tuple[Any, ...]:
    weights, scales, cost, grid, _ = rounding_losses(levels, False, **sizes)
    return weights, scales, _Draws().normal(*scales.shape), cost, grid


def round_vectors(book: Codebook, padded: int = 32, *, count: int = 0, rows: int = 5) -> tuple[Any, ...]:
    count = count or padded - VECTOR
    draws, codes = _Draws(), torch.zeros(count, rows, dtype=torch.int8)
    return *draws.block(count, rows), draws.scales(book, count // VECTOR, rows), draws.positive(count), book, codes


def vector_losses(book: Codebook, *, count: int = _GROUP, rows: int = 3, candidates: int = 10) -> tuple[Any, ...]:
    draws = _Draws()
    return draws.normal(rows, count), draws.scales(book, rows, candidates), draws.positive(count), book


def unpack(bits: int, *, count: int = 150, rows: int = _PACKED_ROWS) -> tuple[Tensor, int, int]:
    shape, random = (rows, packed_words(count, bits)), _Draws().random
    return torch.randint(-(2**31), 2**31, shape, generator=random, dtype=torch.int32), bits, count


def weights(
    levels: Levels,
    has_offsets: bool,
    has_group_index: bool,
    dtype: torch.dtype,
    scale_dtype: torch.dtype = torch.float16,
    offset_dtype: torch.dtype = torch.float32,
    *,
    count: int = 9 * _GROUP + VECTOR,
    rows: int = _PACKED_ROWS,
) -> tuple[PackedRows, torch.dtype]:
    """Rounding is slow, so a few rows of codes are repeated under scales that all differ."""
    draws, grid, groups = _Draws(), Grid(levels, FP16), -(-count // _GROUP)
    codes = grid.codes(draws.normal(_PACKED_ROWS, count), torch.tensor(2 / levels.high)).to(torch.int8)
    words = words_of(codes, grid)[torch.arange(rows) % _PACKED_ROWS]
    index = (torch.arange(count) * 7 % groups).int() if has_group_index else None
    scales = draws.scales(levels, rows, groups).to(scale_dtype)
    offsets = draws.normal(rows, groups).to(offset_dtype) if has_offsets else None
    return PackedRows(words, scales, offsets, index, grid, _GROUP, count), dtype


def product(
    levels: Levels, has_offsets: bool, has_group_index: bool, *dtypes: torch.dtype, **sizes: Any
) -> tuple[Tensor, PackedRows]:
    packed, _ = weights(levels, has_offsets, has_group_index, torch.float32, *dtypes, **sizes)
    return _Draws().normal(2, packed.columns), packed
