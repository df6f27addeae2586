"""Seeded arguments on which a kernel is compared with its reference. Each function has its kernel's name.

The positional parameters are a variant: all that decides which binary Triton compiles. `count` is the number of
columns. The default sizes are small, and none is a multiple of a kernel's tile. The solver's kernels get a batch,
whose members share the `rows` between them.
"""

from typing import Any

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.grids.levels import Levels
from tightgrid.grids.scales import FP16, Byte, Nested
from tightgrid.kernels.groups import Groups
from tightgrid.kernels.packing import PackedRows, packed_words, words_of

_GROUP = 16
_PACKED_ROWS = 19
_MEMBERS = 2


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
        """The values, errors and feedback of one block of a sweep. Each member has `rows`."""
        weights, feedback = self.normal(_MEMBERS, columns, rows), self.normal(_MEMBERS, columns, columns).tril_(-1)
        return weights + 0.1 * self.normal(*weights.shape), weights, 0.1 * feedback + torch.eye(columns)


def round_columns(levels: Levels, padded: int = 32, *, count: int = 0, rows: int = 38) -> tuple[Any, ...]:
    draws, count, rows = _Draws(), count or padded - VECTOR, rows // _MEMBERS
    block, scales = draws.block(count, rows), draws.scales(levels, _MEMBERS, 3, rows)
    groups = (torch.arange(count) * 7 + torch.arange(_MEMBERS)[:, None]) % 3
    return *block, scales, groups, Grid(levels, FP16), torch.zeros_like(block[0], dtype=torch.int8)


def rounding_losses(
    levels: Levels, shrink: bool, *, count: int = 12, rows: int = 20, candidates: int = 35
) -> tuple[Any, ...]:
    draws = _Draws()
    weights, scales = draws.normal(rows, count), draws.scales(levels, rows, candidates)
    return weights, scales, draws.positive(_MEMBERS, count), Grid(levels, FP16), shrink


def shifted_losses(levels: Levels, **sizes: int) -> tuple[Any, ...]:
    weights, scales, cost, grid, _ = rounding_losses(levels, False, **sizes)
    return weights, scales, _Draws().normal(*scales.shape), cost, grid


def round_vectors(book: Codebook, padded: int = 32, *, count: int = 0, rows: int = 4) -> tuple[Any, ...]:
    draws, count, rows = _Draws(), count or padded - VECTOR, rows // _MEMBERS
    block, scales = draws.block(count, rows), draws.scales(book, _MEMBERS, count // VECTOR, rows)
    return *block, scales, draws.positive(_MEMBERS, count), book, torch.zeros_like(block[0], dtype=torch.int8)


def vector_losses(book: Codebook, *, count: int = _GROUP, rows: int = 4, candidates: int = 10) -> tuple[Any, ...]:
    draws = _Draws()
    return draws.normal(rows, count), draws.scales(book, rows, candidates), draws.positive(_MEMBERS, count), book


def round_groups(grid: Grid, *, count: int = 0, rows: int = 0) -> tuple[Groups, int]:
    """Three groups, of which a launch takes two. The first group of each member's first row is zero."""
    draws, count, is_codebook = _Draws(), max(count, 3 * grid.group), isinstance(grid.levels, Codebook)
    rows = rows // _MEMBERS or (1 if is_codebook else 13)
    _, weights, feedback = draws.block(count, rows)
    weights[:, : grid.group, : rows > 1] = 0
    moves, units = torch.linspace(0.6, 1.2, 7 if is_codebook else 19), []
    if grid.offset is not None:
        moves = torch.linspace(-0.1, 0.2, 6)
    shape = _MEMBERS, count // grid.group, rows
    if isinstance(grid.scale, Byte):
        moves, units = torch.arange(-4.0, 6), [draws.normal(*shape).round_().sub_(6).exp2_()]
    if isinstance(grid.scale, Nested):
        units = [draws.positive(*shape) * (5 / (grid.high - grid.low) / grid.scale.high)]
    if isinstance(grid.offset, Nested):
        units.append(draws.positive(*shape) * (-3 / grid.offset.high))
    stored = tuple(map(FP16.nearest, units))
    return Groups(weights, feedback, draws.positive(_MEMBERS, count), moves, stored, grid), 2 * grid.group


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
