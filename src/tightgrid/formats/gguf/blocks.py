"""llama.cpp's block types that can carry our codes and scales exactly, and their bytes."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.model.packed import Scheme


def _interleaved(values: Tensor, bits: int, stride: int) -> Tensor:
    """uint8 [blocks, n] of `bits` each. A byte takes values that lie `stride` apart, the first in its lowest bits."""
    parts = values.view(len(values), -1, 8 // bits, stride) & ((1 << bits) - 1)
    shifts = torch.arange(0, 8, bits, dtype=torch.uint8)[:, None]
    return (parts << shifts).sum(2, dtype=torch.uint8).flatten(1)


def _filled(like: Tensor, count: int, byte: int) -> Tensor:
    """Sub-scales, all one."""
    return like.new_full((len(like), count), byte)


@dataclass(frozen=True)
class BlockType:
    name: str
    bits: int
    length: int  # weights in a block, which has one scale
    size: int  # bytes
    offset: int  # added to each code
    fields: Callable[[Tensor, Tensor], list[Tensor]]  # from the offset codes and the scale's two bytes

    def encode(self, matrix: QuantizedMatrix) -> Tensor:
        """uint8 [rows, bytes]. A group longer than a block repeats its scale."""
        scales = matrix.scales[:, matrix.column_groups()[:: self.length]].reshape(-1, 1).view(torch.uint8)
        codes = (matrix.codes + self.offset).view(torch.uint8).reshape(-1, self.length)
        return torch.cat(self.fields(codes, scales), 1).view(len(matrix.codes), -1)


Q8_0 = BlockType("Q8_0", 8, 32, 34, 0, lambda u, d: [d, u])
_TERNARY = BlockType("TQ2_0", 2, 256, 66, 1, lambda u, d: [_interleaved(u, 2, 32), d])
_SMALLEST_FIRST = (
    BlockType("Q2_K", 2, 256, 84, 2, lambda u, d: [_filled(u, 16, 0x21), _interleaved(u, 2, 32), d, d]),
    BlockType(
        "Q3_K",
        3,
        256,
        110,
        4,
        lambda u, d: [_interleaved(u >> 2, 1, 32), _interleaved(u, 2, 32), _filled(u, 8, 0x11), _filled(u, 4, 0xAA), d],
    ),
    BlockType("Q4_0", 4, 32, 18, 8, lambda u, d: [d, _interleaved(u, 4, 16)]),
    BlockType("Q5_0", 5, 32, 22, 16, lambda u, d: [d, _interleaved(u >> 4, 1, 1), _interleaved(u, 4, 16)]),
    BlockType(
        "Q6_K",
        6,
        256,
        210,
        32,
        lambda u, d: [_interleaved(u, 4, 64), _interleaved(u >> 4, 2, 32), _filled(u, 16, 1), d],
    ),
    Q8_0,
)


def block_type(scheme: Scheme, narrow: bool) -> BlockType:
    """The smallest that holds the scheme, whose width and groups must be multiples of 32."""
    types = (_TERNARY, *_SMALLEST_FIRST) if narrow else _SMALLEST_FIRST
    return next(
        t for t in types if scheme.bits <= t.bits and scheme.columns % t.length == scheme.group_size % t.length == 0
    )
