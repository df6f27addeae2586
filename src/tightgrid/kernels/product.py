"""x·Wᵀ straight from packed codes, for the few tokens of decoding, where reading the weights is what takes the time."""

import math
from collections.abc import Callable
from functools import cache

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
    _kernel_for(bits)(words.contiguous(), scales.float().contiguous(), group_size // codes, lanes, offsets, result)
    return result


def packed_product_torch(x: Tensor, words: Tensor, scales: Tensor, bits: int, group_size: int) -> Tensor:
    columns = x.shape[1]
    return x @ (unpack_torch(words, bits, columns) * scales.float().repeat_interleave(group_size, 1)[:, :columns]).T


@cache
def _kernel_for(bits: int) -> Callable[..., None]:
    """With the width a constant, the loop over a period unrolls into fixed shifts."""
    codes, span, mask = period(bits), bits * period(bits) // 32, (1 << bits) - 1

    @kernel
    def product(words: NDArray, scales: NDArray, group: int, lanes: NDArray, offsets: NDArray, result: NDArray) -> None:
        rows, periods = words.shape[0], lanes.shape[2]
        for tile in prange((rows + _ROWS - 1) // _ROWS):
            sums = np.empty(periods, np.float32)
            for r in range(tile * _ROWS, min(tile * _ROWS + _ROWS, rows)):
                row = words[r]
                for token in range(lanes.shape[0]):
                    x, offset = lanes[token], offsets[token]
                    for p in range(periods):
                        total = -offset[p]
                        for j in range(codes):
                            word, shift = j * bits // 32, j * bits % 32
                            code = np.uint32(row[p * span + word]) >> shift
                            if shift + bits > 32:
                                code |= np.uint32(row[p * span + word + 1]) << (32 - shift)
                            total += np.float32(np.int32(code & mask)) * x[j, p]
                        sums[p] = total
                    value = np.float32(0)
                    for g in range(scales.shape[1]):
                        part, inside = np.float32(0), sums[g * group : g * group + group]
                        for p in range(len(inside)):
                            part += inside[p]
                        value += part * scales[r, g]
                    result[token, r] = value

    return product
