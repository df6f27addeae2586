"""What compressed-tensors calls each type, and the tensors that it stores one in."""

from typing import Any

import torch
from torch import Tensor

from tightgrid.grids.levels import E2M1, E4M3
from tightgrid.kernels.packing import pack, packed_words, unpack
from tightgrid.model.packed import Scheme

_INTEGERS, _FP8, _NVFP4, _MXFP4 = "pack-quantized", "float-quantized", "nvfp4-pack-quantized", "mxfp4-pack-quantized"
_FLOATS: dict[str, tuple[str, dict[str, Any]]] = {
    "NVFP4": (_NVFP4, {"strategy": "tensor_group", "group_size": 16, "scale_dtype": "torch.float8_e4m3fn"}),
    "MXFP4": (_MXFP4, {"strategy": "group", "group_size": 32, "scale_dtype": "torch.uint8"}),
    "FP8": (_FP8, {"strategy": "channel"}),
    "FP8_BLOCK": (_FP8, {"strategy": "block", "block_structure": [128, 128]}),
}
_INPUTS: dict[str, dict[str, Any]] = {
    "NVFP4": _FLOATS["NVFP4"][1] | {"dynamic": "local"},
    "FP8": {"strategy": "token", "dynamic": True},
    "FP8_BLOCK": {"strategy": "group", "group_size": 128, "dynamic": True},
}


def type_of_inputs(group: dict[str, Any]) -> str | None:
    """The type whose inputs are rounded as this config group's are."""
    said = (group.get("input_activations") or {}).items()
    return next((name for name, own in _INPUTS.items() if own.items() <= said and ("type", "float") in said), None)


def described(scheme: Scheme, group_size: int) -> dict[str, Any]:
    """A config group, but for its targets. `group_size` is the recipe's."""
    if scheme.type in _FLOATS:
        format, grouping = _FLOATS[scheme.type]
        numbers = {"num_bits": scheme.bits, "type": "float", "symmetric": True}
        inputs = {"input_activations": numbers | _INPUTS[scheme.type]} if scheme.activations else {}
        return {"format": format, "weights": numbers | grouping} | inputs
    grouping = {"strategy": "channel", "group_size": None}
    grouping = grouping if group_size < 0 else {"strategy": "group", "group_size": group_size}
    weights = {"num_bits": scheme.bits, "type": "int", "symmetric": not scheme.type}
    return {"format": _INTEGERS, "weights": weights | grouping}


def encode(scheme: Scheme, native: dict[str, Tensor]) -> dict[str, Tensor]:
    scales = native["scales"]
    if scheme.type not in _FLOATS:
        shape = torch.tensor([scheme.rows, scheme.columns])
        tensors = {"weight_packed": native["codes"], "weight_scale": scales, "weight_shape": shape}
        points = scheme.zero_points(native)
        return tensors if points is None else tensors | {"weight_zero_point": pack(points.T, scheme.bits).T}
    codes = scheme.codes(native["codes"])
    if scheme.bits == 8:
        return {"weight": E4M3.as_bits(codes).view(torch.float8_e4m3fn), "weight_scale": scales}
    nibbles = E2M1.as_bits(codes)
    tensors = {"weight_packed": nibbles[:, ::2] | (nibbles[:, 1::2] << 4), "weight_scale": scales}
    if "tensor_scale" in native:
        tensors |= {"weight_scale": scales.view(torch.float8_e4m3fn), "weight_global_scale": 1 / native["tensor_scale"]}
    return tensors | ({"input_global_scale": 1 / native["input_scale"]} if "input_scale" in native else {})


def decode(group: dict[str, Any], tensors: dict[str, Tensor]) -> Tensor:
    """fp32 [out, in], by what its config group says."""
    format, weights, scales = group["format"], group["weights"], tensors["weight_scale"].float()
    if format == _INTEGERS:
        bits, columns = weights["num_bits"], int(tensors["weight_shape"][1])
        if tensors["weight_packed"].shape[1] != packed_words(columns, bits):
            raise ValueError("not what the configuration says")
        levels = unpack(tensors["weight_packed"], bits, columns).float()
        if not weights["symmetric"]:
            points = unpack(tensors["weight_zero_point"].T, bits, len(levels)).T
            levels -= points.repeat_interleave(weights["group_size"] or columns, 1)
    elif format == _FP8:
        levels = tensors["weight"].float()
    else:
        nibbles = torch.stack([tensors["weight_packed"] & 15, tensors["weight_packed"] >> 4], 2).flatten(1).int()
        levels = torch.tensor(E2M1.magnitudes)[nibbles & 7] * (1 - 2 * (nibbles >> 3))
        scales = scales / tensors["weight_global_scale"] if format == _NVFP4 else (scales - 127).exp2()
    rows, columns = levels.shape
    height, width = weights.get("block_structure") or (1, weights.get("group_size") or columns)
    return levels * scales.repeat_interleave(height, 0).repeat_interleave(width, 1)[:rows, :columns]
