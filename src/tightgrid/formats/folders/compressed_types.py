"""What compressed-tensors calls each type, and the tensors that it stores one in."""

from typing import Any

import torch
from torch import Tensor

from tightgrid.grids.levels import E2M1, E4M3
from tightgrid.kernels.packing import pack, packed_words, unpack
from tightgrid.model.packed import Scheme

_INTEGERS, _FP8, _NVFP4, _MXFP4 = "pack-quantized", "float-quantized", "nvfp4-pack-quantized", "mxfp4-pack-quantized"
PARTS = ("weight", "weight_packed", "weight_scale", "weight_global_scale", "weight_zero_point", "weight_shape")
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
FP8_CACHE = {"num_bits": 8, "type": "float", "strategy": "tensor", "symmetric": True, "dynamic": False}


def _is_rounded_as_we_can(inputs: dict[str, Any] | None) -> bool:
    return not inputs or (inputs.get("type") == "float" and (inputs["num_bits"] == 8 or inputs["group_size"] == 16))


def is_known(description: dict[str, Any]) -> bool:
    """Whether a folder asks for nothing beyond packed weights and FP8 or NVFP4 inputs."""
    sparse = (description.get("sparsity_config") or {}).get("format", "dense") != "dense"
    groups = description["config_groups"].values()
    plain = (_is_rounded_as_we_can(g.get("input_activations")) and not g.get("output_activations") for g in groups)
    return not sparse and not description.get("transform_config") and all(plain)


def shape_of(group: dict[str, Any], tensors: dict[str, Tensor]) -> tuple[int, int] | None:
    """The shape of the matrix that `decode` gives. None if `decode` does not know this layout."""
    format, weights, scales = group["format"], group["weights"], tensors["weight_scale"]
    if "weight_g_idx" in tensors or scales.ndim != 2 or (weights.get("group_size") or 0) < 0:
        return None
    if format == _FP8 and scales.is_floating_point():
        return len(tensors["weight"]), tensors["weight"].shape[1]
    if format in (_NVFP4, _MXFP4):
        return len(tensors["weight_packed"]), 2 * tensors["weight_packed"].shape[1]
    if format != _INTEGERS or not 2 <= weights["num_bits"] <= 8:
        return None
    rows, columns = tensors["weight_shape"].tolist()
    # Before version 0.18, odd widths had another layout, and zero points were not always packed.
    is_stream = tensors["weight_packed"].shape[1] == packed_words(columns, weights["num_bits"])
    has_points = weights.get("symmetric", True) or tensors["weight_zero_point"].dtype == torch.int32
    return (rows, columns) if is_stream and has_points else None


def described(scheme: Scheme, group_size: int) -> dict[str, Any]:
    """The scheme's config group, without its targets. `group_size` is the recipe's."""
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
    """One layer's weight, fp32 [out, in], decoded as its config group says."""
    format, weights, scales = group["format"], group["weights"], tensors["weight_scale"].float()
    if format == _INTEGERS:
        bits, columns = weights["num_bits"], int(tensors["weight_shape"][1])
        if tensors["weight_packed"].shape[1] != packed_words(columns, bits):
            raise ValueError("not what the configuration says")
        levels = unpack(tensors["weight_packed"], bits, columns).float()
        if not weights.get("symmetric", True):
            points = unpack(tensors["weight_zero_point"].T, bits, len(levels)).T
            levels -= points.repeat_interleave(weights.get("group_size") or columns, 1)
    elif format == _FP8:
        levels = tensors["weight"].float()
    else:
        nibbles = torch.stack([tensors["weight_packed"] & 15, tensors["weight_packed"] >> 4], 2).flatten(1).int()
        levels = torch.tensor(E2M1.magnitudes)[nibbles & 7] * (1 - 2 * (nibbles >> 3))
        scales = scales / tensors["weight_global_scale"] if format == _NVFP4 else (scales - 127).exp2()
    rows, columns = levels.shape
    height, width = weights.get("block_structure") or (1, weights.get("group_size") or columns)
    return levels * scales.repeat_interleave(height, 0).repeat_interleave(width, 1)[:rows, :columns]
