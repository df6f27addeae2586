"""From a placement to a GGUF's tensors. Their bytes are only computed as they are written."""

from collections.abc import Iterator, Mapping
from functools import partial

import torch
from torch import Tensor

from tightgrid.formats.gguf.blocks import block_type, encode
from tightgrid.formats.gguf.container import Entry
from tightgrid.formats.gguf.conversion import Conversion
from tightgrid.formats.gguf.reading.rows import DTYPES
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.placement import Place
from tightgrid.grids import TYPES, grid_named
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import FP16
from tightgrid.solver.matrix import quantize_matrix

_ROUNDED_AT_ONCE = 2**20  # weights


def entries_of(
    conversion: Conversion, outline: Outline, rounds_tables: bool = False, checkpoint: Checkpoint | None = None
) -> list[Entry]:
    """The file's tensors in order. Without the `checkpoint`, the quantized ones have a size but no bytes."""
    floats, schemes, entries = outline.floats | conversion.constants, outline.contents.packed, []
    for name, place in conversion.placement(outline).items():
        is_rotated = place.first.layer in schemes and schemes[place.first.layer].rotation != "none"
        if is_solved := place.first.layer in schemes:
            narrow = outline.contents.recipe["grid"] == "narrow"
            (kind,) = {block_type(scheme, narrow) for scheme in {schemes[layer] for layer in place.layers}}
            pieces = partial(_encoded_codes, place, checkpoint, kind)
        else:
            is_rounded = rounds_tables and name in conversion.tables
            kind = (
                "Q8_0" if is_rounded else conversion.float_type(outline, name, place, floats[place.first.tensor].dtype)
            )
            pieces = partial(_encoded_floats, place, floats, kind)
        entries.append(Entry(name, kind, place.shape, pieces, is_rotated, is_solved))
    return entries


def _encoded_codes(place: Place, checkpoint: Checkpoint | None, kind: str) -> Iterator[Tensor]:
    assert checkpoint is not None
    return (encode(rows, kind) for rows in place.quantized_rows(checkpoint))


def _encoded_floats(place: Place, floats: Mapping[str, Tensor], kind: str) -> Iterator[Tensor]:
    for rows in place.float_rows(floats):
        if kind == "Q8_0":
            yield encode(_rounded_to_8_bits(rows), kind)
        elif kind in DTYPES:
            yield float_bytes(rows, kind)
        else:  # Without a Hessian no block depends on another, so each is solved as a row of its own.
            for blocks in rows.reshape(-1, span := TYPES[kind].span).split(_ROUNDED_AT_ONCE // span):
                yield encode(quantize_matrix(blocks, type=kind), kind)


def float_bytes(values: Tensor, kind: str) -> Tensor:
    most = torch.finfo(DTYPES[kind]).max
    return values.float().clamp(-most, most).to(DTYPES[kind]).flatten().view(torch.uint8)


def _rounded_to_8_bits(rows: Tensor) -> QuantizedMatrix:
    blocks = rows.unflatten(1, (-1, 32))
    scales = FP16.nearest(blocks.abs().amax(2) / 127)
    codes = (blocks / scales[:, :, None]).round_().clamp_(-127, 127).flatten(1).to(torch.int8)
    return QuantizedMatrix(codes, scales.half(), grid_named("narrow", 8, 32))
