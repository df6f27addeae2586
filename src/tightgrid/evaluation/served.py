"""Opening any tool's quantized folder so that it computes what its server would."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor, nn

from tightgrid.errors import TightgridError
from tightgrid.formats.consumers import mlx_lm
from tightgrid.formats.consumers.library import cause_of
from tightgrid.formats.consumers.transformers import kept_in_fp32
from tightgrid.formats.folders import mlx_families
from tightgrid.formats.folders.compressed_tensors import group_for
from tightgrid.formats.folders.unpacking import LoadedModules, is_mlx_folder, unpacked
from tightgrid.grids import FLOAT_TYPES
from tightgrid.grids.inputs import Rounding, rounded_inputs, rounded_to_fp8
from tightgrid.model.experts import stacked_experts, unstack
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json, read_tensors

_FP8 = (torch.float8_e4m3fn, torch.float8_e4m3fnuz)
_STATIC, _BY_TOKEN = {"dynamic": False}, {"dynamic": True}
_MXFP8: dict[str, Any] = _BY_TOKEN | {"group_size": 32, "scale_dtype": "torch.uint8"}
_MODELOPT: dict[str, dict[str, Any]] = {"FP8": _STATIC, "FP8_PER_CHANNEL_PER_TOKEN": _BY_TOKEN, "MXFP8": _MXFP8}


def _published(source: Source, file: str = "config.json") -> dict[str, Any]:
    """A file of settings as it is on disk. `Source` drops what it says of FP8, and its `model_file`."""
    return read_json(path) if (path := source.folder / file).is_file() else {}


def check_trusted(source: Source) -> None:
    """Refuse an MLX folder whose `model_file` is not trusted. Without that file it would run as another model."""
    if is_mlx_folder(source) and _published(source).get("model_file") and not source.trust_remote_code:
        raise TightgridError(f"{source.name} comes with its own code, which runs only with --trust-remote-code.")


def decoded(source: Source) -> Source | None:
    """The folder's weights as floats, by our own decoders. None if it takes another library to unpack them."""
    check_trusted(source)
    return None if is_mlx_folder(source) and _published(source).get("model_file") else unpacked(source)


def needs_mlx_lm(source: Source) -> bool:
    """Whether mlx-lm must score it: we cannot decode it, or mlx-lm computes something else than transformers would."""
    if not is_mlx_folder(source):
        return False
    departures = (mlx_families.missing_window, mlx_families.short_rope_length, mlx_families.ignored_setting)
    departs = any(departure(source.config) for departure in departures)
    return decoded(source) is None or (departs and mlx_lm.is_installed())


def in_mlx_lm(source: Source, device: torch.device) -> Callable[..., Any]:
    """A function that runs the folder in mlx-lm, and can be called as scoring calls a transformers model."""
    if not mlx_lm.is_installed():
        raise TightgridError(f"Scoring {source.name} needs mlx-lm: pip install mlx-lm, and on Linux 'mlx[cpu]'.")
    try:
        predict = mlx_lm.predictor(source.files[0].parent, source.trust_remote_code, in_fp32=True)
    except Exception as error:  # another library may raise anything
        raise TightgridError(f"mlx-lm cannot load {source.name}: {cause_of(error)}.") from error
    return lambda input_ids, use_cache: SimpleNamespace(logits=predict(input_ids).to(device))


def unpacked_by_transformers(source: Source) -> Any:
    """A model that transformers unpacks with another library, in fp32."""
    described = str(source.raw_config["quantization_config"])
    if "nvfp4-pack-quantized" in described and stacked_experts(source.skeleton()):
        raise TightgridError(f"We cannot decode {source.name}, and transformers misreads its NVFP4 experts.")
    model = source.load(dtype=torch.float32)
    return kept_in_fp32(model) if "fp4-pack-quantized" in described else model


def _description(source: Source) -> dict[str, Any]:
    config = _published(source)
    parts = (config, config.get("text_config") or {})
    said = [part.get(key) for part in parts for key in ("quantization_config", "compression_config")]
    said.append(_published(source, "hf_quant_config.json").get("quantization"))
    return next((each for each in said if isinstance(each, dict)), {})


def _declared_inputs(described: dict[str, Any], module: str, layer: str | None) -> dict[str, Any] | None:
    """How a quantized module's inputs are rounded, in the words of compressed-tensors. None if they are not."""
    method = str(described.get("quant_method")).lower()
    if "quant_algo" in described:
        return _MODELOPT.get(described["quant_algo"])
    if method == "compressed-tensors":
        said = (group_for(described, module, layer) or {}).get("input_activations")
        return said if said and said.get("type") == "float" else None
    if method == "fp8" and described.get("activation_scheme") == "static":
        return _STATIC
    if method == "fp8" and (block := described.get("weight_block_size")):
        in_powers = described.get("scale_fmt") == "ue8m0" or list(block) == [1, 32]
        return (_MXFP8 if in_powers else _BY_TOKEN) | {"group_size": block[1]}
    if method in ("fp8", "fbgemm_fp8"):
        return _BY_TOKEN
    return _MXFP8 if method == "mxfp8" else None


def _input_scale(stored: dict[str, Tensor], module: str) -> Tensor | None:
    if (inverse := stored.get(f"{module}.input_global_scale")) is not None:
        return 1 / inverse.float().min()
    names = (f"{module}{joint}{kind}_scale" for joint in "._" for kind in ("input", "activation"))
    return next((stored[name].float().max() for name in names if name in stored), None)


def _rounding(declared: dict[str, Any], scales: list[Tensor], where: str) -> Rounding:
    """The function that rounds. Servers give a fused layer, or a block's experts, the largest of their `scales`."""
    if declared.get("dynamic") is True:
        in_powers = declared.get("scale_dtype") == "torch.uint8"
        return partial(rounded_to_fp8, group=declared.get("group_size"), in_powers_of_two=in_powers)
    if not scales:
        raise TightgridError(f"{where} has no input scale, though its configuration says that it has a fixed one.")
    scale = torch.stack(scales).max()
    if declared.get("num_bits") == 4:
        return partial(rounded_inputs, FLOAT_TYPES["NVFP4"], scale)
    return partial(rounded_to_fp8, scale=scale)


def _round(rounding: Rounding, layer: nn.Module, arguments: tuple[Tensor, ...]) -> Tensor:
    return rounding(arguments[0])


def round_inputs(model: Any, source: Source) -> None:
    """Make `model`, which has the folder's weights as floats, round its inputs to the FP8 or NVFP4 that is declared."""
    if (described := _description(source)).get("quant_method") in ("tightgrid", "gptq") or not described:
        return
    stored, modules = read_tensors(source.files), LoadedModules(source)
    declared, scales = dict[str, dict[str, Any]](), dict[str, list[Tensor]]()  # by the loaded layer or stack
    for name, tensor in stored.items():
        module = name.removesuffix(".weight_packed").removesuffix(".weight")
        if name.endswith(".weight_packed") or (tensor.dtype in _FP8 and tensor.ndim > 1 and "_scale" not in name):
            expert, layer = modules.expert(module), modules.layer(module)
            home = expert[0] if expert else layer or modules.names.loaded_name(name)
            if home and (said := _declared_inputs(described, module, layer)):
                declared[home], scale = said, _input_scale(stored, module)
                scales.setdefault(home, []).extend([] if scale is None else [scale])
    for home, said in declared.items():
        if home in modules.stacks:
            unstack(model, home, modules.stacks[home])
        hook = partial(_round, _rounding(said, scales[home], f"{home} of {source.name}"))
        for owner in model.get_submodule(home).modules():
            if not isinstance(owner, nn.Embedding) and not any(owner.children()):
                owner.register_forward_pre_hook(hook)
