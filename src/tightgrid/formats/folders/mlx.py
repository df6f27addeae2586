"""MLX's affine layers, which mlx-lm reads."""

import importlib
import importlib.util
import json
import shlex
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tightgrid.formats.base import Outline, Reading, Remarks, Stored
from tightgrid.formats.folders import mlx_families, readers
from tightgrid.formats.folders.declaring import Declaration
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.packed import PackedFolder
from tightgrid.formats.limits import check_unrotated, refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.grids import AFFINE, Grid
from tightgrid.kernels.packing import packed_words, unpack
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.model.vocabulary import Table

_GROUPS = (64, 32, 128)


def is_installed() -> bool:
    return all(map(importlib.util.find_spec, ("mlx", "mlx_lm")))


def predictor(path: Path) -> Callable[[Tensor], Tensor]:
    """From windows to mlx-lm's logits for them, in fp32."""
    core, loading = importlib.import_module("mlx.core"), importlib.import_module("mlx_lm.utils")
    model, _ = loading.load_model(path)
    model.set_dtype(core.float32)
    if core.default_device() == core.cpu:  # where its packed product is very slow
        model = loading.dequantize_model(model)
    return lambda ids: torch.from_numpy(np.array(model(core.array(ids.cpu().numpy())).astype(core.float32)))


def with_real_offsets(grid: Grid, source: Source) -> Grid:
    """The affine grid as MLX stores it. Beside bf16 activations, fp16 scales would make it compute in fp32."""
    kind = "OFFSET_BF16" if source.dtype == torch.bfloat16 else "OFFSET_F16"
    return AFFINE[kind](grid.bits, grid.group) if grid.name in AFFINE else grid


def _scale_dtype(scheme: Scheme) -> torch.dtype:
    """That holds its scales and offsets exactly. A zero point times an fp16 scale is no fp16."""
    return torch.float32 if scheme.type == "ZERO_POINT" else scheme.layout()["scales"][1]


def _bytes(scheme: Scheme) -> int:
    groups = -(-scheme.columns // scheme.group_size)
    return scheme.rows * (4 * packed_words(scheme.columns, scheme.bits) + 2 * groups * _scale_dtype(scheme).itemsize)


class Mlx(PackedFolder):
    name, library, key = "mlx", "mlx-lm", "quantization"
    widths = (2, 3, 4, 5, 6, 8)
    types = (*AFFINE,)
    prefixed = True

    def check_source(self, source: Source) -> None:
        if kind := mlx_families.dropped_rope_scaling(source.config):
            what = f"{kind} rope scaling, which mlx-lm ignores in {source.config.model_type} models"
            raise refuse(self.name, what, "Take it out of the source's config.json, or use --format gguf")

    def table_objection(self, source: Source, table: Table) -> str | None:
        return "its width is no multiple of 32" if table.columns % 32 else None

    def table_grids(self, grids: list[Grid]) -> list[Grid]:
        return [grid for grid in grids if grid.bits in self.widths]

    def check(self, outline: Outline) -> None:
        self.check_held(outline)
        check_unrotated(self.name, outline)
        schemes = outline.contents.packed
        fits = [size for size in _GROUPS if not any(scheme.columns % size for scheme in schemes.values())]
        for name, scheme in schemes.items():
            if scheme.bits not in self.widths:
                raise refuse(self.name, f"{scheme.bits} bits, which {name} has", "Quantize with --bits 6 or 8")
            if scheme.columns % 32:
                what = f"{name}, whose width of {scheme.columns} is no multiple of 32"
                raise refuse(self.name, what, "Leave it float with --ignore")
        for name, scheme in schemes.items():
            if scheme.group_size not in _GROUPS or scheme.columns % scheme.group_size:
                what = f"groups of {scheme.group_size} in {name}, which is {scheme.columns} wide"
                raise refuse(self.name, what, f"Quantize with --group-size {' or '.join(map(str, fits))}")
        self.laid_out(outline)

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        return Stored(f"UINT{scheme.bits}", _bytes(scheme))

    def stored_bits(self, outline: Outline) -> int:
        return 8 * sum(map(_bytes, outline.contents.schemes.values()))

    def most_bytes(self, outline: Outline) -> int:
        spelled_out = mlx_families.settings(outline.source)
        more = len(json.dumps(spelled_out, indent=2)) - len(json.dumps(outline.source.raw_config, indent=2))
        return super().most_bytes(outline) + more

    def place(self, layout: Layout, module: str) -> tuple[str, int | None]:
        return mlx_families.place(layout.model_type, module)

    def float_tensors(self, layout: Layout, checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
        """Without those that transformers has no place for, such as a draft head's: mlx-lm has none either."""
        family = layout.model_type
        for name, tensor in layout.float_tensors(checkpoint):
            if layout.names.loaded_name(name):
                yield mlx_families.own_name(family, name), mlx_families.own_floats(family, name, tensor)

    def encode(self, scheme: Scheme, native: dict[str, Tensor]) -> dict[str, Tensor]:
        """Its codes start at 0, so a symmetric grid's offset is its lowest level."""
        scales, offsets = native["scales"].to(_scale_dtype(scheme)), scheme.per_group(native, "offset")
        offsets = scales * -(2 ** (scheme.bits - 1)) if offsets is None else offsets
        return {"weight": native["codes"].view(torch.uint32), "scales": scales, "biases": offsets}

    def decode(self, description: dict[str, Any], module: str, tensors: dict[str, Tensor]) -> Tensor:
        own = description.get(module, description)
        scales, offsets = (
            tensors[part].float().repeat_interleave(own["group_size"], 1) for part in ("scales", "biases")
        )
        codes = unpack(tensors["weight"].view(torch.int32), own["bits"], scales.shape[1])
        return (codes.float() + 2 ** (own["bits"] - 1)) * scales + offsets

    def describe(self, layout: Layout, declaration: Declaration) -> dict[str, Any]:
        kinds = {
            self.place(layout, name)[0]: (m.scheme.group_size, m.scheme.bits) for name, m in layout.matrices.items()
        }
        usual = Counter(kinds.values()).most_common(1)[0][0]
        said = {kind: {"group_size": kind[0], "bits": kind[1], "mode": "affine"} for kind in kinds.values()}
        return said[usual] | {name: said[kind] for name, kind in kinds.items() if kind != usual}

    def config(self, outline: Outline) -> dict[str, Any]:
        return mlx_families.settings(outline.source) | super().config(outline)

    def objections(self, layout: Layout, declaration: Declaration) -> dict[str, str | None]:
        return {self.library: None}

    def remarks(self, outline: Outline) -> Remarks:
        remarks, family, dtype = Remarks([], []), outline.source.config.model_type, outline.source.dtype
        if family not in mlx_families.FAMILIES:
            remarks.warnings.append(
                f"mlx-lm is not known to read {family} models as they are written here. Trust the result only if "
                "its check says that mlx-lm opened it."
            )
        if window := mlx_families.missing_window(outline.source.config):
            remarks.notes.append(f"mlx-lm leaves out this family's sliding window, so it agrees up to {window} tokens.")
        if dtype.itemsize == 2 and any(_scale_dtype(scheme) != dtype for scheme in outline.contents.packed.values()):
            remarks.notes.append(
                "These scales do not have the model's dtype, so MLX will compute in fp32. Those of `tightgrid "
                "quantize --format mlx` on its own grid do, and lose less."
            )
        return remarks

    def run(self, path: Path, native: Source, ids: Tensor) -> Reading | None:
        if not is_installed():
            return None
        ids = ids[: mlx_families.missing_window(native.config)]
        with readers.silenced():
            return Reading(self.library, ids, predictor(path)(ids[None])[0, :-1], readers.SIXTEEN_BITS)

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        return {self.library: f'mlx_lm.generate --model {shlex.quote(path)} --prompt "Once upon a time"'}
