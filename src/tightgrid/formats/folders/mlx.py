"""MLX's affine layers, which mlx-lm reads."""

import json
import math
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Target
from tightgrid.formats.consumers.base import Draft, Reading
from tightgrid.formats.folders import mlx_families
from tightgrid.formats.folders.declaring import Declaration
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.mlx_names import EXPERT_MARK, MlxNames, multiplied
from tightgrid.formats.folders.names import by_block
from tightgrid.formats.folders.packed import PackedFormat, PackedReader, PackedWriter
from tightgrid.formats.limits import check_unrotated, refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.writer import Remarks, Stored
from tightgrid.grids import AFFINE, FLOAT_TYPES, Grid
from tightgrid.kernels.packing import packed_words, unpack
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.model.vocabulary import Table
from tightgrid.recipe import Recipe

_GROUPS = (64, 32, 128)


def _scale_dtype(scheme: Scheme, source: Source, is_table: bool = False) -> torch.dtype:
    """The dtype of the scales and offsets. MLX computes in that of the input table's, until it meets a wider one."""
    own = scheme.layout()["scales"][1]
    if scheme.type == "ZERO_POINT" or (own == torch.float16 and source.dtype == torch.float32 and is_table):
        return torch.float32  # a zero point times a scale needs it, and fp16 lacks the source's range
    return torch.bfloat16 if source.dtype == torch.bfloat16 else own


def _stored(scheme: Scheme, source: Source, is_table: bool = False) -> Stored:
    groups, itemsize = -(-scheme.columns // scheme.group_size), _scale_dtype(scheme, source, is_table).itemsize
    return Stored(
        f"UINT{scheme.bits}", scheme.rows * (4 * packed_words(scheme.columns, scheme.bits) + 2 * groups * itemsize)
    )


def _names(layout: Layout) -> MlxNames:
    assert isinstance(layout.names, MlxNames)
    return layout.names


def decoded(tensors: dict[str, Tensor], bits: int, group_size: int) -> Tensor:
    """One layer's weight, fp32 [out, in]."""
    scales, offsets = (tensors[part].float().repeat_interleave(group_size, 1) for part in ("scales", "biases"))
    codes = unpack(tensors["weight"].view(torch.int32), bits, scales.shape[1])
    return (codes.float() + 2 ** (bits - 1)) * scales + offsets


class Mlx(PackedFormat):
    name = "mlx"
    widths = (2, 3, 4, 5, 6, 8)
    types = (*AFFINE,)
    holds_own_code = holds_draft_heads = False

    def settled(self, recipe: Recipe, model: FloatModel, explicit: Collection[str]) -> Recipe:
        """The defaults are those of mlx-lm's own converter."""
        common = math.gcd(*(layer.columns for layer in model.layers))
        usual: dict[str, Any] = {"grid": "affine", "groups": "static", "group_size": 32 if common % 64 else 64}
        recipe = replace(recipe, **{name: value for name, value in usual.items() if name not in explicit})
        if recipe.grid == "affine" and recipe.groups == "ordered":
            raise refuse(self.name, "groups formed after activation ordering", "Leave out --groups")
        return recipe

    def default_table_bits(self, recipe: Recipe) -> int | None:
        return None if recipe.type in FLOAT_TYPES else min(bits for bits in self.widths if bits >= recipe.bits)

    def fuses_layers(self, source: Source) -> bool:
        """mlx-lm keeps them apart in the families that we know, and might not in another."""
        return source.config.model_type not in mlx_families.FAMILIES

    def unfit_layers(self, source: Source) -> list[str]:
        """mlx-lm cuts each kv_b_proj in two as it loads it, and would round one half a second time."""
        if source.config.model_type in ("deepseek_v2", "minicpm3"):
            return []
        return [name for name, _ in source.skeleton().named_modules() if name.endswith(".kv_b_proj")]

    def served_grid(self, grid: Grid, source: Source) -> Grid:
        """MLX's affine grid has float offsets. In fp16 they would make a bf16 or fp32 model compute in fp16."""
        kind = "OFFSET_F16" if source.dtype == torch.float16 else "OFFSET_BF16"
        return AFFINE[kind](grid.bits, grid.group) if grid.name in AFFINE else super().served_grid(grid, source)

    def table_objection(self, source: Source, table: Table) -> str | None:
        return "its width is no multiple of 32" if table.columns % 32 else None

    def table_grids(self, grids: list[Grid]) -> list[Grid]:
        return [grid for grid in grids if grid.bits in self.widths]

    def check(self, outline: Outline) -> None:
        super().check(outline)
        check_unrotated(self.name, outline)
        schemes, floats = outline.contents.packed, self.unfit_layers(outline.source)
        fits = [size for size in _GROUPS if not any(scheme.columns % size for scheme in schemes.values())]
        for name, scheme in schemes.items():
            if name in floats:
                raise refuse(self.name, "a packed kv_b_proj, which mlx-lm would round again", "Give --ignore kv_b_proj")
            if scheme.bits not in self.widths:
                raise refuse(self.name, f"{scheme.bits} bits, which {name} has", "Quantize with --bits 6 or 8")
            if scheme.columns % 32:
                what = f"{name}, whose width of {scheme.columns} is no multiple of 32"
                raise refuse(self.name, what, "Leave it float with --ignore")
        for name, scheme in schemes.items():
            if scheme.group_size not in _GROUPS or scheme.columns % scheme.group_size:
                what = f"groups of {scheme.group_size} in {name}, which is {scheme.columns} wide"
                raise refuse(self.name, what, f"Quantize with --group-size {' or '.join(map(str, fits))}")

    def target(self, source: Source, weights: FloatModel | Checkpoint) -> Target:
        return Target(self, writer := MlxWriter(self), MlxReader(writer))


class MlxWriter(PackedWriter):
    key = "quantization"

    def names(self, source: Source) -> MlxNames:
        return MlxNames(source)

    def home(self, module: str) -> tuple[str, int | None]:
        stack, _, index = module.partition(EXPERT_MARK)
        return stack, int(index) if index else None

    def served_tensors(self, layout: Layout, module: str, checkpoint: Checkpoint) -> dict[str, Tensor]:
        place, factors = layout.placement[module], _names(layout).multiplier(f"{module}.weight")
        is_table = place.first.layer in layout.outline.contents.tables
        native = place.packed_tensors(checkpoint)
        dtype = _scale_dtype(layout.matrices[module], layout.outline.source, is_table)
        parts = {"scales", "offsets"} & native.keys()
        return native | {part: multiplied(native[part], factors).to(dtype) for part in parts}

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        return _stored(scheme, source)

    def tensors(self, outline: Outline) -> dict[str, Stored]:
        tables = {f"{name}.weight": _stored(s, outline.source, True) for name, s in outline.contents.tables.items()}
        left_out = self.laid_out(outline)[0].spare
        return {name: stored for name, stored in (super().tensors(outline) | tables).items() if name not in left_out}

    def stored_bits(self, outline: Outline) -> int:
        return 8 * sum(_stored(scheme, outline.source).bytes for scheme in outline.contents.schemes.values())

    def most_bytes(self, outline: Outline, notes: Sequence[str]) -> int:
        spelled_out = mlx_families.settings(outline.source)
        more = len(json.dumps(spelled_out, indent=2)) - len(json.dumps(outline.source.raw_config, indent=2))
        return super().most_bytes(outline, notes) + more

    def float_tensors(self, layout: Layout, checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
        """Tensors that transformers has no place for, such as a draft head's, are left out. mlx-lm has none either."""
        floats = dict(checkpoint.float_tensors())
        for block in by_block(floats.keys() & layout.names.loaded.keys()):
            yield from _names(layout).floats({name: floats[name] for name in block})

    def encode(self, scheme: Scheme, native: dict[str, Tensor]) -> dict[str, Tensor]:
        """MLX's codes start at 0, so a symmetric grid's offset is its lowest level."""
        scales, offsets = native["scales"], scheme.per_group(native, "offset")
        offsets = scales * -(2 ** (scheme.bits - 1)) if offsets is None else offsets
        return {"weight": native["codes"].view(torch.uint32), "scales": scales, "biases": offsets}

    def describe(self, layout: Layout, declaration: Declaration) -> dict[str, Any]:
        kinds = {self.home(name)[0]: (each.group_size, each.bits) for name, each in layout.matrices.items()}
        usual = Counter(kinds.values()).most_common(1)[0][0]
        said = {kind: {"group_size": kind[0], "bits": kind[1], "mode": "affine"} for kind in kinds.values()}
        return said[usual] | {name: said[kind] for name, kind in kinds.items() if kind != usual}

    def config(self, outline: Outline) -> dict[str, Any]:
        return mlx_families.settings(outline.source) | super().config(outline)

    def remarks(self, outline: Outline) -> Remarks:
        source, notes = outline.source, super().remarks(outline).notes
        spare = self.laid_out(outline)[0].spare.keys() & outline.floats.keys()
        if parts := sorted({re.sub(r"(\.\d+\.).*", r"\1*", name) for name in spare}):
            notes.append(
                f"mlx-lm has no place for these tensors of the source, which are left out: {', '.join(parts)}."
            )
        schemes = outline.contents.packed.values()
        if source.dtype.itemsize == 2 and any(_scale_dtype(scheme, source) != source.dtype for scheme in schemes):
            notes.append(
                "These scales do not have the model's dtype, so MLX will compute in fp32, which is slower. Those of "
                "`tightgrid quantize --format mlx` do."
            )
        return Remarks(notes, [])


class MlxReader(PackedReader):
    def decode(self, description: dict[str, Any], module: str, tensors: dict[str, Tensor], rows: slice) -> Tensor:
        own = description.get(module, description)
        return decoded({part: each[rows] for part, each in tensors.items()}, own["bits"], own["group_size"])

    def own_reading(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading:
        if (family := draft.native.config.model_type) not in mlx_families.FAMILIES:
            raise TightgridError(
                f"mlx-lm is not known to read {family} models, and could not check this one, so it was not kept. "
                "Upgrade mlx-lm and free some memory, or use another --format."
            )
        return super().own_reading(draft, ids, device)
