"""x·Wᵀ straight from packed codes, for the few tokens of decoding, where reading the weights is what takes the time."""

import math
from collections.abc import Callable
from functools import cache

import numba
import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.kernels.compiled import kernel
from tightgrid.kernels.packing import unpack_torch

_ROWS = 16  # that a thread takes at a time


def period(bits: int) -> int:
    """After this many codes, one starts at a word's first bit again."""
    return 32 // math.gcd(32, bits)


def packed_product(x: Tensor, words: Tensor, scales: Tensor, bits: int, group_size: int) -> Tensor:
    """x fp32 [tokens, columns], on the CPU. `period(bits)` must divide the columns and the group size."""
    codes = period(bits)
    # A vector's lanes are consecutive periods, in each of which a code has the same place.
    lanes = np.ascontiguousarray(x.numpy().reshape(len(x), -1, codes).transpose(0, 2, 1))
    result = torch.empty(len(x), len(words))
    offsets = lanes.sum(1) * np.float32(1 << (bits - 1))
    run = math.gcd(group_size // codes, 16)
    product, runs = _kernel_for(bits, run), group_size // codes // run
    product(
        words.contiguous(),
        scales.float().contiguous(),
        runs,
        torch.from_numpy(lanes / _places(bits)).clone(),
        offsets,
        result,
    )
    return result


def packed_product_torch(x: Tensor, words: Tensor, scales: Tensor, bits: int, group_size: int) -> Tensor:
    columns = x.shape[1]
    return x @ (unpack_torch(words, bits, columns) * scales.float().repeat_interleave(group_size, 1)[:, :columns]).T


@cache
def _places(bits: int) -> NDArray[np.float32]:
    """[period, 1]. A code that lies under its word's sign bit is masked and not shifted, so it comes out this large."""
    shifts = np.arange(period(bits)) * bits % 32
    return np.where(shifts + bits < 32, 2.0**shifts, 1).astype(np.float32)[:, None]


@numba.njit(forceinline=True)
def _code(row: NDArray, at: int, shift: int, bits: int) -> np.float32:
    mask, word = (1 << bits) - 1, np.int64(np.uint32(row[np.uint64(at)]))
    if shift + bits < 32:
        return np.float32(np.int32(word & (mask << shift)))
    rest = np.int64(row[np.uint64(at + 1)]) << (32 - shift) if shift + bits > 32 else 0
    return np.float32(np.int32((word >> shift | rest) & mask))


@cache
def _kernel_for(bits: int, run: int) -> Callable[..., None]:
    """With these constant, the loops over a period and over a run of periods with one scale unroll."""
    codes, span = period(bits), bits * period(bits) // 32

    @kernel
    def product(words: NDArray, scales: NDArray, runs: int, lanes: NDArray, offsets: NDArray, result: NDArray) -> None:
        rows, periods = words.shape[0], lanes.shape[2]
        for tile in prange((rows + _ROWS - 1) // _ROWS):
            stretched = np.empty(scales.shape[1] * runs * run, np.float32)  # one scale for each period
            for r in range(tile * _ROWS, min(tile * _ROWS + _ROWS, rows)):
                row, place = words[r], np.uint64(0)  # unsigned indices spare the checks for negative ones
                for g in range(scales.shape[1]):
                    scale = scales[r, g]
                    for _ in range(runs):
                        for k in range(run):
                            stretched[place + np.uint64(k)] = scale
                        place += np.uint64(run)
                for token in range(lanes.shape[0]):
                    x, offset, value = lanes[token], offsets[token], np.float32(0)
                    for p in range(periods):
                        total = -offset[p]
                        for j in range(codes):
                            total += _code(row, p * span + j * bits // 32, j * bits % 32, bits) * x[j, p]
                        value += total * stretched[p]
                    result[token, r] = value

    return product
