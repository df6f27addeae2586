"""compressed-tensors' `pack-quantized`, which vLLM and transformers read."""

import re
from functools import lru_cache
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
from packaging.version import Version
from torch import Tensor, nn

from tightgrid.formats.base import Outline, Reading, Stored
from tightgrid.formats.folders import readers, vllm
from tightgrid.formats.folders.declaring import Declaration
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.packed import PackedFolder
from tightgrid.formats.limits import check_groups, check_unrotated, refuse
from tightgrid.grids import Grid
from tightgrid.kernels.packing import packed_words, unpack
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.model.vocabulary import Table

_PACKED = "pack-quantized"
_OLDEST = "0.18"  # earlier versions lay out odd widths in another way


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


def _transformers_objection(layout: Layout) -> str | None:
    stacked = {module: m for module, m in layout.matrices.items() if layout.loaded_modules(m) & layout.stacks.keys()}
    if not all(layout.names.loaded_name(f"{module}.weight") for module in stacked):
        return f"it reads the experts of {layout.model_type} models only as floats, in one tensor"
    if len({matrix.scheme.bits for matrix in stacked.values()}) > 1:
        return "it reads all experts at one width. Quantize with whole --bits"
    for name in sorted(layout.stored_floats):
        if name.endswith(".weight") and layout.names.is_converted(name):
            return f"it takes whatever it joins or splits as it loads to be packed, and {name} is float"
    if len({scheme.bits for scheme in layout.schemes.values()}) > 1 and _needs_floats(layout):
        if layout.outline.contents.tables:
            return "it reads a quantized table only at the layers' width. Match --embedding-bits to --bits"
        return f"it must unpack {layout.model_type} models as it loads them, at one width. Quantize with whole --bits"
    return None


def _matches(module: str, targets: list[str]) -> bool:
    return module in targets or any(re.match(target[3:], module) for target in targets if target.startswith("re:"))


class CompressedTensors(PackedFolder):
    name, library = "compressed-tensors", "transformers"
    shrinks_input_table = False  # transformers reads a packed one only if every matrix has the same width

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
        return [grid for grid in grids if grid.bits in (2, 4, 8)]

    def check(self, outline: Outline) -> None:
        self.check_held(outline)
        if any(scheme.transposed for scheme in outline.contents.schemes.values()):
            raise refuse(self.name, "GPT-2's Conv1D layers", "Use --format gptq or gguf")
        check_unrotated(self.name, outline)
        check_groups(self.name, outline, lambda size: True)
        if causes := self.unreadable(*self.laid_out(outline)):
            raise refuse(self.name, "this model so that anything reads it", f"{causes} Or use --format native or dense")

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        return Stored(scheme.type_name, super().packed(source, scheme).bytes + 16)  # and its shape

    def encode(self, scheme: Scheme, native: dict[str, Tensor]) -> dict[str, Tensor]:
        shape = torch.tensor([scheme.rows, scheme.columns])
        return {"weight_packed": native["codes"], "weight_scale": native["scales"], "weight_shape": shape}

    def decode(self, description: dict[str, Any], module: str, tensors: dict[str, Tensor]) -> Tensor:
        groups = description["config_groups"].values()
        (weights,) = (
            group["weights"] for group in groups if group["targets"] == ["Linear"] or _matches(module, group["targets"])
        )
        bits, columns = weights["num_bits"], int(tensors["weight_shape"][1])
        if _matches(module, description["ignore"]) or tensors["weight_packed"].shape[1] != packed_words(columns, bits):
            raise ValueError("not what the configuration says")
        scales = tensors["weight_scale"].float().repeat_interleave(weights["group_size"] or columns, 1)
        return unpack(tensors["weight_packed"], bits, columns) * scales

    def describe(self, layout: Layout, declaration: Declaration) -> dict[str, Any]:
        size = layout.outline.contents.recipe["group_size"]
        grouping = (
            {"strategy": "channel", "group_size": None} if size < 0 else {"strategy": "group", "group_size": size}
        )
        widths = sorted({scheme.bits for scheme in layout.schemes.values()})

        def targets(bits: int) -> list[str]:
            experts = declaration.patterns(declaration.experts(bits), r"\.\d+\..*$")
            return declaration.modules(bits) + [f"re:{pattern}" for pattern in experts]

        groups = {
            f"group_{index}": {
                "targets": targets(bits) if widths[1:] or layout.outline.contents.tables else ["Linear"],
                "format": _PACKED,
                "weights": {"num_bits": bits, "type": "int", "symmetric": True, **grouping},
            }
            for index, bits in enumerate(widths)
        }
        floats = [f"re:{pattern}" for pattern in declaration.patterns(declaration.float_parts)]
        return {
            "quant_method": self.name,
            "format": _PACKED,
            "quantization_status": "compressed",
            "ignore": declaration.modules(None) + floats,
            "config_groups": groups,
        } | ({"dequantize": True} if not widths[1:] and _needs_floats(layout) else {})

    def objections(self, layout: Layout, declaration: Declaration) -> dict[str, str | None]:
        server, widths = vllm.objection(layout, declaration), {m: x.scheme.bits for m, x in layout.matrices.items()}
        if layout.outline.contents.recipe["group_size"] < 0 and vllm.experts_beyond_marlin(layout, widths):
            server = server or "its kernels for these experts need groups. Quantize with a positive --group-size"
        return {"vLLM": server, self.library: _transformers_objection(layout)}

    def run(self, path: Path, native: Source, ids: Tensor) -> Reading | None:
        try:
            if Version(metadata.version(self.name)) < Version(_OLDEST):
                return None
        except metadata.PackageNotFoundError:
            return None
        with readers.silenced():
            model = Source(path, None, native.trust_remote_code).load(dtype=torch.float32)
            return Reading(self.library, ids, readers.predictions(model, ids), readers.EXACT)

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        layout, declaration = self.laid_out(outline)
        objections, schemes = self.objections(layout, declaration), [m.scheme for m in layout.matrices.values()]
        on_a_cpu = all(s.bits == 4 and s.rows % 32 == s.columns % 32 == 0 for s in schemes)
        needs = f"compressed-tensors>={_OLDEST}" + " and transformers>=5.27" * _needs_floats(layout)
        commands = {}
        if not objections["vLLM"]:
            commands["vLLM" if on_a_cpu else "vLLM, on a GPU"] = vllm.command(layout, path)
        if not objections[self.library]:
            commands[self.library] = f"{readers.from_pretrained_line(layout.names.skeleton, path)}  # with {needs}"
        return commands
