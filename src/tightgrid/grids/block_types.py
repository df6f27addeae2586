"""llama.cpp's block types, smallest first. Each class has its type's name, its grid and the bytes of its blocks.

Every subclass of `BlockType` here is found by itself. Importing this does not import torch.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

from tightgrid.grids.block_fields import Block, interleaved, little_endian, negated
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.grid import Grid
from tightgrid.grids.levels import E2M1, Integers, Table
from tightgrid.grids.scales import FP16, Byte, Half, Nested

if TYPE_CHECKING:
    from torch import Tensor

BLOCK_TYPES: dict[str, type[BlockType]] = {}
_IQ4_LEVELS = Table("gguf.quants:IQ4_NL.kvalues")
_ODD_SUBSCALES = Nested(1, 31, stride=2)
_FP16_OFFSET = Half(smallest=0)


class BlockType:
    grid: ClassVar[Grid]
    is_offered = True  # It is one of `TYPES`, among which --type and --size choose.

    def __init_subclass__(cls) -> None:
        cls.grid = replace(cls.grid, name=cls.__name__)
        BLOCK_TYPES[cls.__name__] = cls

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        """The members of llama.cpp's struct, in their order, each as uint8 [blocks, bytes]."""
        raise NotImplementedError


class TQ2_0(BlockType):
    grid = Grid(Integers(-1, 1), FP16, 256)
    is_offered = False  # It only stores what --bits 2 --grid narrow gives.

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [interleaved(b.codes, 2, 32), b.scale]


def _signs_and_subscale(b: Block) -> Tensor:
    """int64 [blocks, groups]: a word of 32 bits, with the seven signs of each of four vectors and then their scale."""
    shifts = b.signs.new_tensor([0, 7, 14, 21])
    return (b.signs.unflatten(1, (-1, 4)) << shifts).sum(2) | b.subscales.long() << 28


class IQ2_XXS(BlockType):
    grid = Grid(Codebook("gguf.quants:IQ2_XXS", width=8, index_bits=8, even=True, gain=1 / 8), _ODD_SUBSCALES, 32)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        indices = (b.codes.unflatten(1, (-1, 4)) << b.codes.new_tensor([0, 8, 16, 24])).sum(2)
        return [b.scale, little_endian(indices | _signs_and_subscale(b) << 32, 8)]


class IQ2_XS(BlockType):
    grid = Grid(Codebook("gguf.quants:IQ2_XS", width=8, index_bits=9, even=True, gain=1 / 8), _ODD_SUBSCALES, 16)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [b.scale, little_endian(b.codes | b.signs << 9, 2), interleaved(b.subscales, 4, 1)]


class IQ2_S(BlockType):
    grid = Grid(Codebook("gguf.quants:IQ2_S", width=8, index_bits=10, even=False, gain=1 / 8), _ODD_SUBSCALES, 16)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        low, high = little_endian(b.codes, 1), interleaved(b.codes >> 8, 2, 1)
        return [b.scale, low, little_endian(b.signs, 1), high, interleaved(b.subscales, 4, 1)]


class Q2_0(BlockType):
    grid = Grid(Integers(-2, 1), FP16, 64)
    is_offered = False  # Older builds of llama.cpp cannot read it, so it is taken only where a size needs it.

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [negated(b.scale), interleaved(3 - b.codes, 2, 1)]  # llama.cpp's levels are ours negated: -1 to 2.


class Q2_K(BlockType):
    grid = Grid(Integers(0, 3), Nested(0, 15), 16, offset=Nested(0, 15, least=0))

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [b.subscales | b.suboffsets << 4, interleaved(b.codes, 2, 32), b.scale, negated(b.offset)]


class IQ3_XXS(BlockType):
    grid = Grid(Codebook("gguf.quants:IQ3_XXS", width=4, index_bits=8, even=True, gain=1 / 4), _ODD_SUBSCALES, 32)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [b.scale, little_endian(b.codes, 1), little_endian(_signs_and_subscale(b), 4)]


class IQ3_S(BlockType):
    grid = Grid(Codebook("gguf.quants:IQ3_S", width=4, index_bits=9, even=False), _ODD_SUBSCALES, 32)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        low, high = little_endian(b.codes, 1), interleaved(b.codes >> 8, 1, 1)
        return [b.scale, low, high, little_endian(b.signs, 1), interleaved(b.subscales, 4, 1)]


class Q3_K(BlockType):
    grid = Grid(Integers(-4, 3), Nested(-32, 31), 16)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        subscales = [interleaved(b.subscales, 4, 8), interleaved(b.subscales >> 4, 2, 4)]
        return [interleaved(b.codes >> 2, 1, 32), interleaved(b.codes, 2, 32), *subscales, b.scale]


class IQ4_XS(BlockType):
    grid = Grid(_IQ4_LEVELS, Nested(-32, 31), 32)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        subscales = [interleaved(b.subscales >> 4, 2, 1), interleaved(b.subscales, 4, 1)]
        return [b.scale, *subscales, interleaved(b.codes, 4, 16)]


class MXFP4(BlockType):
    grid = Grid(E2M1, Byte("E8M0", mantissa=0, bias=127, least=67, most=187), 32)
    is_offered = False  # It is one of `FLOAT_TYPES`, since other formats hold it too.

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [b.scale, interleaved(b.codes, 4, 16)]


def _k_scales(b: Block) -> list[Tensor]:
    """How Q4_K and Q5_K begin. The first four 6-bit numbers take a byte each, with the others' high bits on top."""
    first_four = [each[:, :4] | (each[:, 4:] >> 4 << 6) for each in (b.subscales, b.suboffsets)]
    last_four = (b.subscales[:, 4:] & 15) | (b.suboffsets[:, 4:] << 4)
    return [b.scale, negated(b.offset), *first_four, last_four]


class Q4_K(BlockType):
    grid = Grid(Integers(0, 15), Nested(0, 63), 32, offset=Nested(0, 63, least=0))

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [*_k_scales(b), interleaved(b.codes, 4, 32)]


class IQ4_NL(BlockType):
    grid = Grid(_IQ4_LEVELS, FP16, 32)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [b.scale, interleaved(b.codes, 4, 16)]


class Q4_0(BlockType):
    grid = Grid(Integers(-8, 7), FP16, 32)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [b.scale, interleaved(b.codes, 4, 16)]


class Q4_1(BlockType):
    grid = Grid(Integers(0, 15), FP16, 32, offset=_FP16_OFFSET)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [b.scale, b.offset, interleaved(b.codes, 4, 16)]


class Q5_K(BlockType):
    grid = Grid(Integers(0, 31), Nested(0, 63), 32, offset=Nested(0, 63, least=0))

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [*_k_scales(b), interleaved(b.codes >> 4, 1, 32), interleaved(b.codes, 4, 32)]


class Q5_0(BlockType):
    grid = Grid(Integers(-16, 15), FP16, 32)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [b.scale, interleaved(b.codes >> 4, 1, 1), interleaved(b.codes, 4, 16)]


class Q5_1(BlockType):
    grid = Grid(Integers(0, 31), FP16, 32, offset=_FP16_OFFSET)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [b.scale, b.offset, interleaved(b.codes >> 4, 1, 1), interleaved(b.codes, 4, 16)]


class Q6_K(BlockType):
    grid = Grid(Integers(-32, 31), Nested(-128, 127), 16)

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        signed_subscales = b.subscales - 128  # uint8 wraps around, which gives an int8's bits.
        return [interleaved(b.codes, 4, 64), interleaved(b.codes >> 4, 2, 32), signed_subscales, b.scale]


class Q8_0(BlockType):
    grid = Grid(Integers(-127, 127), FP16, 32)  # llama.cpp itself never writes -128.

    @staticmethod
    def pack(b: Block) -> list[Tensor]:
        return [b.scale, b.codes - 127]
