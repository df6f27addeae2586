"""The GPTQ format, which GPTQModel and vLLM read: version 1, or for the affine grid version 2."""

import re
import statistics
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid.formats.base import Target
from tightgrid.formats.consumers import vllm
from tightgrid.formats.consumers.gptqmodel import FLOAT_ONLY, first_renamed
from tightgrid.formats.files import write_json
from tightgrid.formats.folders.declaring import Declaration
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.names import Names
from tightgrid.formats.folders.packed import PackedFormat, PackedReader, PackedWriter, words_of_rows
from tightgrid.formats.limits import check_groups, check_unrotated, refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.writer import Stored, Written
from tightgrid.kernels.packing import pack, packed_words, unpack
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json
from tightgrid.model.vocabulary import Table


def _names(source: Source) -> Names:
    return vllm.names(source, prefixed=True)  # GPTQModel would leave GPT-2's weights unread, in silence


def decoded(tensors: dict[str, Tensor], bits: int, checkpoint_format: str) -> Tensor:
    """One layer's weight, fp32 [out, in]."""
    groups, scales = tensors["g_idx"].long(), tensors["scales"].float()
    if len(tensors["qweight"]) != packed_words(len(groups), bits):
        raise ValueError("not what the configuration says")
    zeros = unpack(tensors["qzeros"], bits, scales.shape[1]).float()
    if checkpoint_format == "gptq":  # version 1 stores each less one
        zeros += 1
    zeros = zeros.where(zeros < 2 ** (bits - 1), zeros - 2**bits)  # version 1 wraps the lowest zero point around
    return (unpack(tensors["qweight"].T.contiguous(), bits, len(groups)) - zeros[groups].T) * scales[groups].T


class Gptq(PackedFormat):
    name = "gptq"
    widths = (2, 3, 4, 8)
    types = ("ZERO_POINT",)

    def unfit_layers(self, source: Source) -> list[str]:
        return [name for name, _ in source.skeleton().named_modules() if name.endswith(FLOAT_ONLY)]

    def widths_for(self, model: FloatModel) -> tuple[int, ...]:
        """Where only vLLM can read the result, a size is reached with the widths that vLLM reads."""
        names = _names(model.source)
        matrices = {name: tensor for name, tensor in names.loaded.items() if tensor.ndim > 1}
        packs_floats = any(layer.name.endswith(FLOAT_ONLY) for layer in model.layers)
        return (4, 8) if packs_floats or first_renamed(names.stored(matrices), names) else self.widths

    def table_objection(self, source: Source, table: Table) -> str | None:
        return "its readers take only float tables"

    def check(self, outline: Outline) -> None:
        super().check(outline)
        check_unrotated(self.name, outline, ordered_groups=True)

    def target(self, source: Source, weights: FloatModel | Checkpoint) -> Target:
        return Target(self, writer := GptqWriter(self), GptqReader(writer))


class GptqWriter(PackedWriter):
    def names(self, source: Source) -> Names:
        return _names(source)

    def stored_width(self, scheme: Scheme) -> int:
        return scheme.bits if scheme.bits <= 4 else 8

    def stored_bits(self, outline: Outline) -> int:
        schemes = outline.contents.schemes.values()
        return sum(replace(scheme, bits=self.stored_width(scheme)).stored_bits for scheme in schemes)

    def check(self, outline: Outline) -> None:
        """Codes and zero points are packed into whole 32-bit words, along the columns and along the rows."""
        layout = self.laid_out(outline)[0]
        for module, scheme in layout.matrices.items():
            multiple = 32 if outline.is_mixed or scheme.bits == 3 else 32 // self.stored_width(scheme)
            if scheme.rows % multiple or scheme.columns % multiple:
                name = min(layout.loaded_modules(module))
                what = f"{name} at this width: {scheme.rows} × {scheme.columns} are not multiples of {multiple}"
                raise refuse("gptq", what, "Leave it float with --ignore, or use --format compressed-tensors")
        check_groups("gptq", outline, lambda size: 16 <= size <= 1024 and size.bit_count() == 1)

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        wide = replace(scheme, bits=self.stored_width(scheme), ordered_groups=False)
        groups = -(-scheme.columns // scheme.group_size)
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

    def describe(self, layout: Layout, declaration: Declaration) -> dict[str, Any]:
        widths = [self.stored_width(scheme) for scheme in layout.matrices.values()]
        usual, is_affine = statistics.mode(widths), any(scheme.type for scheme in layout.schemes.values())
        dynamic: dict[str, Any] = {f"-:{pattern}": {} for pattern in declaration.patterns(declaration.float_parts)}
        for bits in sorted(set(widths) - {usual}):
            patterns = declaration.patterns(declaration.modules(bits) + declaration.experts(bits))
            dynamic |= {f"+:{pattern}": {"bits": bits} for pattern in patterns}
        return {
            "quant_method": "gptq",
            "checkpoint_format": "gptq_v2" if is_affine else "gptq",
            "bits": usual,
            "group_size": layout.outline.contents.recipe["group_size"],
            "sym": not is_affine,
            "desc_act": any(scheme.ordered_groups for scheme in layout.schemes.values()),
            "lm_head": False,
            "dynamic": dynamic,
        }

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        written = super().write(checkpoint, source, path)
        write_json(path / "quantize_config.json", read_json(path / "config.json")["quantization_config"])
        return written


class GptqReader(PackedReader):
    def decode(self, description: dict[str, Any], module: str, tensors: dict[str, Tensor], rows: slice) -> Tensor:
        rules = description.get("dynamic", {})
        bits = next((rule for pattern, rule in rules.items() if re.match(pattern[2:], module)), description)["bits"]
        piece = {part: tensors[part][:, rows] for part in ("qweight", "scales")}
        piece["qzeros"] = tensors["qzeros"][:, words_of_rows(rows, bits)]
        return decoded(tensors | piece, bits, description["checkpoint_format"])
