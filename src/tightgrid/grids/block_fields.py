"""The fields of one of llama.cpp's blocks, and the ways in which its types pack them into bytes."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor


class Block(NamedTuple):
    """A batch of blocks. Every field is [blocks, n], and uint8 unless it says otherwise.

    A weight is scale * subscale * level + offset * suboffset. Only a type with nested scales uses the two sub-fields.
    """

    codes: Tensor  # Counted from the lowest level. For a codebook, they are the int64 indices of its entries.
    scale: Tensor  # The bytes of the block's scale.
    subscales: Tensor  # One for each group in the block, counted from the lowest.
    offset: Tensor  # The bytes of the block's fp16 offset.
    suboffsets: Tensor
    signs: Tensor  # For a codebook: int64, the sign bits of each vector.


def interleaved(values: Tensor, bits: int, stride: int) -> Tensor:
    """Packs the low `bits` of each value. A byte takes values that lie `stride` apart, the first in its lowest bits."""
    import torch

    parts = values.to(torch.uint8).view(len(values), -1, 8 // bits, stride) & ((1 << bits) - 1)
    packed, *later = parts.unbind(2)
    for place, part in enumerate(later, 1):
        packed = packed.add(part, alpha=1 << place * bits)
    return packed.flatten(1)


def little_endian(numbers: Tensor, size: int) -> Tensor:
    """uint8 [blocks, n * size]: the lowest `size` bytes of each of the int64 `numbers`."""
    shifts = numbers.new_tensor(range(0, 8 * size, 8))
    return (numbers[:, :, None] >> shifts & 255).byte().flatten(1)


def negated(fp16_bytes: Tensor) -> Tensor:
    return fp16_bytes ^ fp16_bytes.new_tensor([0, 128])
