"""Codes to bits and back.

A row is one little-endian bit string, cut into int32 words and padded with zeros. Code i, plus 2^(bits-1), starts at
bit i·bits. compressed-tensors and GPTQ files use the same string.
"""

from typing import NamedTuple

import numpy as np
import torch
from numba import prange
from numpy.typing import NDArray
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.codebooks import VECTOR, Codebook
from tightgrid.kernels.compiled import kernel
from tightgrid.kernels.dispatch import Operation
from tightgrid.kernels.gpu import GpuKernel


class PackedRows(NamedTuple):
    """A matrix whose codes are still packed."""

    words: Tensor  # int32 [rows, words]
    scales: Tensor  # [rows, groups]
    offsets: Tensor | None
    group_index: Tensor | None  # each column's group, if groups are not runs of `group_size`
    grid: Grid
    group_size: int
    columns: int


def packed_words(columns: int, bits: int) -> int:
    return -(-columns * bits // 32)


def code_dtype(bits: int) -> torch.dtype:
    return torch.int8 if bits <= 8 else torch.int32


def pack(codes: Tensor, bits: int) -> Tensor:
    """Signed codes [rows, columns], of `code_dtype(bits)`, as int32 [rows, words]."""
    return PACK(codes, bits)


def unpack(words: Tensor, bits: int, columns: int) -> Tensor:
    if words.shape[1] != packed_words(columns, bits):
        raise ValueError(f"{words.shape[1]} words do not hold {columns} codes of {bits} bits")
    return UNPACK(words, bits, columns)


def pack_within(integers: Tensor, bounds: tuple[int, int]) -> Tensor:
    """Pack integers in as few bits as their `bounds` need. Unsigned ones are first shifted into the signed range."""
    bits = (bounds[1] - bounds[0]).bit_length()
    return pack(integers if bounds[0] else integers - 2 ** (bits - 1), bits)


def unpack_within(words: Tensor, bounds: tuple[int, int], count: int) -> Tensor:
    bits = (bounds[1] - bounds[0]).bit_length()
    integers = unpack(words, bits, count)
    return integers if bounds[0] else integers.add_(2 ** (bits - 1))


def words_of(codes: Tensor, grid: Grid) -> Tensor:
    """Pack a grid's codes. With a codebook, each vector of them becomes one number."""
    if isinstance(book := grid.levels, Codebook):
        return pack_within(book.numbers(codes), (0, 2**book.vector_bits - 1))
    return pack_within(codes, grid.code_range)


def codes_of(words: Tensor, grid: Grid, columns: int) -> Tensor:
    if isinstance(book := grid.levels, Codebook):
        return book.codes(unpack_within(words, (0, 2**book.vector_bits - 1), columns // VECTOR))
    return unpack_within(words, grid.code_range, columns)


def _positions(columns: int, bits: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The word and the bit at which each column's code starts."""
    start = torch.arange(columns, device=device) * bits
    return start // 32, start % 32


def pack_reference(codes: Tensor, bits: int) -> Tensor:
    word, shift = _positions(codes.shape[1], bits, codes.device)
    shifted = (codes.long() + (1 << (bits - 1))) << shift
    words = shifted.new_zeros(len(codes), packed_words(codes.shape[1], bits) + 1)
    words.index_add_(1, word, shifted & 0xFFFFFFFF).index_add_(1, word + 1, shifted >> 32)
    return words[:, :-1].int().contiguous()


def unpack_reference(words: Tensor, bits: int, columns: int) -> Tensor:
    word, shift = _positions(columns, bits, words.device)
    wide = torch.nn.functional.pad(words, (0, 1)).long()
    pairs = (wide[:, :-1] & 0xFFFFFFFF) | (wide[:, 1:] << 32)
    return (((pairs[:, word] >> shift) & ((1 << bits) - 1)) - (1 << (bits - 1))).to(code_dtype(bits))


def _pack_cpu(codes: Tensor, bits: int) -> Tensor:
    words = torch.zeros(len(codes), packed_words(codes.shape[1], bits), dtype=torch.int32)
    _pack(codes.contiguous(), bits, words)
    return words


def _unpack_cpu(words: Tensor, bits: int, columns: int) -> Tensor:
    codes = torch.empty(len(words), columns, dtype=code_dtype(bits))
    _unpack(words.contiguous(), bits, codes)
    return codes


PACK = Operation(pack_reference, cpu=_pack_cpu)
UNPACK = Operation(
    unpack_reference, cpu=_unpack_cpu, gpu=GpuKernel("packed", "unpack", lambda words, bits, columns: (bits,))
)


@kernel
def _pack(codes: NDArray, bits: int, words: NDArray) -> None:
    for r in prange(codes.shape[0]):
        pending, pending_bits, word = 0, 0, 0
        for j in range(codes.shape[1]):
            pending |= (int(np.int64(codes[r, j])) + (1 << (bits - 1))) << pending_bits
            pending_bits += bits
            if pending_bits >= 32:
                words[r, word] = np.int32(pending)
                pending, pending_bits, word = pending >> 32, pending_bits - 32, word + 1
        if pending_bits:
            words[r, word] = np.int32(pending)


@kernel
def _unpack(words: NDArray, bits: int, codes: NDArray) -> None:
    for r in prange(codes.shape[0]):
        pending, pending_bits, word = 0, 0, 0
        for j in range(codes.shape[1]):
            if pending_bits < bits:
                pending |= (int(np.int64(words[r, word])) & 0xFFFFFFFF) << pending_bits
                pending_bits, word = pending_bits + 32, word + 1
            codes[r, j] = (pending & ((1 << bits) - 1)) - (1 << (bits - 1))
            pending, pending_bits = pending >> bits, pending_bits - bits
