"""Weights published in FP8 or MXFP4, read as the floats that they stand for."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.model.source.deferred import deferred, stacked

_E2M1 = (0, 0.5, 1, 1.5, 2, 3, 4, 6, -0.0, -0.5, -1, -1.5, -2, -3, -4, -6)
_FP8 = (torch.float8_e4m3fn, torch.float8_e4m3fnuz, torch.float8_e5m2, torch.float8_e5m2fnuz)
_TWO_A_BYTE = (torch.int8, torch.uint8, torch.float4_e2m1fn_x2)
_SCALE_ENDINGS = ("_scale_inv", "_scale", "_weight_scale")
_FOR_ACTIVATIONS = re.compile(
    r"[._](input|activation|output)_scale(_ub|_inv)?$|\.(q|k|v|kv|prob)_scale$|\.(weight|input|k|v)_zero_point$"
)


@dataclass(frozen=True)
class Narrow:
    """What a quantization_config says about floats of 8 or 4 bits."""

    name: str
    blocks: tuple[tuple[int, int], ...] = ()  # the rows and columns that may share a scale


def narrow_kind(described: dict[str, Any]) -> Narrow | None:
    """The FP8 or MXFP4 format that a quantization_config describes. None for any other quantization."""
    method = str(described.get("quant_method")).lower()
    if method == "mxfp4":
        return Narrow("MXFP4")
    if method in ("fp8", "mxfp8", "fbgemm_fp8"):
        return Narrow("FP8", _pairs([described.get("weight_block_size", (128, 128))]))
    if method.startswith("modelopt") or "quant_algo" in described:
        plain = described.get("quant_algo") in ("FP8", "FP8_PER_CHANNEL_PER_TOKEN", "MXFP8")
        return Narrow("FP8") if plain else None
    if method != "compressed-tensors" or not isinstance(groups := described.get("config_groups"), dict):
        return None
    weights = [group.get("weights") or {} if isinstance(group, dict) else {} for group in groups.values()]
    kinds = {(each.get("type"), each.get("num_bits"), each.get("symmetric", True)) for each in weights}
    sparse = (described.get("sparsity_config") or {}).get("format", "dense") != "dense"
    if kinds != {("float", 8, True)} or sparse or described.get("transform_config"):
        return None
    return Narrow("FP8", _pairs([each.get("block_structure") or (1, each.get("group_size")) for each in weights]))


def _pairs(sizes: list[Any]) -> tuple[tuple[int, int], ...]:
    pairs = (pair for pair in sizes if isinstance(pair, list | tuple) and len(pair) == 2)
    return tuple((pair[0], pair[1]) for pair in pairs if all(isinstance(size, int) and size > 0 for size in pair))


def holds_fp8(tensors: dict[str, Tensor]) -> bool:
    return any(tensor.dtype in _FP8 for tensor in tensors.values())


def as_floats(tensors: dict[str, Tensor], kind: Narrow | None, where: str) -> dict[str, Tensor]:
    """The tensors with each narrow one decoded, as a deferred tensor, and without their scales.

    If no `kind` is declared, FP8 that has no scale is taken at face value. `where` names the model in errors.
    """
    scaled: dict[str, tuple[str, str]] = {}
    for name, tensor in tensors.items():
        if name.endswith("_blocks") and tensor.dtype == torch.uint8:
            scaled[name.removesuffix("_blocks")] = name, name.removesuffix("_blocks") + "_scales"
        elif tensor.dtype in _FP8 or (kind and tensor.dtype in _TWO_A_BYTE and tensor.ndim > 1):
            names = [*(name + ending for ending in _SCALE_ENDINGS), name.removesuffix("weight") + "scale"]
            if scales := next((each for each in names if each in tensors), None):
                scaled[name] = name, scales
            elif kind and tensor.dtype in _FP8 and tensor.ndim > 1:
                raise TightgridError(f"{where} is incomplete: {name} is in FP8, and its scale is missing.")
    used = {name for pair in scaled.values() for name in pair}
    rest = {name: tensor for name, tensor in tensors.items() if name not in used and not _FOR_ACTIVATIONS.search(name)}
    dtype = _float_dtype(rest)
    floats = {
        name: deferred(Tensor.float, tensor, shape=tensor.shape, dtype=dtype) if tensor.dtype in _FP8 else tensor
        for name, tensor in rest.items()
        # Some releases keep the scale of a layer that they left in floats.
        if not name.endswith((".weight_scale", ".weight_scale_inv"))
    }
    for name, (codes, scales) in scaled.items():
        try:
            if codes != name:
                floats[name] = _from_mxfp4(tensors[codes], tensors[scales], dtype)
            else:
                floats[name] = _scaled(tensors[codes], tensors[scales], kind.blocks if kind else ((128, 128),), dtype)
        except (KeyError, ValueError) as error:
            raise TightgridError(f"{where} is damaged: {scales} is missing, or does not fit {codes}.") from error
    return floats


def _float_dtype(tensors: dict[str, Tensor]) -> torch.dtype:
    """The commonest dtype among the tensors that the publisher left float."""
    sizes: Counter[torch.dtype] = Counter({torch.bfloat16: 0})
    for tensor in tensors.values():
        if tensor.is_floating_point() and tensor.itemsize > 1:
            sizes[tensor.dtype] += tensor.numel()
    return sizes.most_common(1)[0][0]


def _from_mxfp4(blocks: Tensor, scales: Tensor, dtype: torch.dtype) -> Tensor:
    """Decode gpt-oss's experts, from [experts, out, in / 32, 16] bytes to [experts, in, out] floats."""
    if blocks.ndim != 4 or blocks.shape[:-1] != scales.shape:
        raise ValueError
    return _scaled(blocks.flatten(2), scales, (), dtype).mT


def _scaled(codes: Tensor, scales: Tensor, blocks: tuple[tuple[int, int], ...], dtype: torch.dtype) -> Tensor:
    """Codes times scales, deferred. The block that shares a scale is one of `blocks`, or follows from the shapes."""
    if codes.ndim == 3:
        each = scales.reshape(1).expand(len(codes)) if scales.numel() == 1 else scales
        return stacked([_scaled(*expert, blocks, dtype) for expert in zip(codes, each, strict=True)])
    rows, columns = codes.shape
    if codes.dtype in _TWO_A_BYTE:
        columns *= 2
    if scales.ndim < 2 and scales.numel() in (1, rows):
        scales = scales.reshape(-1, 1)
    down, across = scales.shape
    fitting = [(h, w) for h, w in blocks if (math.ceil(rows / h), math.ceil(columns / w)) == (down, across)]
    if not fitting and (not down * across or rows % down or columns % across):
        raise ValueError
    block = fitting[0] if fitting else (rows // down, columns // across)
    return deferred(partial(_decoded, block=block), codes, scales, shape=(rows, columns), dtype=dtype)


def _decoded(codes: Tensor, scales: Tensor, block: tuple[int, int]) -> Tensor:
    """Codes times scales, in fp32. Blocks at the lower and the right edge may be cut short."""
    if codes.dtype in _TWO_A_BYTE:
        table = torch.tensor([(_E2M1[byte & 15], _E2M1[byte >> 4]) for byte in range(256)], dtype=torch.float32)
    else:
        table = torch.arange(256, dtype=torch.uint8).view(codes.dtype).float()
    values = table.index_select(0, codes.view(torch.uint8).flatten().int()).view(len(codes), -1)
    scales = torch.exp2(scales.float() - 127) if scales.dtype == torch.uint8 else scales.float()
    scales = scales.repeat_interleave(block[0], 0)[: len(values)]
    whole = values.shape[1] // block[1]
    values[:, : whole * block[1]].unflatten(1, (whole, block[1])).mul_(scales[:, :whole, None])
    values[:, whole * block[1] :].mul_(scales[:, -1:])
    return values
