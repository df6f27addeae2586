"""x·Wᵀ straight from packed codes, for the few tokens of decoding, where reading the weights is what takes the time."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.kernels.compiled import inlined, kernel
from tightgrid.kernels.lanes import LANES, period, place, row_products

_ROWS = 64  # that a thread takes at a time


def packed_product(x: Tensor, words: Tensor, scales: Tensor, bits: int, group_size: int) -> Tensor:
    """x fp32 [tokens, columns], scales fp16, on the CPU. `period(bits)` must divide the columns and the group size."""
    periods, result = group_size // period(bits), torch.empty(len(x), len(words))
    product = _kernel_for(bits, LANES if scales.shape[1] == 1 else math.gcd(periods, LANES))
    product(x.contiguous(), words.contiguous(), scales.contiguous().view(torch.int16), periods, result)
    return result


@inlined
def _widened(half: np.int16) -> np.float32:
    """The value of a finite fp16, from its bits. Numba has no such type."""
    shifted = np.int32(np.int32(half) << 13)  # the sign spreads over the four highest bits
    return np.int32(shifted & ~0x70000000).view(np.float32) * np.float32(2.0**112)


@cache
def _kernel_for(bits: int, run: int) -> Callable[..., None]:
    codes, zero = period(bits), float(1 << (bits - 1))
    shrink = tuple(1 / place(bits, code) for code in range(codes))

    @kernel
    def product(x: NDArray, words: NDArray, scales: NDArray, periods_a_group: int, result: NDArray) -> None:
        tokens, periods = x.shape[0], x.shape[1] // codes
        vectors = (periods + LANES - 1) // LANES
        lanes, groups = np.empty((tokens, vectors, codes + 1, LANES), np.float32), np.empty(vectors * LANES, np.int64)
        for p in range(vectors * LANES):
            groups[p] = min(p, periods - 1) // periods_a_group
            for token in range(tokens):
                total = 0.0
                for code in range(codes):
                    value = x[token, p * codes + code] if p < periods else 0.0
                    lanes[token, p // LANES, code, p % LANES] = value * shrink[code]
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
                four, own = (rows[a], rows[b], rows[c], rows[d]), (wide[a], wide[b], wide[c], wide[d])
                for token in range(tokens):
                    y = result[token, start:]
                    y[a], y[b], y[c], y[d] = row_products(four, own, groups, lanes[token], bits, run)

    return product
