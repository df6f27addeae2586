"""A quantized model's tensors, as llama.cpp names, orders and stores them."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tightgrid.formats.base import Outline, dtype_name
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.blocks import block_type, encode
from tightgrid.formats.gguf.container import Entry
from tightgrid.formats.gguf.layouts import Place, place_of
from tightgrid.formats.gguf.rope import convert_rope
from tightgrid.formats.native import Checkpoint, Contents
from tightgrid.grids import grid_named
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import FP16

TABLES = ("token_embd.weight", "output.weight", "per_layer_token_embd.weight")
_HALF_SAFE = 6e4
_AT_ONCE = 2**23  # weights
_IN_FP32 = re.compile(r"^position|ssm_conv1d|ffn_gate_inp")  # of the matrices


def _pieces(rows: Tensor, columns: int) -> tuple[Tensor, ...]:
    return rows.split(max(1, _AT_ONCE // columns))


def _rounded_table(table: Tensor) -> Iterator[Tensor]:
    for rows in table.split(4096):
        blocks = rows.float().unflatten(1, (-1, 32))
        scales = FP16.nearest(blocks.abs().amax(2) / 127)
        codes = (blocks / scales[:, :, None]).round_().clamp_(-127, 127).flatten(1).to(torch.int8)
        yield encode(QuantizedMatrix(codes, scales.half(), grid_named("narrow", 8, 32)), "Q8_0")


def _plain(place: Place, rows: Tensor, tensor: Tensor, dtype: torch.dtype) -> Iterator[Tensor]:
    for member in tensor if tensor.ndim == 3 else [tensor]:
        for some in _pieces(rows, member.numel() // len(member)):
            values = member[some] if place.columns is None else member[some][:, place.columns]
            values = values if place.stored is None else place.stored(values.float())
            values = values.clamp(-_HALF_SAFE, _HALF_SAFE) if dtype.itemsize < values.itemsize == 4 else values
            yield values.to(dtype).contiguous().view(torch.uint8)


def _in_order(matrix: QuantizedMatrix, columns: Tensor | None) -> QuantizedMatrix:
    """Its groups are runs in that order: they move whole, or were solved so."""
    if columns is None:
        return matrix
    groups = matrix.column_groups()[columns][:: matrix.group_size]
    codes, *by_group = matrix.by_row
    return replace(matrix, group_index=None).with_rows(codes[:, columns], *(each[:, groups] for each in by_group))


def _encoded(
    checkpoint: Checkpoint | None, layers: list[str], rows: Tensor, columns: Tensor | None, kind: str
) -> Iterator[Tensor]:
    assert checkpoint is not None
    for layer in layers:
        for some in _pieces(rows, checkpoint.schemes[layer].columns):
            yield encode(_in_order(checkpoint.matrix(layer, some), columns), kind)


def _float_entries(outline: Outline, place: Place, tensor: Tensor) -> Iterator[Entry]:
    for name, rows in place.parts.items():
        keeps = tensor.ndim > 1 and tensor.dtype in (torch.float16, torch.bfloat16) and not _IN_FP32.search(name)
        dtype = tensor.dtype if keeps else torch.float32
        # GPT-2's positions are 4% of a small file. llama-quantize too gives fp16 to a matrix that fits no type.
        fits_no_type = tensor.ndim > 1 and tensor.shape[-1] % 32 and not keeps and not _IN_FP32.search(name)
        if (name.startswith("position") or fits_no_type) and any(s.type for s in outline.contents.schemes.values()):
            dtype = torch.float16
        shape = (*tensor.shape[:-2], len(rows), *tensor.shape[1:][-1:])
        yield Entry(name, dtype_name(dtype), shape, partial(_plain, place, rows, tensor, dtype))


def _placed(config: Any, name: str, tensor: Tensor) -> tuple[Place | None, Tensor]:
    """And the tensor as a vector, a matrix of [rows, columns] or a stack of them."""
    if families.family_of(config).transposed and ".h." in name and tensor.ndim == 2:
        tensor = tensor.T
    tensor = tensor[:, 0] if name.endswith("conv1d.weight") else tensor
    return place_of(config, name, tensor.shape[tensor.ndim == 3]), tensor


def matrices_of(contents: Contents) -> dict[str, list[str]]:
    """Each quantized tensor of the loaded model, and its layer or its experts, in their order."""
    found: dict[str, list[str]] = {}
    for layer in sorted(contents.packed, key=lambda name: int(re.sub(r".*\.(\d+)$|.*", r"0\1", name, count=1))):
        stack = layer.rpartition(".")[0]
        found.setdefault(stack if stack in contents.expert_stacks else f"{layer}.weight", []).append(layer)
    return found


def entries_of(
    outline: Outline, known: Collection[str], rounds_tables: bool, checkpoint: Checkpoint | None = None
) -> list[Entry]:
    """Of the floats, those that are `known`. Only with the `checkpoint` do quantized matrices have their bytes."""
    config, contents, entries = outline.source.config, outline.contents, list[Entry]()
    floats = [_placed(config, name, tensor) for name, tensor in outline.floats.items() if name in known]
    floats += [(Place({name: torch.arange(len(t))}), t) for name, t in convert_rope(config).tensors.items()]
    for place, tensor in floats:
        if place and rounds_tables and place.name in TABLES:
            entries.append(Entry(place.name, "Q8_0", tuple(tensor.shape), partial(_rounded_table, tensor)))
        elif place:
            entries += _float_entries(outline, place, tensor)
    schemes = contents.packed
    for tensor_name, layers in matrices_of(contents).items():
        scheme, stack = schemes[layers[0]], (len(layers),) if tensor_name in contents.expert_stacks else ()
        kind, place = (
            block_type(scheme, contents.recipe["grid"] == "narrow"),
            place_of(config, tensor_name, scheme.rows),
        )
        assert place is not None
        for name, rows in place.parts.items():
            pieces = partial(_encoded, checkpoint, layers, rows, place.columns, kind)
            entries.append(Entry(name, kind, (*stack, len(rows), scheme.columns), pieces))
    return entries
