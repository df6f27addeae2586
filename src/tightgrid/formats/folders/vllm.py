"""What vLLM refuses, from the source of its versions 0.32 and 0.35."""

import shlex

from tightgrid.formats.folders import readers
from tightgrid.formats.folders.declaring import Declaration, experts_of
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.names import Names
from tightgrid.formats.limits import tables_of
from tightgrid.model.source import Source

MARLIN_GROUPS = (-1, 32, 64, 128)
# It runs any model that transformers marks as fit for a server, and has code of its own for these.
_OWN_FAMILIES = (
    *("bloom", "falcon", "falcon_h1", "kimi_linear", "mamba2", "minicpmv4_6", "nemotron_h", "olmo_hybrid"),
    *("qwen3_5", "qwen3_5_text", "qwen3_5_moe", "qwen3_5_moe_text", "qwen3_next", "qwen4_exp", "stablelm", "zamba2"),
)
_RECURRENT = ("recurrent_gemma",)  # marked as fit, but it keeps no state for them
_NEEDS_SAVED_NAMES = ("mixtral", "phimoe", "minimax_m2", "granitemoe", "granitemoeshared", "granitemoehybrid")
_ALWAYS_FLOAT = ("indexer.wk", "indexer.weights_proj")


def names(source: Source, prefixed: bool = False) -> Names:
    """The source's, unless those are the loaded model's names and vLLM knows only the ones that transformers saves."""
    own = Names(source, prefixed)
    return Names(source, as_saved=True) if source.config.model_type in _NEEDS_SAVED_NAMES and own.are_as_loaded else own


def objection(layout: Layout, declaration: Declaration) -> str | None:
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


def float_objection(layout: Layout, declaration: Declaration) -> str | None:
    """What it asks of the float types alone."""
    for module, matrix in layout.matrices.items():
        if experts_of(module) and matrix.scheme.type.startswith("FP8") and not matrix.scheme.activations:
            return "it has no kernel for FP8 experts with float inputs. Quantize with --activations"
    for name, parts in declaration.servers_layers.items():
        for part in filter(layout.matrices.__contains__, parts if name.endswith(".experts") else parts[:-1]):
            if (scheme := layout.matrices[part].scheme).rows % scheme.grid.rows:
                return f"it fuses {part} with others, and its {scheme.rows} rows end inside a block. Give --type FP8"
    return None


def experts_beyond_marlin(layout: Layout, widths: dict[str, int]) -> set[int]:
    """The widths of experts that its usual kernel does not take. The others ask more of a checkpoint."""
    hidden = layout.outline.source.config.get_text_config(decoder=True).hidden_size if layout.stacks else 0
    fits = hidden % 128 == 0 and layout.outline.contents.recipe["group_size"] in MARLIN_GROUPS
    return {width for module, width in widths.items() if experts_of(module) and not (fits and width in (4, 8))}


def _runs_on_a_cpu(layout: Layout) -> bool:
    """Its CPU build has kernels for 4-bit layers and for FP8 by row with FP8 inputs, but for no experts or table."""
    if layout.stacks or any(table.is_input for table in tables_of(layout.outline)):
        return False
    return all(
        (scheme.type_name in ("INT4", "UINT4") and scheme.rows % 32 == scheme.columns % 32 == 0)
        or (scheme.type == "FP8" and scheme.activations)
        for scheme in (matrix.scheme for matrix in layout.matrices.values())
    )


def commands(layout: Layout, path: str) -> dict[str, str]:
    trust = " --trust-remote-code" * readers.needs_trust(layout.outline.source)
    return {"vLLM" if _runs_on_a_cpu(layout) else "vLLM, on a GPU": f"vllm serve {shlex.quote(path)}{trust}"}
