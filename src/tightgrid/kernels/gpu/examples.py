"""Small, seeded arguments on which a kernel is compared with its twin. No size is a multiple of a kernel's tile."""

from typing import Any

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.grids.levels import Levels
from tightgrid.grids.scales import FP16
from tightgrid.kernels.packing import PackedRows, packed_words, words_of

_GROUP = 16


class _Draws:
    def __init__(self) -> None:
        self.random = torch.Generator().manual_seed(0)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.random, dtype=torch.float32)

    def sizes(self, *shape: int) -> Tensor:
        return self.normal(*shape).mul_(0.3).exp_()

    def scales(self, levels: Levels, *shape: int) -> Tensor:
        """At which some of the normal weights are clipped."""
        return self.sizes(*shape) * (2 / levels.high)

    def block(self, columns: int, rows: int) -> tuple[Tensor, Tensor, Tensor]:
        """Values, errors and feedback."""
        weights, feedback = self.normal(columns, rows), self.normal(columns, columns).tril_(-1).mul_(0.1)
        return weights + 0.1 * self.normal(columns, rows), weights, feedback.fill_diagonal_(1)


def columns(levels: Levels) -> tuple[Any, ...]:
    draws, count, rows = _Draws(), 24, 70
    groups, codes = torch.arange(count) * 7 % 3, torch.zeros(count, rows, dtype=torch.int8)
    return *draws.block(count, rows), draws.scales(levels, 3, rows), groups, Grid(levels, FP16), codes


def losses(levels: Levels, shrink: bool) -> tuple[Any, ...]:
    draws, rows, count, candidates = _Draws(), 20, 12, 35
    weights, scales, cost = draws.normal(rows, count), draws.scales(levels, rows, candidates), draws.sizes(count)
    return weights, scales, cost, Grid(levels, FP16), shrink


def shifted_losses(levels: Levels) -> tuple[Any, ...]:
    weights, scales, cost, grid, _ = losses(levels, False)
    return weights, scales, _Draws().normal(*scales.shape), cost, grid


def vectors(book: Codebook) -> tuple[Any, ...]:
    draws, count, rows = _Draws(), 3 * VECTOR, 5
    codes = torch.zeros(count, rows, dtype=torch.int8)
    return *draws.block(count, rows), draws.scales(book, 3, rows), draws.sizes(count), book, codes


def vector_losses(book: Codebook) -> tuple[Any, ...]:
    draws = _Draws()
    return draws.normal(3, _GROUP), draws.scales(book, 3, 10), draws.sizes(_GROUP), book


def words(bits: int) -> tuple[Tensor, int, int]:
    shape, random = (19, packed_words(150, bits)), _Draws().random
    return torch.randint(-(2**31), 2**31, shape, generator=random, dtype=torch.int32), bits, 150


def weights(levels: Levels, shifted: bool, ordered: bool, dtype: torch.dtype) -> tuple[PackedRows, torch.dtype]:
    draws, grid, rows, count = _Draws(), Grid(levels, FP16), 19, 9 * _GROUP + VECTOR
    codes = grid.codes(draws.normal(rows, count), torch.tensor(2 / levels.high)).to(torch.int8)
    index = (torch.arange(count) * 7 % 10).int() if ordered else None
    scales, offsets = draws.scales(levels, rows, 10).half(), draws.normal(rows, 10) if shifted else None
    return PackedRows(words_of(codes, grid), scales, offsets, index, grid, _GROUP, count), dtype


def product(levels: Levels, shifted: bool, ordered: bool) -> tuple[Tensor, PackedRows]:
    packed, _ = weights(levels, shifted, ordered, torch.float32)
    return _Draws().normal(2, packed.columns), packed
