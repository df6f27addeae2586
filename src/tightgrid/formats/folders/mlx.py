"""MLX's affine layers, which mlx-lm reads."""

import json
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Outline, Reading, Remarks, Stored
from tightgrid.formats.folders import mlx_families, mlx_run, readers, tokens
from tightgrid.formats.folders.declaring import Declaration
from tightgrid.formats.folders.layout import Layout
from tightgrid.formats.folders.mlx_names import EXPERT_MARK, MlxNames, multiplied
from tightgrid.formats.folders.names import by_block
from tightgrid.formats.folders.packed import PackedFolder, cause_of
from tightgrid.formats.limits import check_unrotated, refuse
from tightgrid.formats.native import Checkpoint
from tightgrid.grids import AFFINE, Grid
from tightgrid.kernels.packing import packed_words, unpack
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.model.vocabulary import Table

_GROUPS = (64, 32, 128)


def _scale_dtype(scheme: Scheme, source: Source, is_table: bool = False) -> torch.dtype:
    """Of its scales and offsets. MLX computes in the type of the input table's, unless a wider one meets it."""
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
    """fp32 [out, in]."""
    scales, offsets = (tensors[part].float().repeat_interleave(group_size, 1) for part in ("scales", "biases"))
    codes = unpack(tensors["weight"].view(torch.int32), bits, scales.shape[1])
    return (codes.float() + 2 ** (bits - 1)) * scales + offsets


class Mlx(PackedFolder):
    name, library, key = "mlx", "mlx-lm", "quantization"
    widths = (2, 3, 4, 5, 6, 8)
    types = (*AFFINE,)
    tested = {"mlx-lm": "0.32.2"}

    def names(self, source: Source) -> MlxNames:
        return MlxNames(source)

    def check_source(self, source: Source) -> None:
        family = source.config.model_type
        if cause := mlx_families.objection(source.config):
            raise refuse(self.name, f"this {family} model: {cause}", "Use another --format")
        if setting := mlx_families.ignored_setting(source.config):
            raise refuse(self.name, f"{setting}, which mlx-lm ignores in {family} models", "Use another --format")
        is_known, names = family in mlx_families.FAMILIES, self.names(source)
        if not is_known and not (self.is_installed() and readers.fits_whole(names.skeleton, self.max_memory)):
            needs = "more free memory" if self.is_installed() else "mlx-lm: pip install mlx-lm, and on Linux 'mlx[cpu]'"
            raise refuse(self.name, f"{family} models unless mlx-lm checks the result", f"That needs {needs}")
        if self.is_installed() and not (is_known and readers.outdated(self.tested)):
            self._rehearse(source, names)

    def _rehearse(self, source: Source, names: MlxNames) -> None:
        if readers.has_model_file(source):  # then mlx-lm runs that file's model
            return
        tied = names.skeleton.all_tied_weights_keys
        state = {name: tensor for name, tensor in names.loaded.items() if name not in tied}
        try:
            with readers.silenced():
                mlx_run.rehearse(mlx_families.settings(source), names.floats(state))
        except Exception as error:  # another library may raise anything
            what = f"this {source.config.model_type} model, which mlx-lm does not open ({cause_of(error)})"
            raise refuse(self.name, what, "Use another --format") from error

    def unfit_layers(self, source: Source) -> list[str]:
        """mlx-lm cuts each kv_b_proj in two as it loads it, and would round one half a second time."""
        if source.config.model_type in ("deepseek_v2", "minicpm3"):
            return []
        return [name for name, _ in source.skeleton().named_modules() if name.endswith(".kv_b_proj")]

    def served_grid(self, grid: Grid, source: Source) -> Grid:
        """Its affine grid has real offsets. In fp16 they would make a model of a wider range compute in fp16."""
        kind = "OFFSET_F16" if source.dtype == torch.float16 else "OFFSET_BF16"
        return AFFINE[kind](grid.bits, grid.group) if grid.name in AFFINE else super().served_grid(grid, source)

    def served_tensors(self, layout: Layout, module: str, native: dict[str, Tensor]) -> dict[str, Tensor]:
        matrix, factors = layout.matrices[module], _names(layout).multiplier(f"{module}.weight")
        dtype = _scale_dtype(
            matrix.scheme, layout.outline.source, matrix.rows[0].layer in layout.outline.contents.tables
        )
        parts = {"scales", "offsets"} & native.keys()
        return native | {part: multiplied(native[part], factors).to(dtype) for part in parts}

    def table_objection(self, source: Source, table: Table) -> str | None:
        return "its width is no multiple of 32" if table.columns % 32 else None

    def table_grids(self, grids: list[Grid]) -> list[Grid]:
        return [grid for grid in grids if grid.bits in self.widths]

    def check(self, outline: Outline) -> None:
        self.check_held(outline)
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
        self.laid_out(outline)

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        return _stored(scheme, source)

    def tensors(self, outline: Outline) -> dict[str, Stored]:
        tables = {f"{name}.weight": _stored(s, outline.source, True) for name, s in outline.contents.tables.items()}
        left_out = self.laid_out(outline)[0].spare
        return {name: stored for name, stored in (super().tensors(outline) | tables).items() if name not in left_out}

    def stored_bits(self, outline: Outline) -> int:
        return 8 * sum(_stored(scheme, outline.source).bytes for scheme in outline.contents.schemes.values())

    def most_bytes(self, outline: Outline) -> int:
        spelled_out = mlx_families.settings(outline.source)
        more = len(json.dumps(spelled_out, indent=2)) - len(json.dumps(outline.source.raw_config, indent=2))
        return super().most_bytes(outline) + more

    def place(self, layout: Layout, module: str) -> tuple[str, int | None]:
        stack, _, index = module.partition(EXPERT_MARK)
        return stack, int(index) if index else None

    def float_tensors(self, layout: Layout, checkpoint: Checkpoint) -> Iterator[tuple[str, Tensor]]:
        """Without those that transformers has no place for, such as a draft head's: mlx-lm has none either."""
        floats = dict(checkpoint.float_tensors())
        for block in by_block(floats.keys() & layout.names.loaded.keys()):
            yield from _names(layout).floats({name: floats[name] for name in block})

    def encode(self, scheme: Scheme, native: dict[str, Tensor]) -> dict[str, Tensor]:
        """Its codes start at 0, so a symmetric grid's offset is its lowest level."""
        scales, offsets = native["scales"], scheme.per_group(native, "offset")
        offsets = scales * -(2 ** (scheme.bits - 1)) if offsets is None else offsets
        return {"weight": native["codes"].view(torch.uint32), "scales": scales, "biases": offsets}

    def decode(self, description: dict[str, Any], module: str, tensors: dict[str, Tensor]) -> Tensor:
        own = description.get(module, description)
        return decoded(tensors, own["bits"], own["group_size"])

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
        source, notes = outline.source, super().remarks(outline).notes
        spare = self.laid_out(outline)[0].spare.keys() & outline.floats.keys()
        if parts := sorted({re.sub(r"(\.\d+\.).*", r"\1*", name) for name in spare}):
            notes.append(
                f"mlx-lm has no place for these tensors of the source, which are left out: {', '.join(parts)}."
            )
        if window := mlx_families.missing_window(source.config):
            notes.append(f"mlx-lm leaves out this family's sliding window, so it agrees up to {window} tokens.")
        if length := mlx_families.short_rope_length(source.config):
            notes.append(
                f"mlx-lm always takes LongRoPE's long factors. The source takes the short ones up to {length} tokens, "
                "so on shorter texts the two differ."
            )
        if tokens.default_thinking(source):
            notes.append(
                "mlx-lm decides by itself whether this model thinks before it answers. The printed command's "
                "--chat-template-config gives it the chat template's own default."
            )
        schemes = outline.contents.packed.values()
        if source.dtype.itemsize == 2 and any(_scale_dtype(scheme, source) != source.dtype for scheme in schemes):
            notes.append(
                "These scales do not have the model's dtype, so MLX will compute in fp32, which is slower. Those of "
                "`tightgrid quantize --format mlx` do."
            )
        return Remarks(notes, [])

    def is_installed(self) -> bool:
        return mlx_run.is_installed()

    def check_tokens(self, path: Path, native: Source) -> None:
        if self.is_installed():
            theirs = mlx_run.tokenizer(path, native.trust_remote_code)
            tokens.check_tokens(theirs, set(theirs.eos_token_ids), native, **tokens.default_thinking(native))

    def run(self, path: Path, native: Source, ids: Tensor) -> Reading:
        """Within the limits that `remarks` tells of, so that all else is checked."""
        ids, changes = ids[: mlx_families.missing_window(native.config)], None
        if length := mlx_families.short_rope_length(native.config):
            ids, changes = ids[:length], mlx_families.with_short_factors(mlx_families.settings(native))
        logits = mlx_run.predictor(path, native.trust_remote_code, changes)(ids[None])[0, :-1]
        return Reading(self.library, ids, logits, readers.SIXTEEN_BITS)

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
        reading, family = super().read_back(path, native, ids, device), native.config.model_type
        if reading.logits is None and family not in mlx_families.FAMILIES:
            raise TightgridError(
                f"mlx-lm is not known to read {family} models, and could not check this one, so it was not kept. "
                "Upgrade mlx-lm and free some memory, or use another --format."
            )
        return reading

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        source, words = outline.source, ["mlx_lm.generate", "--model", path]
        if readers.needs_trust(source) or readers.has_model_file(source):
            words.append("--trust-remote-code")
        if thinking := tokens.default_thinking(source):
            words += ["--chat-template-config", json.dumps(thinking)]
        return {self.library: f'{shlex.join(words)} --prompt "Once upon a time"'}
