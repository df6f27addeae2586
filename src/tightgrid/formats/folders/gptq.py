"""The GPTQ format, which GPTQModel and vLLM read: version 1, or for the affine grid version 2."""

import importlib.util
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid.formats.base import Outline, Reading, Stored, Written
from tightgrid.formats.files import write_json
from tightgrid.formats.folders import readers, vllm
from tightgrid.formats.folders.declaring import Declaration, experts_of
from tightgrid.formats.folders.gptqmodel_run import gptqmodel_predictions
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.names import Names
from tightgrid.formats.folders.packed import OWN_READER, PackedFolder
from tightgrid.formats.limits import check_groups, check_unrotated, refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.kernels.packing import pack, packed_words, unpack
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json
from tightgrid.model.vocabulary import Table

_FLOAT_IN_GPTQMODEL = ("in_proj_ba", "in_proj_b", "in_proj_a")


def _usual(widths: dict[str, int]) -> int:
    return Counter(widths.values()).most_common(1)[0][0]


def _is_affine(layout: Layout) -> bool:
    return any(scheme.type for scheme in layout.schemes.values())


def _vllm_objection(layout: Layout, widths: dict[str, int]) -> str | None:
    size = layout.outline.contents.recipe["group_size"]
    if _is_affine(layout):
        return "it reads gptq only without zero points. Use --format compressed-tensors"
    if not {*widths.values()} <= {4, 8}:
        return "it reads gptq at 4 and 8 bits only. Use --format compressed-tensors"
    if size not in vllm.MARLIN_GROUPS:
        return f"it does not read gptq in groups of {size}. Quantize with --group-size 32, 64, 128 or -1"
    if any(scheme.ordered_groups for scheme in layout.schemes.values()):
        return "it does not read groups formed after activation ordering. Quantize with --groups static"
    if (odd := vllm.experts_beyond_marlin(layout, widths)) and (size < 0 or odd != {_usual(widths)}):
        return "its kernel for experts of this shape needs groups, and one width. Give whole --bits and a --group-size"
    return None


def _gptqmodel_objection(layout: Layout) -> str | None:
    """It builds transformers' model, with one module an expert, and loads tensors by name without converting them."""
    for module, matrix in layout.matrices.items():
        (loaded, *others), experts = layout.loaded_modules(matrix), experts_of(module)
        one_expert = loaded.rpartition(".")[0] == experts and module.endswith("_proj")
        if others or not (module == loaded or one_expert):
            return f"it does not find {module} under that name, which is the source's"
        if module.endswith(_FLOAT_IN_GPTQMODEL):
            return f"it reads {module} only as floats. Quantize with --ignore 'in_proj_[ab]*'"
    if name := _first_renamed(layout.stored_floats, layout.names):
        return f"it does not find {name} under that name, which is the source's"
    return None


def _first_renamed(stored: Iterable[str], names: Names) -> str | None:
    """Of these tensors, the first that GPTQModel would not find."""
    others = sorted(set(stored) - names.loaded.keys())
    return next((n for n in others if not (experts_of(n.removesuffix(".weight")) and n.endswith("_proj.weight"))), None)


def decoded(tensors: dict[str, Tensor], bits: int, checkpoint_format: str) -> Tensor:
    """fp32 [out, in]."""
    groups, scales = tensors["g_idx"].long(), tensors["scales"].float()
    if len(tensors["qweight"]) != packed_words(len(groups), bits):
        raise ValueError("not what the configuration says")
    zeros = unpack(tensors["qzeros"], bits, scales.shape[1]).float() + (checkpoint_format == "gptq")
    zeros = zeros.where(zeros < 2 ** (bits - 1), zeros - 2**bits)  # version 1 wraps the lowest zero point around
    return (unpack(tensors["qweight"].T.contiguous(), bits, len(groups)) - zeros[groups].T) * scales[groups].T


class Gptq(PackedFolder):
    name, library = "gptq", "GPTQModel"
    widths: tuple[int, ...] = (2, 3, 4, 8)
    types = ("ZERO_POINT",)
    tested = {"gptqmodel": "7.6"}

    def names(self, source: Source) -> Names:
        return vllm.names(source, prefixed=True)  # GPTQModel would leave GPT-2's weights unread, in silence

    def unfit_layers(self, source: Source) -> list[str]:
        return [name for name, _ in source.skeleton().named_modules() if name.endswith(_FLOAT_IN_GPTQMODEL)]

    def study(self, model: FloatModel | Checkpoint) -> None:
        """Where only vLLM can read the result, a size is reached with the widths that vLLM reads."""
        if not isinstance(model, Checkpoint):
            names = self.names(model.source)
            matrices = {name: tensor for name, tensor in names.loaded.items() if tensor.ndim > 1}
            needs_floats = any(layer.name.endswith(_FLOAT_IN_GPTQMODEL) for layer in model.layers)
            self.widths = (4, 8) if needs_floats or _first_renamed(names.stored(matrices), names) else Gptq.widths

    def table_objection(self, source: Source, table: Table) -> str | None:
        return "its readers take only float tables"

    def stored_width(self, scheme: Scheme) -> int:
        return scheme.bits if scheme.bits <= 4 else 8

    def _widths(self, layout: Layout) -> dict[str, int]:
        return {module: self.stored_width(matrix.scheme) for module, matrix in layout.matrices.items()}

    def stored_bits(self, outline: Outline) -> int:
        schemes = outline.contents.schemes.values()
        return sum(replace(s, bits=self.stored_width(s)).stored_bits for s in schemes)

    def check(self, outline: Outline) -> None:
        self.check_held(outline)
        check_unrotated(self.name, outline, ordered_groups=True)
        layout, declaration = self.laid_out(outline)
        mixed = outline.is_mixed
        for matrix in layout.matrices.values():
            scheme, name = matrix.scheme, min(layout.loaded_modules(matrix))
            multiple = 32 if mixed or scheme.bits == 3 else 32 // self.stored_width(scheme)
            if scheme.rows % multiple or scheme.columns % multiple:
                what = f"{name} at this width: {scheme.rows} × {scheme.columns} are not multiples of {multiple}"
                raise refuse(self.name, what, "Leave it float with --ignore, or use --format compressed-tensors")
        check_groups(self.name, outline, lambda size: 16 <= size <= 1024 and size.bit_count() == 1)
        self.check_readable(layout, declaration)

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        wide, groups = (
            replace(scheme, bits=self.stored_width(scheme), ordered_groups=False),
            -(-scheme.columns // scheme.group_size),
        )
        zero_points_and_groups = 4 * (groups * packed_words(scheme.rows, wide.bits) + scheme.columns)
        return Stored(wide.type_name, super().packed(source, replace(wide, type="")).bytes + zero_points_and_groups)

    def encode(self, scheme: Scheme, native: dict[str, Tensor]) -> dict[str, Tensor]:
        matrix, bits = scheme.matrix(native), self.stored_width(scheme)
        # Version 1 stores each zero point less one, which in our signed codes is -1. So it has no place for the lowest.
        points = scheme.zero_points(native)
        zeros = torch.full(matrix.scales.T.shape, -1, dtype=torch.int8) if points is None else points.T
        return {
            "qweight": pack(matrix.codes, bits).T,
            "qzeros": pack(zeros, bits),
            "scales": matrix.scales.T.to(native["scales"].dtype),
            "g_idx": matrix.column_groups().int(),
        }

    def decode(self, description: dict[str, Any], module: str, tensors: dict[str, Tensor]) -> Tensor:
        rules = description.get("dynamic", {})
        bits = next((rule for pattern, rule in rules.items() if re.match(pattern[2:], module)), description)["bits"]
        return decoded(tensors, bits, description["checkpoint_format"])

    def describe(self, layout: Layout, declaration: Declaration) -> dict[str, Any]:
        widths = self._widths(layout)
        usual = _usual(widths)
        dynamic: dict[str, Any] = {f"-:{pattern}": {} for pattern in declaration.patterns(declaration.float_parts)}
        for bits in sorted({*widths.values()} - {usual}):
            patterns = declaration.patterns(declaration.modules(bits) + declaration.experts(bits))
            dynamic |= {f"+:{pattern}": {"bits": bits} for pattern in patterns}
        return {
            "quant_method": self.name,
            "checkpoint_format": "gptq_v2" if _is_affine(layout) else self.name,
            "bits": usual,
            "group_size": layout.outline.contents.recipe["group_size"],
            "sym": not _is_affine(layout),
            "desc_act": any(scheme.ordered_groups for scheme in layout.schemes.values()),
            "lm_head": False,
            "dynamic": dynamic,
        }

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        written = super().write(checkpoint, source, path)
        write_json(path / "quantize_config.json", read_json(path / "config.json")["quantization_config"])
        return written

    def objections(self, layout: Layout, declaration: Declaration) -> dict[str, str | None]:
        server = vllm.objection(layout, declaration) or _vllm_objection(layout, self._widths(layout))
        return {"vLLM": server, self.library: _gptqmodel_objection(layout)}

    def is_installed(self) -> bool:
        return importlib.util.find_spec("gptqmodel") is not None

    def run(self, path: Path, native: Source, ids: Tensor) -> Reading:
        if not native.trust_remote_code and any("auto_map" in read_json(file) for file in path.glob("*config.json")):
            warning = (
                "GPTQModel runs the code that an auto_map names even when it is not trusted, so our own decoder "
                "checked this folder instead."
            )
            return Reading(OWN_READER, ids, None, warning=warning)
        logits = gptqmodel_predictions(path, ids, native.trust_remote_code)
        return Reading(self.library, ids, logits, readers.SIXTEEN_BITS)

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        layout, declaration = self.laid_out(outline)
        objections, trust = self.objections(layout, declaration), readers.needs_trust(outline.source)
        line = f"GPTQModel.load({path!r}{', trust_remote_code=True' * trust})"
        commands = {} if objections["vLLM"] else vllm.commands(layout, path)
        return commands if objections[self.library] else commands | {self.library: line}
