"""A quantized model's tensors, as llama.cpp names, orders and stores them."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tightgrid.formats.base import Outline, dtype_name
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.blocks import block_type, encode
from tightgrid.formats.gguf.container import Entry
from tightgrid.formats.native import Checkpoint
from tightgrid.grids import grid_named
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import FP16

TABLES = ("token_embd.weight", "output.weight")
_HALF_SAFE = 6e4


def _rounded_table(table: Tensor) -> Iterator[Tensor]:
    for rows in table.split(4096):
        blocks = rows.float().unflatten(1, (-1, 32))
        scales = FP16.nearest(blocks.abs().amax(2) / 127)
        codes = (blocks / scales[:, :, None]).round_().clamp_(-127, 127).flatten(1).to(torch.int8)
        yield encode(QuantizedMatrix(codes, scales.half(), grid_named("narrow", 8, 32)), "Q8_0")


def _plain(config: Any, name: str, tensor: Tensor, dtype: torch.dtype) -> Iterator[Tensor]:
    tensor = tensor.clamp(-_HALF_SAFE, _HALF_SAFE) if dtype.itemsize < tensor.itemsize == 4 else tensor
    yield families.reorder_rows(config, name, tensor).to(dtype).contiguous().view(torch.uint8)


def _encoded(checkpoint: Checkpoint | None, config: Any, layer: str, name: str, kind: str) -> Iterator[Tensor]:
    assert checkpoint is not None
    scheme = checkpoint.schemes[layer]
    order = families.reorder_rows(config, name, torch.arange(scheme.rows))
    return (encode(checkpoint.matrix(layer, order[rows]), kind) for rows in scheme.pieces())


def _float_entry(outline: Outline, name: str, tensor: Tensor) -> Entry:
    config = outline.source.config
    if config.model_type == "gpt2" and name.startswith("blk") and tensor.ndim == 2:
        tensor = tensor.T
    keeps = tensor.ndim == 2 and tensor.dtype in (torch.float16, torch.bfloat16) and not name.startswith("position")
    dtype = tensor.dtype if keeps else torch.float32
    if name.startswith("position") and any(scheme.type for scheme in outline.contents.schemes.values()):
        dtype = torch.float16  # it is only looked up, and is 4% of a small file
    return Entry(name, dtype_name(dtype), tuple(tensor.shape), partial(_plain, config, name, tensor, dtype))


def entries_of(outline: Outline, rounds_tables: bool, checkpoint: Checkpoint | None = None) -> list[Entry]:
    """Only with the `checkpoint` do those of quantized matrices have their bytes."""
    config, narrow, entries = outline.source.config, outline.contents.recipe["grid"] == "narrow", []
    named = [(families.tensor_name(name), tensor) for name, tensor in outline.floats.items()]
    for name, tensor in (*named, *families.rope(config).tensors.items()):
        if rounds_tables and name in TABLES:
            entries.append(Entry(name, "Q8_0", tuple(tensor.shape), partial(_rounded_table, tensor)))
        elif name is not None:
            entries.append(_float_entry(outline, name, tensor))
    for layer, scheme in outline.contents.packed.items():
        name, kind = str(families.tensor_name(f"{layer}.weight")), block_type(scheme, narrow)
        pieces = partial(_encoded, checkpoint, config, layer, name, kind)
        entries.append(Entry(name, kind, (scheme.rows, scheme.columns), pieces))
    return entries
