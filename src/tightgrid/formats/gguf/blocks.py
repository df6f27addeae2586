"""The bytes of llama.cpp's block types."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.formats.limits import refuse
from tightgrid.grids import AFFINE, TYPES
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.levels import E2M1
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import Byte, Nested, ScaleFormat
from tightgrid.model.packed import Scheme


class _Blocks(NamedTuple):
    """uint8 [blocks, n] each. A weight is d·i·level + m·j, or d·level + m where nothing is nested."""

    u: Tensor  # codes, counted from the lowest
    d: Tensor  # the two bytes of an fp16
    i: Tensor  # counted from the lowest
    m: Tensor  # as d
    j: Tensor


def _interleaved(values: Tensor, bits: int, stride: int) -> Tensor:
    """uint8 [blocks, n] of `bits` each. A byte takes values that lie `stride` apart, the first in its lowest bits."""
    parts = values.view(len(values), -1, 8 // bits, stride) & ((1 << bits) - 1)
    shifts = torch.arange(0, 8, bits, dtype=torch.uint8)[:, None]
    return (parts << shifts).sum(2, dtype=torch.uint8).flatten(1)


def _half(values: Tensor) -> Tensor:
    return values.half().reshape(-1, 1).view(torch.uint8)


def _k_header(b: _Blocks) -> list[Tensor]:
    """Of Q4_K and Q5_K. The first four integers have a byte each, whose spare bits are the high ones of the rest."""
    firsts = [each[:, :4] | (each[:, 4:] >> 4 << 6) for each in (b.i, b.j)]
    return [b.d, _negated(b.m), *firsts, (b.i[:, 4:] & 15) | (b.j[:, 4:] << 4)]


def _negated(half: Tensor) -> Tensor:
    return _half(-half.view(torch.float16))


def _fifth_bits(u: Tensor) -> list[Tensor]:
    return [_interleaved(u >> 4, 1, 1), _interleaved(u, 4, 16)]


_FIELDS: dict[str, Callable[[_Blocks], list[Tensor]]] = {
    "TQ2_0": lambda b: [_interleaved(b.u, 2, 32), b.d],
    "Q2_K": lambda b: [b.i | (b.j << 4), _interleaved(b.u, 2, 32), b.d, _negated(b.m)],
    "Q3_K": lambda b: [
        *(_interleaved(b.u >> 2, 1, 32), _interleaved(b.u, 2, 32)),
        *(_interleaved(b.i, 4, 8), _interleaved(b.i >> 4, 2, 4), b.d),
    ],
    "IQ4_XS": lambda b: [b.d, _interleaved(b.i >> 4, 2, 1), _interleaved(b.i, 4, 1), _interleaved(b.u, 4, 16)],
    "Q4_K": lambda b: [*_k_header(b), _interleaved(b.u, 4, 32)],
    "IQ4_NL": lambda b: [b.d, _interleaved(b.u, 4, 16)],
    "Q4_0": lambda b: [b.d, _interleaved(b.u, 4, 16)],
    "Q4_1": lambda b: [b.d, b.m, _interleaved(b.u, 4, 16)],
    "Q5_K": lambda b: [*_k_header(b), _interleaved(b.u >> 4, 1, 32), _interleaved(b.u, 4, 32)],
    "Q5_0": lambda b: [b.d, *_fifth_bits(b.u)],
    "Q5_1": lambda b: [b.d, b.m, *_fifth_bits(b.u)],
    "Q6_K": lambda b: [_interleaved(b.u, 4, 64), _interleaved(b.u >> 4, 2, 32), b.i ^ 128, b.d],
    "Q8_0": lambda b: [b.d, b.u ^ 128],
}


class _Vectors(NamedTuple):
    """Of a codebook's type, [blocks, n] each."""

    indices: Tensor  # int64
    signs: Tensor  # int64, the bits of a vector
    d: Tensor
    i: Tensor

    @property
    def low(self) -> Tensor:
        return (self.indices & 255).to(torch.uint8)

    def high(self, bits: int) -> Tensor:
        return _interleaved((self.indices >> 8).to(torch.uint8), bits, 1)

    @property
    def signs_and_scales(self) -> Tensor:
        """[blocks, groups, 4]: in a word, four vectors' seven signs and then their scale."""
        words = (self.signs.unflatten(1, (-1, 4)) << torch.arange(0, 28, 7)).sum(2) | self.i.long() << 28
        return _bytes(words, 4)


def _bytes(numbers: Tensor, count: int) -> Tensor:
    return (numbers[:, :, None] >> torch.arange(0, 8 * count, 8) & 255).to(torch.uint8)


_VECTOR_FIELDS: dict[str, Callable[[_Vectors], list[Tensor]]] = {
    "IQ2_XXS": lambda v: [v.d, torch.cat([v.low.unflatten(1, (-1, 4)), v.signs_and_scales], 2)],
    "IQ2_XS": lambda v: [v.d, _bytes(v.indices | v.signs << 9, 2), _interleaved(v.i, 4, 1)],
    "IQ2_S": lambda v: [v.d, v.low, _bytes(v.signs, 1), v.high(2), _interleaved(v.i, 4, 1)],
    "IQ3_XXS": lambda v: [v.d, v.low, v.signs_and_scales],
    "IQ3_S": lambda v: [v.d, v.low, v.high(1), _bytes(v.signs, 1), _interleaved(v.i, 4, 1)],
}


def _split(form: ScaleFormat | None, values: Tensor, groups: int) -> tuple[Tensor, Tensor]:
    if not isinstance(form, Nested):
        return _half(values), values
    units, multiples = form.split(values.reshape(-1, groups))
    return _half(units), ((multiples - form.low) / form.stride).to(torch.uint8)


def _unsigned(matrix: QuantizedMatrix, zero: int, length: int) -> Tensor:
    return (matrix.codes.view(torch.uint8) + zero).reshape(-1, length)


def _of_a_type(matrix: QuantizedMatrix) -> _Blocks:
    grid, groups = matrix.grid, matrix.grid.span // matrix.grid.group
    codes = _unsigned(matrix, 2 ** (grid.bits - 1) if grid.low else 0, grid.span)
    d, i = _split(grid.scale, matrix.scales, groups)
    m, j = (d, i) if matrix.offsets is None else _split(grid.offset, matrix.offsets, groups)
    return _Blocks(codes, d, i, m, j)


def _of_integers(matrix: QuantizedMatrix, kind: str) -> _Blocks:
    """Every nested scale is 1, and a group longer than a block repeats its scale. Q2_K's offset makes codes signed."""
    grid = TYPES["Q2_K" if kind == "TQ2_0" else kind]
    scales, zero = matrix.scales[:, matrix.column_groups()[:: grid.span]], 2 ** (grid.bits - 1) - (kind == "TQ2_0")
    ones = torch.ones(scales.numel(), grid.span // grid.group, dtype=torch.uint8)
    multiples = ones - (grid.scale.low if isinstance(grid.scale, Nested) else 0) % 256
    return _Blocks(_unsigned(matrix, zero, grid.span), _half(scales), multiples, _half(-scales), zero * ones)


def encode(matrix: QuantizedMatrix, kind: str) -> Tensor:
    """uint8 [rows, bytes]. `kind` is its `block_type`."""
    if isinstance(form := matrix.grid.scale, Byte):
        exponents = form.places(matrix.scales).round_().to(torch.uint8).reshape(-1, 1)
        nibbles = _interleaved(E2M1.as_bits(matrix.codes).reshape(-1, matrix.grid.group), 4, 16)
        return torch.cat([exponents, nibbles], 1).view(len(matrix.codes), -1)
    if isinstance(book := (grid := matrix.grid).levels, Codebook):
        indices, signs = book.split(matrix.codes.reshape(-1, grid.span))
        vectors = _Vectors(indices.flatten(1), signs, *_split(grid.scale, matrix.scales, grid.span // grid.group))
        return torch.cat([field.flatten(1) for field in _VECTOR_FIELDS[kind](vectors)], 1).view(len(matrix.codes), -1)
    blocks = _of_a_type(matrix) if matrix.grid.name else _of_integers(matrix, kind)
    return torch.cat(_FIELDS[kind](blocks), 1).view(len(matrix.codes), -1)


def block_type(scheme: Scheme, narrow: bool) -> str:
    """Its own type, or the smallest that holds its integers exactly. Their width and groups must be multiples of 32."""
    if scheme.type and scheme.type not in (*TYPES, "MXFP4"):
        what = "--grid affine" if scheme.type in AFFINE else scheme.type
        raise refuse("gguf", what, "Use --format compressed-tensors, or quantize with --type Q4_K_M")
    if scheme.type:
        return scheme.type
    if scheme.columns % 32:
        what = f"a quantized layer whose width of {scheme.columns} is no multiple of 32"
        raise refuse("gguf", what, "Leave it float with --ignore, or use --format compressed-tensors")
    grids = (TYPES[name] for name in ("Q2_K", "Q3_K", "Q4_0", "Q5_0", "Q6_K", "Q8_0"))
    name = next(
        g.name for g in grids if scheme.bits <= g.bits and scheme.columns % g.span == scheme.group_size % g.span == 0
    )
    return "TQ2_0" if narrow and name == "Q2_K" else name
