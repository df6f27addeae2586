"""x·Wᵀ straight from packed codes, for the few tokens of decoding, where reading the weights is what takes the time."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.grids.levels import Integers
from tightgrid.kernels.compiled import inlined, kernel
from tightgrid.kernels.dispatch import Operation
from tightgrid.kernels.gpu import GpuKernel
from tightgrid.kernels.lanes import LANES, period, place_value, row_products
from tightgrid.kernels.packing import PackedRows
from tightgrid.kernels.weights import gpu_variant, unpacked_weights_reference

_ROWS = 64  # that a thread takes at a time


def rows_product(x: Tensor, packed: PackedRows) -> Tensor:
    """x·Wᵀ, for x fp32 [tokens, columns]. The kernels read all words once for each token."""
    return PRODUCT(x, packed)


def rows_product_reference(x: Tensor, packed: PackedRows) -> Tensor:
    return x @ unpacked_weights_reference(packed, x.dtype).T


def _rows_product_cpu(x: Tensor, packed: PackedRows) -> Tensor:
    words, scales, bits = packed.words, packed.scales, packed.grid.bits
    periods, result = packed.group_size // period(bits), torch.empty(len(x), len(words))
    product = _kernel_for(bits, LANES if scales.shape[1] == 1 else math.gcd(periods, LANES))
    product(x.contiguous(), words.contiguous(), scales.contiguous().view(torch.int16), periods, result)
    return result


def _cpu_accepts(x: Tensor, packed: PackedRows) -> bool:
    """The CPU kernel needs integers with fp16 scales and no offsets, in consecutive groups that fill whole words."""
    _, scales, offsets, group_index, grid, group_size, columns = packed
    is_plain = offsets is None and group_index is None and scales.dtype == torch.float16
    return is_plain and isinstance(grid.levels, Integers) and math.gcd(columns, group_size) % period(grid.bits) == 0


PRODUCT = Operation(
    rows_product_reference,
    cpu=_rows_product_cpu,
    cpu_accepts=_cpu_accepts,
    gpu=GpuKernel("packed", "product", lambda x, packed: gpu_variant(packed)),
)


@inlined
def _widened(half: np.int16) -> np.float32:
    """The value of a finite fp16, from its bits. Numba has no such type."""
    shifted = np.int32(np.int32(half) << 13)  # the sign spreads over the four_rows highest bits
    return np.int32(shifted & ~0x70000000).view(np.float32) * np.float32(2.0**112)


@cache
def _kernel_for(bits: int, run: int) -> Callable[..., None]:
    """The kernel for one bit width, where each `run` consecutive periods lie in one group."""
    codes, zero = period(bits), float(1 << (bits - 1))
    corrections = tuple(1 / place_value(bits, code) for code in range(codes))

    @kernel
    def product(x: NDArray, words: NDArray, scales: NDArray, periods_per_group: int, result: NDArray) -> None:
        tokens, periods = x.shape[0], x.shape[1] // codes
        vectors = (periods + LANES - 1) // LANES
        lanes, groups = np.empty((tokens, vectors, codes + 1, LANES), np.float32), np.empty(vectors * LANES, np.int64)
        for p in range(vectors * LANES):
            groups[p] = min(p, periods - 1) // periods_per_group
            for token in range(tokens):
                total = 0.0
                for code in range(codes):
                    value = x[token, p * codes + code] if p < periods else 0.0
                    lanes[token, p // LANES, code, p % LANES] = value * corrections[code]
                    total += value
                lanes[token, p // LANES, codes, p % LANES] = -zero * total
        for tile in prange((words.shape[0] + _ROWS - 1) // _ROWS):
            start = tile * _ROWS
            rows, halves = words[start : start + _ROWS], scales[start : start + _ROWS]
            wide, last = np.empty(halves.shape, np.float32), len(rows) - 1
            for r in range(len(rows)):
                for g in range(halves.shape[1]):
                    wide[r, g] = _widened(halves[r, g])
            for a in range(0, len(rows), 4):
                b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
                four_rows, four_scales = (rows[a], rows[b], rows[c], rows[d]), (wide[a], wide[b], wide[c], wide[d])
                for token in range(tokens):
                    y = result[token, start:]
                    y[a], y[b], y[c], y[d] = row_products(four_rows, four_scales, groups, lanes[token], bits, run)

    return product
