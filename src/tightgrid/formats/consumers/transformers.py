"""transformers. It runs the native format with our plug-in, and compressed-tensors with the library of that name."""

import importlib
import importlib.util
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
import transformers
from torch import Tensor, nn

from tightgrid.formats.consumers.base import Consumer, Draft, Reading
from tightgrid.formats.consumers.library import Library, fits_whole, needs_trust, outdated, predictions, tolerance
from tightgrid.formats.folders import tokens
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.outline import Outline
from tightgrid.grids.levels import E2M1
from tightgrid.model.experts import loop_over_experts
from tightgrid.model.residency import Limits, Residency
from tightgrid.model.source import Source
from tightgrid.model.source.architecture import attention_options
from tightgrid.shell import command_line

_OLDEST = "0.18"  # earlier versions lay out odd widths in another way
_UNPACKING = "5.27"  # the first transformers that can be told to unpack as it loads
# One input that is rounded the other way changes all later ones, so two readers differ by all that the rounding costs.
_WITH_ROUNDED_INPUTS = {8: 0.4, 4: 0.9}
_MISREAD_EXPERTS = {
    "NVFP4": "it drops the tensor scale of NVFP4 experts",
    "FP8_BLOCK": "it cannot load experts in blocks of FP8",
    "ZERO_POINT": "it cannot load experts with zero points",
}


class OfNative(Consumer):
    """It needs no run here: the check loads the native checkpoint through transformers in any case."""

    name, formats, order = "transformers", ("native",), 1

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        is_trusted = outline.source.trust_remote_code and "auto_map" in outline.source.raw_config
        flag, option = (" --trust-remote-code", ", trust_remote_code=True") if is_trusted else ("", "")
        return {
            "try it": f'tightgrid generate {command_line([path])} "Once upon a time"{flag}',
            self.name: f"import tightgrid; model = tightgrid.load({path!r}{option})",
        }


class OfDense(Consumer):
    name, formats, order = "transformers", ("dense",), 1

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        return {self.name: _from_pretrained_line(outline.source, path)}

    def run(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading:
        if draft.native.tokenizer is not None:
            tokens.check_in_transformers(draft.path, draft.native)
        written = Source(draft.path, None, draft.native.trust_remote_code)
        fits = fits_whole(written.skeleton(), self.writer.format.max_memory)
        model = written.load() if fits else written.load_deferred()  # transformers would stack all experts in memory
        written.restore_dtypes(model)
        if not fits:
            loop_over_experts(model)
        with Residency(model, device, Limits(unit=0)).streaming():
            logits = predictions(model, ids.to(device))
        return Reading(self.name, ids, logits, tolerance(draft.native.dtype))


class OfCompressedTensors(Library):
    name, formats = "transformers", ("compressed-tensors",)
    tested = {"compressed-tensors": _OLDEST, "transformers": _UNPACKING}

    def objection(self, outline: Outline) -> str | None:
        return packed_objection(self.writer.laid_out(outline)[0])

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        layout, needs = self.writer.laid_out(outline)[0], f"compressed-tensors>={_OLDEST}"
        if unpacks_on_loading(layout):
            needs += f" and transformers>={_UNPACKING}"
        line = _from_pretrained_line(outline.source, path, ", dtype='bfloat16'" if _needs_bf16(layout) else "")
        return {self.name: f"{line}  # with {needs}"}

    def is_installed(self) -> bool:
        return bool(importlib.util.find_spec("compressed_tensors")) and not outdated({"compressed-tensors": _OLDEST})

    def run(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading:
        layout = self.writer.laid_out(draft.outline)[0]
        dtype = torch.bfloat16 if _needs_bf16(layout) else draft.native.dtype
        rounding = (_WITH_ROUNDED_INPUTS[scheme.bits] for scheme in layout.schemes.values() if scheme.activations)
        of_cache = _WITH_ROUNDED_INPUTS[8] if draft.outline.contents.recipe.get("kv_cache") else 0
        allowed = max(tolerance(dtype), of_cache, *rounding)
        model = compressed_model(draft.path, layout.names.skeleton, draft.native.trust_remote_code, dtype)
        return Reading(self.name, ids, predictions(model, ids), allowed)


@lru_cache(1)
def _needs_floats(layout: Layout) -> bool:
    """Whether the model's code reads a layer's `weight` as it is loaded, which a packed layer does not have."""
    model = layout.outline.source.skeleton()
    for name in layout.schemes:
        if name.rpartition(".")[0] in layout.stacks:
            continue
        if isinstance(layer := model.get_submodule(name), nn.Linear | nn.Embedding):
            del layer.weight
    try:
        model.initialize_weights()
    except AttributeError:
        return True
    return False


def _has_fp4(layout: Layout) -> bool:
    """This matters because compressed-tensors unpacks FP4 to bf16, whatever the model's dtype is."""
    return any(scheme.grid.levels == E2M1 for scheme in layout.schemes.values())


def _rounds_inputs(layout: Layout) -> bool:
    return any(scheme.activations for scheme in layout.schemes.values())


def unpacks_on_loading(layout: Layout) -> bool:
    """Whether config.json tells transformers to make plain layers in the model's dtype. That takes one scheme."""
    if len({scheme.type_name for scheme in layout.schemes.values()}) > 1:
        return False
    return (_has_fp4(layout) and not _rounds_inputs(layout)) or _needs_floats(layout)


def _needs_bf16(layout: Layout) -> bool:
    return _has_fp4(layout) and not unpacks_on_loading(layout)


def packed_objection(layout: Layout) -> str | None:
    """Why transformers would refuse or misread a compressed-tensors folder, if it would."""
    stacked = {
        name: each for name, each in layout.matrices.items() if layout.loaded_modules(name) & layout.stacks.keys()
    }
    if not all(layout.names.loaded_name(f"{module}.weight") for module in stacked):
        return f"it reads the experts of {layout.model_type} models only as floats, in one tensor"
    for scheme in stacked.values():
        if cause := _MISREAD_EXPERTS.get(scheme.type):
            return f"{cause}. It reads the native checkpoint, and experts in MXFP4, FP8 or --grid full"
    if len({scheme.bits for scheme in stacked.values()}) > 1:
        return "it reads all experts at one width. Quantize with whole --bits"
    for module in layout.matrices:
        if layout.names.is_split_by_size(f"{module}.weight"):
            return f"it cannot split the packed {module.rpartition('.')[2]} into its layers"
    for name in sorted(layout.stored_floats):
        if name.endswith(".weight") and layout.names.is_converted(name):
            return f"it takes whatever it joins or splits as it loads to be packed, and {name} is float"
    if len({scheme.type_name for scheme in layout.schemes.values()}) > 1 and _needs_floats(layout):
        if layout.outline.contents.tables:
            if any(scheme.type for scheme in layout.schemes.values()):
                return "it reads a quantized table only beside symmetric integers. Leave out --embedding-bits"
            return "it reads a quantized table only at the layers' width. Match --embedding-bits to --bits"
        return f"it must unpack {layout.model_type} models as it loads them, at one width. Quantize with whole --bits"
    return None


def _auto_class(skeleton: Any) -> str:
    whole = transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING.get(type(skeleton.config), None) is type(skeleton)
    return f"AutoModelFor{'ImageTextToText' if whole else 'CausalLM'}"


def _from_pretrained_line(source: Source, path: str, options: str = "") -> str:
    trust = ", trust_remote_code=True" if needs_trust(source) else ""
    options += "".join(f", {name}={value!r}" for name, value in attention_options(source.config).items())
    return f"{_auto_class(source.skeleton())}.from_pretrained({path!r}{options}{trust})"


def compressed_model(path: Path, skeleton: Any, trust_remote_code: bool, dtype: torch.dtype = torch.float32) -> Any:
    """A compressed-tensors folder as transformers reads it. `Source` would decode FP8 by itself."""
    model, report = getattr(transformers, _auto_class(skeleton)).from_pretrained(
        path,
        dtype=dtype,
        trust_remote_code=trust_remote_code,
        output_loading_info=True,
        **attention_options(skeleton.config),
    )
    if report["missing_keys"]:
        raise ValueError(f"it finds no {min(report['missing_keys'])}")
    return kept_in_fp32(model.eval()) if dtype == torch.float32 else model.eval()


def kept_in_fp32(model: Any) -> Any:
    """Widen the model before each run, since compressed-tensors unpacks FP4 to bf16 in an earlier hook."""

    def widen(*_: Any) -> None:
        torch.nn.Module.float(model)

    model.register_forward_pre_hook(widen)
    return model
