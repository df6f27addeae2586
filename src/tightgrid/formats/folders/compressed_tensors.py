"""compressed-tensors, which vLLM and transformers read."""

import importlib.util
import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from tightgrid.formats.base import Outline, Reading, Remarks, Stored
from tightgrid.formats.folders import compressed_types, readers, vllm
from tightgrid.formats.folders.declaring import Declaration
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.names import Names
from tightgrid.formats.folders.packed import PackedFolder
from tightgrid.formats.limits import check_groups, check_unrotated, refuse, tables_of
from tightgrid.formats.native import Checkpoint
from tightgrid.grids import FLOAT_TYPES, Grid, grid_named
from tightgrid.grids.levels import E2M1
from tightgrid.kernels.packing import packed_words
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.model.vocabulary import Table

_OLDEST = "0.18"  # earlier versions lay out odd widths in another way
_UNPACKING = "5.27"  # the first transformers that can be told to unpack as it loads
# One input that is rounded the other way changes all later ones, so two readers differ by all that the rounding costs.
_WITH_ROUNDED_INPUTS = {8: 0.4, 4: 0.9}
_MISREAD_EXPERTS = {
    "NVFP4": "it drops the tensor scale of NVFP4 experts",
    "FP8_BLOCK": "it cannot load experts in blocks of FP8",
    "ZERO_POINT": "it cannot load experts with zero points",
}
# Where transformers would misread a folder in silence, this makes it refuse. It prefers a nested quantization_config to
# the outer one, and finds this one invalid. vLLM and the compressed-tensors library do not look at it.
_NOT_FOR_TRANSFORMERS = {"quantization_config": {"config_groups": "transformers misreads this folder: use vLLM"}}


@lru_cache(1)
def _needs_floats(layout: Layout) -> bool:
    """Whether the model's code reads a layer's `weight` as it is loaded, which a packed layer does not have."""
    model = layout.outline.source.skeleton()
    for name in layout.schemes:
        if name.rpartition(".")[0] not in layout.stacks and isinstance(
            layer := model.get_submodule(name), nn.Linear | nn.Embedding
        ):
            del layer.weight
    try:
        model.initialize_weights()
    except AttributeError:
        return True
    return False


def _has_fp4(layout: Layout) -> bool:
    """compressed-tensors unpacks it to bf16, whatever the model's dtype is."""
    return any(scheme.grid.levels == E2M1 for scheme in layout.schemes.values())


def _rounds_inputs(layout: Layout) -> bool:
    return any(scheme.activations for scheme in layout.schemes.values())


def _unpacks_on_loading(layout: Layout) -> bool:
    """Whether transformers is told to, which it does to the model's dtype, by one scheme, and to plain layers."""
    if len({scheme.type_name for scheme in layout.schemes.values()}) > 1:
        return False
    return (_has_fp4(layout) and not _rounds_inputs(layout)) or _needs_floats(layout)


def _needs_bf16(layout: Layout) -> bool:
    return _has_fp4(layout) and not _unpacks_on_loading(layout)


def _transformers_objection(layout: Layout) -> str | None:
    stacked = {module: m for module, m in layout.matrices.items() if layout.loaded_modules(m) & layout.stacks.keys()}
    if not all(layout.names.loaded_name(f"{module}.weight") for module in stacked):
        return f"it reads the experts of {layout.model_type} models only as floats, in one tensor"
    for matrix in stacked.values():
        if cause := _MISREAD_EXPERTS.get(matrix.scheme.type):
            return f"{cause}. It reads the native checkpoint, and experts in MXFP4, FP8 or --grid full"
    if len({matrix.scheme.bits for matrix in stacked.values()}) > 1:
        return "it reads all experts at one width. Quantize with whole --bits"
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


def _matches(module: str, targets: list[str]) -> bool:
    return module in targets or any(re.match(target[3:], module) for target in targets if target.startswith("re:"))


def group_for(description: dict[str, Any], module: str, loaded: str | None = None) -> dict[str, Any] | None:
    """The config group of a quantized module, by its name on disk or when `loaded`, or else by its class."""
    names = [module, *filter(None, [loaded])]
    if any(_matches(name, description.get("ignore") or []) for name in names):
        return None
    groups = description["config_groups"].values()
    for name in (*names, "Embedding" if re.search(r"embed_tokens$|embeddings?$|wte$", module) else "Linear"):
        for group in groups:
            if _matches(name, group.get("targets") or []):
                return group | {"format": group.get("format") or description.get("format")}
    return None


class CompressedTensors(PackedFolder):
    name, library = "compressed-tensors", "transformers"
    types = (*FLOAT_TYPES, "ZERO_POINT")
    shrinks_input_table = False  # transformers reads a packed one only if every matrix has the same width
    tested = {"compressed-tensors": _OLDEST, "transformers": _UNPACKING}

    def names(self, source: Source) -> Names:
        return vllm.names(source)

    def check_source(self, source: Source) -> None:
        if source.config.model_type in ("gpt2", "gpt-sw3", "openai-gpt"):
            raise refuse(self.name, "GPT-2's Conv1D layers", "Use --format gptq or gguf")

    def table_objection(self, source: Source, table: Table) -> str | None:
        if table.tied_head:
            return "its readers take a tied table only as floats, and --rotate fused unties it"
        if source.config.model_type.startswith("qwen3_5"):
            return "vLLM takes this family's tables only as floats"
        return None

    def table_grids(self, grids: list[Grid]) -> list[Grid]:
        """Symmetric, whatever the layers are."""
        held = (grid for grid in grids if grid.bits in (2, 4, 8))
        return [grid_named("full", grid.bits, grid.group) if grid.name else grid for grid in held]

    def check(self, outline: Outline) -> None:
        self.check_held(outline)
        if any(scheme.transposed for scheme in outline.contents.schemes.values()):
            raise refuse(self.name, "GPT-2's Conv1D layers", "Use --format gptq or gguf")
        check_unrotated(self.name, outline)
        check_groups(self.name, outline, lambda size: True)
        self.check_readable(*self.laid_out(outline))

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        if scheme.type in FLOAT_TYPES:
            return Stored(scheme.type_name, scheme.stored_bits // 8 + 4 * ("input_scale" in scheme.layout()))
        zero_points = 4 * packed_words(scheme.rows, scheme.bits) * -(-scheme.columns // scheme.group_size)
        plain = super().packed(source, replace(scheme, type="")).bytes + 16  # and its shape
        return Stored(scheme.type_name, plain + zero_points * bool(scheme.type))

    def stored_width(self, scheme: Scheme) -> str:
        return scheme.type_name

    def encode(self, scheme: Scheme, native: dict[str, Tensor]) -> dict[str, Tensor]:
        return compressed_types.encode(scheme, native)

    def decode(self, description: dict[str, Any], module: str, tensors: dict[str, Tensor]) -> Tensor:
        if (group := group_for(description, module)) is None:
            raise LookupError(module)
        return compressed_types.decode(group, tensors)

    def describe(self, layout: Layout, declaration: Declaration) -> dict[str, Any]:
        contents, kinds = layout.outline.contents, {scheme.type_name: scheme for scheme in layout.schemes.values()}
        input_tables = {contents.tables[table.name].type_name for table in tables_of(layout.outline) if table.is_input}

        def targets(kind: str) -> list[str]:
            experts = declaration.patterns(declaration.experts(kind), r"\.\d+\..*$")
            # vLLM gives the input table of many families no name, so only its class finds it.
            by_class = ["Embedding"] if kind in input_tables else []
            return declaration.modules(kind) + [f"re:{pattern}" for pattern in experts] + by_class

        groups = {
            f"group_{index}": {"targets": targets(kind) if len(kinds) > 1 or contents.tables else ["Linear"]}
            | compressed_types.described(kinds[kind], contents.recipe["group_size"])
            for index, kind in enumerate(sorted(kinds))
        }
        format, *others = {group["format"] for group in groups.values()}
        floats = [f"re:{pattern}" for pattern in declaration.patterns(declaration.float_parts)]
        described = {
            "quant_method": self.name,
            "format": "mixed-precision" if others else format,
            "quantization_status": "compressed",
            "ignore": declaration.modules(None) + floats,
            "config_groups": groups,
        }
        if _transformers_objection(layout):
            return described | _NOT_FOR_TRANSFORMERS
        return described | ({"dequantize": True} if _unpacks_on_loading(layout) else {})

    def objections(self, layout: Layout, declaration: Declaration) -> dict[str, str | None]:
        server, widths = vllm.objection(layout, declaration), {m: x.scheme.bits for m, x in layout.matrices.items()}
        if layout.outline.contents.recipe.get("type") in FLOAT_TYPES:
            server = server or vllm.float_objection(layout, declaration)
        elif layout.outline.contents.recipe["group_size"] < 0 and vllm.experts_beyond_marlin(layout, widths):
            server = server or "its kernels for these experts need groups. Quantize with a positive --group-size"
        return {"vLLM": server, self.library: _transformers_objection(layout)}

    def remarks(self, outline: Outline) -> Remarks:
        notes, warnings = super().remarks(outline)
        if outline.contents.recipe.get("type") == "MXFP4":
            notes.append("On a GPU that multiplies MXFP4, vLLM may round the inputs to it too, which loses more.")
        return Remarks(notes, warnings)

    def is_installed(self) -> bool:
        return bool(importlib.util.find_spec("compressed_tensors")) and not readers.outdated({self.name: _OLDEST})

    def run(self, path: Path, native: Source, ids: Tensor) -> Reading:
        layout = self.laid_out(Outline.of(Checkpoint(native.folder), native))[0]
        dtype = torch.bfloat16 if _needs_bf16(layout) else native.dtype
        recipe, tolerance = layout.outline.contents.recipe, readers.tolerance(dtype)
        tolerance = _WITH_ROUNDED_INPUTS[recipe["bits"]] if recipe.get("activations") else tolerance
        model = readers.compressed_model(path, layout.names.skeleton, native.trust_remote_code, dtype)
        return Reading(self.library, ids, readers.predictions(model, ids), tolerance)

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        layout, declaration = self.laid_out(outline)
        objections = self.objections(layout, declaration)
        commands = {} if objections["vLLM"] else vllm.commands(layout, path)
        if not objections[self.library]:
            needs = f"compressed-tensors>={_OLDEST}" + f" and transformers>={_UNPACKING}" * _unpacks_on_loading(layout)
            line = readers.from_pretrained_line(outline.source, path, ", dtype='bfloat16'" * _needs_bf16(layout))
            commands[self.library] = f"{line}  # with {needs}"
        return commands
