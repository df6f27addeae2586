"""compressed-tensors, which vLLM and transformers read."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Target
from tightgrid.formats.consumers import vllm
from tightgrid.formats.consumers.transformers import packed_objection, unpacks_on_loading
from tightgrid.formats.folders import compressed_types
from tightgrid.formats.folders.declaring import Declaration
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.names import Names
from tightgrid.formats.folders.packed import PackedFormat, PackedReader, PackedWriter, words_of_rows
from tightgrid.formats.limits import check_groups, check_unrotated, refuse, tables_of
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.writer import Stored
from tightgrid.grids import FLOAT_TYPES, Grid, grid_named
from tightgrid.kernels.packing import packed_words
from tightgrid.model.attention import KV_SCALES
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.model.structure import Layer
from tightgrid.model.vocabulary import Table
from tightgrid.recipe import Recipe

# Where transformers would misread a folder in silence, this makes it refuse. It prefers a nested quantization_config to
# the outer one, and finds this one invalid. vLLM and the compressed-tensors library do not look at it.
_NOT_FOR_TRANSFORMERS = {"quantization_config": {"config_groups": "transformers misreads this folder: use vLLM"}}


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


def _check_cache(outline: Outline) -> None:
    config = outline.source.config.get_text_config(decoder=True)
    if getattr(config, "kv_lora_rank", None):
        cause = "vLLM caches a latent vector in place of its keys and values"
    elif not any(name.endswith(KV_SCALES) for name in outline.floats):
        cause = "it has no attention whose keys and values transformers lets us see"
    else:
        return
    raise TightgridError(f"--kv-cache cannot calibrate a {config.model_type} model: {cause}. Leave the option out.")


def _stored_scale_name(name: str, names: Names) -> str:
    """A cache scale goes with its attention's other tensors, under whatever name the source gives that module."""
    module, _, kind = name.rpartition(".")
    inside = [each for each in names.loaded if each.startswith(f"{module}.")]
    if not inside:
        return name
    stored = names.stored({each: names.loaded[each] for each in inside})
    return f"{os.path.commonprefix([*stored]).rpartition('.')[0]}.{kind}"


class CompressedTensors(PackedFormat):
    name = "compressed-tensors"
    types = (*FLOAT_TYPES, "ZERO_POINT")
    holds_cache_scales = True
    shrinks_input_table = False  # transformers reads a packed one only if every matrix has the same width

    def check_source(self, source: Source) -> None:
        super().check_source(source)
        if source.config.model_type in ("gpt2", "gpt-sw3", "openai-gpt"):
            raise refuse(self.name, "GPT-2's Conv1D layers", "Use --format gptq or gguf")

    def table_objection(self, source: Source, table: Table) -> str | None:
        if table.tied_head:
            return "its readers take a tied table only as floats, and --rotate fused unties it"
        if source.config.model_type.startswith("qwen3_5"):
            return "vLLM takes this family's tables only as floats"
        return None

    def table_grids(self, grids: list[Grid]) -> list[Grid]:
        """A table's grid is symmetric, whatever the layers' is."""
        held = (grid for grid in grids if grid.bits in (2, 4, 8))
        return [grid_named("full", grid.bits, grid.group) if grid.name else grid for grid in held]

    def grid_objection(self, layers: Sequence[Layer], grid: Grid, recipe: Recipe) -> str | None:
        if layers[0].is_expert and grid.name.startswith("FP8") and not recipe.activations:
            return "vLLM runs FP8 experts only with --activations"
        if any(layer.rows % grid.rows for layer in (layers if layers[0].is_expert else layers[:-1])):
            return f"vLLM fuses layers whose rows end inside a block of {grid.rows}"
        return None

    def check(self, outline: Outline) -> None:
        super().check(outline)
        if any(scheme.transposed for scheme in outline.contents.schemes.values()):
            raise refuse(self.name, "GPT-2's Conv1D layers", "Use --format gptq or gguf")
        check_unrotated(self.name, outline)
        check_groups(self.name, outline, lambda size: True)
        if outline.contents.recipe.get("kv_cache"):
            _check_cache(outline)

    def target(self, source: Source, weights: FloatModel | Checkpoint) -> Target:
        return Target(self, writer := CompressedTensorsWriter(self), CompressedTensorsReader(writer))


class CompressedTensorsWriter(PackedWriter):
    def names(self, source: Source) -> Names:
        return vllm.names(source)

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        if scheme.type in FLOAT_TYPES:
            input_scale = 4 if "input_scale" in scheme.layout() else 0
            return Stored(scheme.type_name, scheme.stored_bits // 8 + input_scale)
        size = super().packed(source, replace(scheme, type="")).bytes + 16  # the 16 hold its shape
        if scheme.type:  # it has zero points
            size += 4 * packed_words(scheme.rows, scheme.bits) * -(-scheme.columns // scheme.group_size)
        return Stored(scheme.type_name, size)

    def stored_width(self, scheme: Scheme) -> str:
        return scheme.type_name

    def float_tensors(self, layout: Layout, checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
        for name, tensor in super().float_tensors(layout, checkpoint):
            yield _stored_scale_name(name, layout.names) if name.endswith(KV_SCALES) else name, tensor

    def encode(self, scheme: Scheme, native: dict[str, Tensor]) -> dict[str, Tensor]:
        return compressed_types.encode(scheme, native)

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
            "quant_method": self.format.name,
            "format": "mixed-precision" if others else format,
            "quantization_status": "compressed",
            "ignore": declaration.modules(None) + floats,
            "config_groups": groups,
        }
        if contents.recipe.get("kv_cache"):
            described["kv_cache_scheme"] = compressed_types.FP8_CACHE
        if packed_objection(layout):
            return described | _NOT_FOR_TRANSFORMERS
        return described | ({"dequantize": True} if unpacks_on_loading(layout) else {})


class CompressedTensorsReader(PackedReader):
    def decode(self, description: dict[str, Any], module: str, tensors: dict[str, Tensor], rows: slice) -> Tensor:
        if (group := group_for(description, module)) is None:
            raise LookupError(module)
        weights = group["weights"]
        height = (weights.get("block_structure") or [1])[0]
        places = dict.fromkeys(("weight", "weight_packed"), rows) | {
            "weight_scale": slice(rows.start // height, rows.stop and rows.stop // height),
            "weight_zero_point": words_of_rows(rows, weights["num_bits"]),
        }
        piece = {part: each[places[part]] if part in places else each for part, each in tensors.items()}
        return compressed_types.decode(group, piece)
