"""vLLM. The check does not run it. What it refuses is taken from the source of its versions 0.32 and 0.35."""

import statistics

from tightgrid.formats.consumers.base import Consumer
from tightgrid.formats.consumers.library import needs_trust
from tightgrid.formats.folders.declaring import Declaration, experts_of
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.names import Names
from tightgrid.formats.folders.packed import PackedWriter
from tightgrid.formats.limits import tables_of
from tightgrid.formats.outline import Outline
from tightgrid.grids import FLOAT_TYPES
from tightgrid.model.source import Source
from tightgrid.shell import command_line

_MARLIN_GROUPS = (-1, 32, 64, 128)
# It runs any model that transformers marks as fit for a server, and has code of its own for these.
_OWN_FAMILIES = (
    *("bloom", "falcon", "falcon_h1", "kimi_linear", "mamba2", "minicpmv4_6", "nemotron_h", "olmo_hybrid"),
    *("qwen3_5", "qwen3_5_text", "qwen3_5_moe", "qwen3_5_moe_text", "qwen3_next", "qwen4_exp", "stablelm", "zamba2"),
)
_RECURRENT = ("recurrent_gemma",)  # marked as fit, but it keeps no state for them
_NEEDS_SAVED_NAMES = ("mixtral", "phimoe", "minimax_m2", "granitemoe", "granitemoeshared", "granitemoehybrid")
_ALWAYS_FLOAT = ("indexer.wk", "indexer.weights_proj")


class Vllm(Consumer):
    name, formats, order = "vLLM", ("compressed-tensors", "gptq"), 0
    writer: PackedWriter

    def objection(self, outline: Outline) -> str | None:
        layout, declaration = self.writer.laid_out(outline)
        if cause := _objection(layout, declaration):
            return cause
        if self.writer.format.name == "gptq":
            widths = {module: int(self.writer.stored_width(scheme)) for module, scheme in layout.matrices.items()}
            return _gptq_objection(layout, widths)
        if cause := _float_type_objection(layout, declaration):
            return cause
        widths = {module: scheme.bits for module, scheme in layout.matrices.items() if scheme.type not in FLOAT_TYPES}
        if outline.contents.recipe["group_size"] < 0 and _experts_beyond_marlin(layout, widths):
            return "its kernels for these experts need groups. Quantize with a positive --group-size"
        return None

    def notes(self, outline: Outline) -> list[str]:
        notes = []
        if any(scheme.type == "MXFP4" for scheme in outline.contents.schemes.values()):
            notes.append("On a GPU that multiplies MXFP4, vLLM may round the inputs to it too, which loses more.")
        if outline.contents.recipe.get("kv_cache"):
            notes.append("vLLM will round keys and values to FP8, which loses more than the KL given here.")
        return notes

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        label = self.name if _runs_on_a_cpu(self.writer.laid_out(outline)[0]) else f"{self.name}, on a GPU"
        trust = " --trust-remote-code" if needs_trust(outline.source) else ""
        return {label: f"vllm serve {command_line([path])}{trust}"}


def names(source: Source, prefixed: bool = False) -> Names:
    """The source's own names. For some families vLLM knows only those that transformers saves, and gets them."""
    own = Names(source, prefixed)
    return Names(source, as_saved=True) if source.config.model_type in _NEEDS_SAVED_NAMES and own.are_as_loaded else own


def _objection(layout: Layout, declaration: Declaration) -> str | None:
    """Why it would not serve the model in any packed format."""
    marked = layout.names.skeleton.is_backend_compatible() and layout.model_type not in _RECURRENT
    if not marked and layout.model_type not in _OWN_FAMILIES:
        return f"it is not known to run {layout.model_type} models"
    for module in layout.matrices:
        if module.endswith(_ALWAYS_FLOAT):
            return f"it reads {module} only as floats. Quantize with --ignore indexer"
    for parts in declaration.uneven:
        other = next(part for part in parts if declaration.stored[part] != declaration.stored[parts[0]])
        floats = None in (declaration.stored[parts[0]], declaration.stored[other])
        fault = "only one is quantized. Give --ignore all of its parts or none" if floats else "their widths differ"
        return f"it fuses {parts[0]} and {other} into one layer, and {fault}"
    return None


def _float_type_objection(layout: Layout, declaration: Declaration) -> str | None:
    """Why it would not serve the model in FP8, NVFP4 or MXFP4."""
    for module, scheme in layout.matrices.items():
        if experts_of(module) and scheme.type.startswith("FP8") and not scheme.activations:
            return "it has no kernel for FP8 experts with float inputs. Quantize with --activations"
    for name, parts in declaration.fused_layers.items():
        for part in filter(layout.matrices.__contains__, parts if name.endswith(".experts") else parts[:-1]):
            if (scheme := layout.matrices[part]).rows % scheme.grid.rows:
                return f"it fuses {part} with others, and its {scheme.rows} rows end inside a block. Give --type FP8"
    return None


def _gptq_objection(layout: Layout, widths: dict[str, int]) -> str | None:
    size = layout.outline.contents.recipe["group_size"]
    if any(scheme.type for scheme in layout.schemes.values()):
        return "it reads gptq only without zero points. Use --format compressed-tensors"
    if not {*widths.values()} <= {4, 8}:
        return "it reads gptq at 4 and 8 bits only. Use --format compressed-tensors"
    if size not in _MARLIN_GROUPS:
        return f"it does not read gptq in groups of {size}. Quantize with --group-size 32, 64, 128 or -1"
    if any(scheme.ordered_groups for scheme in layout.schemes.values()):
        return "it does not read groups formed after activation ordering. Quantize with --groups static"
    if (odd := _experts_beyond_marlin(layout, widths)) and (size < 0 or odd != {statistics.mode(widths.values())}):
        return "its kernel for experts of this shape needs groups, and one width. Give whole --bits and a --group-size"
    return None


def _experts_beyond_marlin(layout: Layout, widths: dict[str, int]) -> set[int]:
    """The widths of the experts that its usual kernel, Marlin, does not take. Its other kernels are stricter."""
    hidden = layout.outline.source.config.get_text_config(decoder=True).hidden_size if layout.stacks else 0
    fits = hidden % 128 == 0 and layout.outline.contents.recipe["group_size"] in _MARLIN_GROUPS
    return {width for module, width in widths.items() if experts_of(module) and not (fits and width in (4, 8))}


def _runs_on_a_cpu(layout: Layout) -> bool:
    """Its CPU build has kernels for 4-bit layers and for FP8 by row with FP8 inputs, but for no table.

    Those for experts need AMX or an extra package, so they are not counted on.
    """
    if layout.stacks or any(table.is_input for table in tables_of(layout.outline)):
        return False
    return all(
        (scheme.type_name in ("INT4", "UINT4") and scheme.rows % 32 == scheme.columns % 32 == 0)
        or (scheme.type == "FP8" and scheme.activations)
        for scheme in layout.matrices.values()
    )
