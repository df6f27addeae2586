"""A compressed-tensors or MLX folder, made to compute what its server would."""

import re
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from tightgrid.errors import TightgridError, first_line
from tightgrid.formats.folders import mlx
from tightgrid.formats.folders.compressed_tensors import MISREAD_EXPERTS, groups_of
from tightgrid.formats.folders.compressed_types import type_of_inputs
from tightgrid.formats.folders.readers import kept_in_fp32
from tightgrid.grids import FLOAT_TYPES, Grid
from tightgrid.grids.inputs import rounded_inputs
from tightgrid.model.experts import stacked_experts, unstack
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json


def _description(source: Source) -> dict[str, Any]:
    """From the file, since `Source` drops what it says of FP8. Empty for any other kind of folder."""
    path = source.folder / "config.json"
    said = read_json(path).get("quantization_config") if path.exists() else None
    groups = said.get("config_groups") if isinstance(said, dict) else None
    if not isinstance(groups, dict) or not all(
        isinstance(each, dict) and "targets" in each for each in groups.values()
    ):
        return {}
    return said if said and said.get("quant_method") == "compressed-tensors" else {}


def in_other_layers(source: Source) -> Any:
    """A model that another library unpacks, in fp32."""
    groups = _description(source).get("config_groups", {}).values()
    if not any((group.get("weights") or {}).get("type") == "float" for group in groups):
        return source.load(dtype=torch.float32)
    skeleton, scaled = source.skeleton(), re.compile(r"\.experts\..*global_scale")
    if stacked_experts(skeleton) and any(map(scaled.search, source.raw_tensors())):
        cause = MISREAD_EXPERTS["NVFP4"]
        raise TightgridError(f"transformers cannot score {source.name}: {cause}. Score its native checkpoint.")
    return kept_in_fp32(source.load(dtype=torch.float32))


def is_mlx(source: Source) -> bool:
    return isinstance(said := source.raw_config.get("quantization"), dict) and "bits" in said


def in_mlx_lm(source: Source, device: torch.device) -> Callable[..., Any]:
    """As much of a transformers model as scoring calls."""
    if not mlx.is_installed():
        raise TightgridError(f"Scoring {source.name} needs mlx-lm: pip install mlx-lm, and on Linux 'mlx[cpu]'.")
    try:
        predict = mlx.predictor(source.files[0].parent)
    except Exception as error:  # another library may raise anything
        raise TightgridError(f"mlx-lm cannot load {source.name}: {first_line(error)}.") from error
    return lambda input_ids, use_cache: SimpleNamespace(logits=predict(input_ids).to(device))


def _round(grid: Grid, layer: nn.Module, arguments: tuple[Tensor, ...]) -> Tensor:
    return rounded_inputs(grid, None, arguments[0])


def round_fp8_inputs(model: Any, source: Source) -> None:
    """Where the folder declares dynamic FP8. `model` has its weights as floats."""
    description = _description(source)
    if not any(map(type_of_inputs, description.get("config_groups", {}).values())):
        return
    stacks = stacked_experts(model)
    for name, transposed in stacks.items():
        unstack(model, name, transposed)
    for name, layer in model.named_modules():
        stack, _, index = name.rpartition(".")
        experts, _, part = stack.rpartition(".")
        declared = f"{experts}.{index}.{part}" if stack in stacks else name
        for group in groups_of(description, declared)[:1] if isinstance(layer, nn.Linear) else ():
            if (kind := type_of_inputs(group)) and not layer.in_features % max(FLOAT_TYPES[kind].group, 1):
                layer.register_forward_pre_hook(partial(_round, FLOAT_TYPES[kind]))
