"""mlx-lm. It tries a model's names and shapes before the work, and runs the folder after it."""

import importlib
import importlib.util
import inspect
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tightgrid.formats.base import Format
from tightgrid.formats.consumers.base import Draft, Reading
from tightgrid.formats.consumers.library import (
    HALF_TOLERANCE,
    Library,
    cause_of,
    fits_whole,
    needs_trust,
    outdated,
    silenced,
)
from tightgrid.formats.folders import mlx_families, tokens
from tightgrid.formats.folders.mlx_names import MlxNames
from tightgrid.formats.limits import refuse
from tightgrid.formats.outline import Outline
from tightgrid.model.source import Source
from tightgrid.shell import command_line


class MlxLm(Library):
    name, formats = "mlx-lm", ("mlx",)
    tested = {"mlx-lm": "0.32.2"}

    @classmethod
    def check_source(cls, format: Format, source: Source) -> None:
        family = source.config.model_type
        if cause := mlx_families.objection(source.config):
            raise refuse(format.name, f"this {family} model: {cause}", "Use another --format")
        if setting := mlx_families.ignored_setting(source.config):
            raise refuse(format.name, f"{setting}, which mlx-lm ignores in {family} models", "Use another --format")
        is_known, names = family in mlx_families.FAMILIES, MlxNames(source)
        if not is_known and not (is_installed() and fits_whole(names.skeleton, format.max_memory)):
            needs = "more free memory" if is_installed() else "mlx-lm: pip install mlx-lm, and on Linux 'mlx[cpu]'"
            raise refuse(format.name, f"{family} models unless mlx-lm checks the result", f"That needs {needs}")
        # An old mlx-lm may lack a family that we know.
        if not is_installed() or (is_known and outdated(cls.tested)):
            return
        state = {name: each for name, each in names.loaded.items() if name not in names.skeleton.all_tied_weights_keys}
        try:
            with silenced():
                _rehearse(mlx_families.settings(source), names.floats(state))
        except Exception as error:  # another library may raise anything
            what = f"this {family} model, which mlx-lm does not open ({cause_of(error)})"
            raise refuse(format.name, what, "Use another --format") from error

    def notes(self, outline: Outline) -> list[str]:
        source, notes = outline.source, []
        if window := mlx_families.missing_window(source.config):
            notes.append(f"mlx-lm leaves out this family's sliding window, so it agrees up to {window} tokens.")
        if length := mlx_families.short_rope_length(source.config):
            notes.append(
                f"mlx-lm always takes LongRoPE's long factors. The source takes the short ones up to {length} tokens, "
                "so on shorter texts the two differ."
            )
        if tokens.default_thinking(source):
            notes.append(
                "mlx-lm decides by itself whether this model thinks before it answers. The printed command's "
                "--chat-template-config gives it the chat template's own default."
            )
        return notes

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        source, words = outline.source, ["mlx_lm.generate", "--model", path]
        if needs_trust(source):
            words.append("--trust-remote-code")
        if thinking := tokens.default_thinking(source):
            words += ["--chat-template-config", json.dumps(thinking)]
        return {self.name: f'{command_line(words)} --prompt "Once upon a time"'}

    def is_installed(self) -> bool:
        return is_installed()

    def check_tokens(self, draft: Draft) -> None:
        if is_installed():
            native, theirs = draft.native, _tokenizer(draft.path, draft.native.trust_remote_code)
            tokens.check_tokens(theirs, set(theirs.eos_token_ids), native, **tokens.default_thinking(native))

    def run(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading:
        """The run stays within the limits that `notes` tells of, so that everything else is checked."""
        native = draft.native
        ids, changes = ids[: mlx_families.missing_window(native.config)], None
        if length := mlx_families.short_rope_length(native.config):
            ids, changes = ids[:length], mlx_families.with_short_factors(mlx_families.settings(native))
        logits = predictor(draft.path, native.trust_remote_code, changes)(ids[None])[0, :-1]
        return Reading(self.name, ids, logits, HALF_TOLERANCE)


def is_installed() -> bool:
    return all(map(importlib.util.find_spec, ("mlx", "mlx_lm")))


def _libraries() -> tuple[Any, Any]:
    return importlib.import_module("mlx.core"), importlib.import_module("mlx_lm.utils")


def _rehearse(config: dict[str, Any], tensors: Iterable[tuple[str, Tensor]]) -> None:
    """Raises what mlx-lm would on loading float tensors of these shapes. MLX is lazy, so nothing is allocated."""
    core, loading = _libraries()
    model_class, settings_class = loading._get_classes(config)
    model = model_class(settings_class.from_dict(config))
    weights = {name: core.zeros(tuple(tensor.shape)) for name, tensor in tensors}
    model.load_weights(list((model.sanitize(weights) if hasattr(model, "sanitize") else weights).items()))


def predictor(
    path: Path, trust_remote_code: bool, changes: dict[str, Any] | None = None, in_fp32: bool = False
) -> Callable[[Tensor], Tensor]:
    """A function from windows to mlx-lm's logits for them. `changes` replace settings of config.json."""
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
        for module in model.modules():
            if type(module).__name__ == "SwitchLinear":  # a CPU multiplies unpacked experts only in fp32
                module.set_dtype(core.float32)
    return lambda ids: torch.from_numpy(np.array(model(core.array(ids.cpu().numpy())).astype(core.float32)))


def _tokenizer(path: Path, trust_remote_code: bool) -> Any:
    """mlx-lm's wrapper, made as `mlx_lm.load` makes it."""
    _, loading = _libraries()
    stops = loading.load_config(path).get("eos_token_id")
    return loading.load_tokenizer(path, {"trust_remote_code": trust_remote_code}, eos_token_ids=stops)
