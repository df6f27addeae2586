"""Calling mlx-lm: to try a model's names and shapes before the work, and to run a folder."""

import importlib
import importlib.util
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_installed() -> bool:
    return all(map(importlib.util.find_spec, ("mlx", "mlx_lm")))


def _libraries() -> tuple[Any, Any]:
    return importlib.import_module("mlx.core"), importlib.import_module("mlx_lm.utils")


def rehearse(config: dict[str, Any], tensors: Iterable[tuple[str, Tensor]]) -> None:
    """Raises what mlx-lm would on loading float tensors of these shapes. MLX is lazy, so nothing is allocated."""
    core, loading = _libraries()
    model_class, settings_class = loading._get_classes(config)
    model = model_class(settings_class.from_dict(config))
    weights = {name: core.zeros(tuple(tensor.shape)) for name, tensor in tensors}
    model.load_weights(list((model.sanitize(weights) if hasattr(model, "sanitize") else weights).items()))


def predictor(
    path: Path, trust_remote_code: bool, changes: dict[str, Any] | None = None, in_fp32: bool = False
) -> Callable[[Tensor], Tensor]:
    """From windows to mlx-lm's logits for them. `changes` replace settings of config.json."""
    core, loading = _libraries()
    # Before 0.32 it has no such option, and runs whatever file `model_file` names.
    asks = "trust_remote_code" in inspect.signature(loading.load_model).parameters
    changes = (changes or {}) | ({} if trust_remote_code else {"model_file": None})
    trust = {"trust_remote_code": trust_remote_code} if asks else {}
    model, _ = loading.load_model(path, model_config=changes, **trust)
    if in_fp32:
        model.set_dtype(core.float32)
    if core.default_device() == core.cpu:  # where its packed product is very slow
        model = loading.dequantize_model(model)
    return lambda ids: torch.from_numpy(np.array(model(core.array(ids.cpu().numpy())).astype(core.float32)))


def tokenizer(path: Path, trust_remote_code: bool) -> Any:
    """mlx-lm's wrapper, made as `mlx_lm.load` makes it."""
    _, loading = _libraries()
    stops = loading.load_config(path).get("eos_token_id")
    return loading.load_tokenizer(path, {"trust_remote_code": trust_remote_code}, eos_token_ids=stops)
