"""A template as the writer's `Conversion`: our tensors in its places."""

import shutil
from collections.abc import Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

import gguf
import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Outline, Reading, Remarks, dtype_name
from tightgrid.formats.gguf.blocks import block_type, encode
from tightgrid.formats.gguf.container import Entry
from tightgrid.formats.gguf.programs import read_with_llama_cpp
from tightgrid.formats.gguf.reading.header import Stored
from tightgrid.formats.gguf.reading.rows import DTYPES, row_bytes, row_count, row_values
from tightgrid.formats.gguf.reading.shards import read_shards
from tightgrid.formats.gguf.template.changes import Change, tied_head_factor
from tightgrid.formats.gguf.template.file import TemplateFile
from tightgrid.formats.gguf.template.matching import Match, Matrix, Vector, match_template
from tightgrid.formats.gguf.template.rows import Origin, Run
from tightgrid.formats.gguf.template.settings import context_length, differing_settings
from tightgrid.formats.gguf.template.vocabulary import differing_tokens, opening_keys
from tightgrid.formats.gguf.template.weights import OUTSIDE, Weights, block_of
from tightgrid.formats.limits import check_unrotated
from tightgrid.formats.native import Checkpoint, is_native
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.model.columns import keeps_blocks
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source

_TABLE, _HEAD, _LAST_NORM = "token_embd.weight", "output.weight", "output_norm.weight"
_NEWLY_JOINED = (".attn_qkv_gate.weight", ".ssm_beta_alpha.weight")


def _layer(run: Run) -> str:
    return run.origin.tensor.removesuffix(".weight")


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")


def _bytes(values: Tensor, kind: str) -> Tensor:
    if kind not in DTYPES:
        return torch.from_numpy(gguf.quantize(values.float().numpy(), gguf.GGMLQuantizationType[kind]))
    most = torch.finfo(DTYPES[kind]).max
    return values.float().clamp(-most, most).to(DTYPES[kind]).contiguous().view(torch.uint8)


def _rotary_factors(tensor: Stored) -> Iterator[Tensor]:
    """The template's, which `check_source` has found to be those of the source's settings."""
    yield row_bytes(tensor, range(row_count(tensor)))


def _float_rows(floats: dict[str, Tensor], matrix: Matrix, kind: str) -> Iterator[Tensor]:
    return (_bytes(rows, kind) for rows in matrix.pieces(floats))


def _vector(floats: dict[str, Tensor], vector: Vector, factor: float, kind: str) -> Iterator[Tensor]:
    yield _bytes(vector.form(vector.elements(floats)) * factor, kind)


def _quantized_rows(checkpoint: Checkpoint, matrix: Matrix) -> Iterator[QuantizedMatrix]:
    start = 0
    for run in matrix.runs:
        for rows in run.pieces(checkpoint.schemes[_layer(run)].columns):
            yield (piece := matrix.change.applied_to_codes(checkpoint.matrix(_layer(run), rows), start))
            start += len(piece.codes)


def _encoded(checkpoint: Checkpoint | None, matrix: Matrix, kind: str) -> Iterator[Tensor]:
    assert checkpoint is not None
    return (encode(rows, kind) for rows in _quantized_rows(checkpoint, matrix))


class ByTemplate:
    def __init__(self, file: TemplateFile, source: Source) -> None:
        self.file, self.source, self.architecture = file, source, file.architecture
        self._match, self._tied_head = Match(), ""

    def check_source(self) -> None:
        ours, theirs = self.source.skeleton().get_input_embeddings().weight.shape, self.file.tensors[_TABLE].shape
        if ours[1:] != theirs[1:] or ours[0] < theirs[0]:
            raise self.file.mismatch(f"its {_TABLE} has the shape {theirs}, and the model's table {tuple(ours)}")
        for what in chain(differing_settings(self.file, self.source), differing_tokens(self.file, self.source)):
            raise self.file.mismatch(what)

    def study(self, model: FloatModel | Checkpoint) -> None:
        blocks = self.file.blocks - self.file.draft_blocks
        if isinstance(model, FloatModel):
            self._tied_head = min(model.tied(), default="")
            self._match = match_template(self.file, Weights.of_model(model, blocks))
            return
        if model.contents.recipe["rotate"] == "fused":
            raise TightgridError(
                f"A rotation is fused into {self.source.name}, so its values cannot be matched with a template's. Give "
                "--template to `tightgrid quantize`, or export a checkpoint that was made with --rotate none."
            )
        check_unrotated("gguf", Outline.of(model, self.source), ordered_groups=True)
        self._match = match_template(self.file, Weights.of_checkpoint(model, self.source, blocks))

    def joined_layers(self) -> list[set[str]]:
        return [{*map(_layer, matrix.runs)} for matrix in self._match.matrices.values()]

    def table_objection(self, name: str) -> str | None:
        found = [matrix for matrix in self._match.matrices.values() if name in map(_layer, matrix.runs)]
        places = 0 if any(matrix.change.transposed for matrix in found) else len(found)
        if places == 1 or f"{name}.weight" == self._tied_head:
            return None
        return "the template holds it twice" if places else "the template holds it in another layout"

    def _matrices(self, outline: Outline) -> dict[str, Matrix]:
        """A fused rotation unties the head, and llama.cpp takes one for each family that can be fused."""
        found = self._match.matrices
        if outline.contents.recipe["rotate"] != "fused" or not self._tied_head or _TABLE not in found:
            return found
        return found | {_HEAD: Matrix([Run(Origin(self._tied_head), run.rows) for run in found[_TABLE].runs], Change())}

    def _refuse(self, what: str, remedy: str) -> TightgridError:
        return TightgridError(f"{self.file.name} cannot be the template for this recipe: {what}. {remedy}.")

    def check(self, outline: Outline) -> None:
        recipe, schemes = outline.contents.recipe, outline.contents.packed
        moved = set()
        for name, (runs, change) in self._match.matrices.items():
            if (scheme := schemes.get(layer := _layer(runs[0]))) is None:
                continue
            if change.factors is not None and scheme.type == "MXFP4":
                raise self._refuse(f"its {name} is scaled, and MXFP4's scales are powers of two", "Give another --type")
            if change.columns is None:
                continue
            size = scheme.grid.span if scheme.type else scheme.group_size
            if scheme.type and scheme.ordered_groups:
                moved.add(layer)
            elif is_native(outline.source.raw_config) and not keeps_blocks(change.columns, size):
                what = f"its {name} has the columns in another order, which breaks up the groups of {layer}"
                raise self._refuse(what, "Give --template to `tightgrid quantize`")
        check_unrotated("gguf", outline, all(name in moved for name, each in schemes.items() if each.ordered_groups))
        if recipe["rotate"] == "fused" and self.file.draft_blocks:
            raise self._refuse("its draft head would not be rotated", "Give --rotate none")
        for name in self._match.unclear if recipe.get("distill") else ():
            if outline.floats[name].ndim == 1 and name.endswith((".weight", ".bias")):
                raise self._refuse(f"distillation tunes {name}, whose place in it is not clear", "Give --distill 0")

    def settings(self) -> dict[str, Any]:
        return self.file.settings

    def keys(self) -> dict[str, Any]:
        keys = self.file.keys() | opening_keys(self.source)
        if context := context_length(self.file, self.source):
            keys[f"{self.architecture}.context_length"] = context
        return keys

    def _packed_kind(self, outline: Outline, name: str, runs: list[Run], packed: dict[str, Any]) -> str | None:
        narrow = outline.contents.recipe["grid"] == "narrow"
        kinds = {}
        for layer in dict.fromkeys(map(_layer, runs)):
            is_packed = layer in packed and packed[layer].columns % 32 == 0  # the writer refuses other widths
            kinds[block_type(packed[layer], narrow) if is_packed else None] = layer
        if len(kinds) > 1:
            parts = " and ".join(f"{layer} is {kind or 'float'}" for kind, layer in kinds.items())
            remedy = "Give --template to `tightgrid quantize`, and --ignore all of these layers or none"
            raise self._refuse(f"its {name} has one type, but {parts}", remedy)
        return next(iter(kinds))

    def entries(self, outline: Outline, rounds_tables: bool, checkpoint: Checkpoint | None = None) -> list[Entry]:
        matrices, floats, packed, entries = self._matrices(outline), outline.floats, outline.contents.packed, []
        untied = {_HEAD: self.file.tensors[_TABLE]} if _HEAD in matrices else {}
        for name, tensor in (untied | self.file.tensors).items():
            kind, matrix = tensor.type.name, matrices.get(name)
            if vector := self._match.vectors.get(name):
                is_tied = name == _LAST_NORM and _HEAD not in matrices
                pieces = partial(_vector, floats, vector, tied_head_factor(self.source.config) if is_tied else 1, kind)
            elif matrix is None:
                pieces = partial(_rotary_factors, tensor)
            elif stored := self._packed_kind(outline, name, matrix.runs, packed):
                kind, pieces = stored, partial(_encoded, checkpoint, matrix, stored)
            else:
                if name in (_TABLE, _HEAD):
                    dtype = floats[matrix.runs[0].origin.tensor].dtype
                    kind = "Q8_0" if rounds_tables else dtype_name(dtype) if dtype.itemsize == 2 else kind
                pieces = partial(_float_rows, floats, matrix, kind)
            entries.append(Entry(name, kind, tensor.shape, pieces))
        return entries

    def remarks(self, outline: Outline) -> Remarks:
        match = self._match
        notes = ["The template gives the layout, the architecture's settings and the vocabulary, but no weights."]
        if match.left_out:
            notes.append(f"These play no part in predicting text, and are left out: {_some(match.left_out)}.")
        for layer in {_layer(runs[0]) for name, (runs, _) in match.matrices.items() if block_of(name) == OUTSIDE}:
            if cause := self.table_objection(layer):
                notes.append(f"{layer} stays float: {cause}.")
        if self.file.draft_blocks:
            notes.append("The draft head stays float.")
        unrun = "llama.cpp's llama-results is not on the PATH, so nothing runs the file: only its tensors are checked."
        return Remarks(notes, [] if shutil.which("llama-results") else [unrun])

    def _run(self, path: Path, native: Source, ids: Tensor) -> Reading | None:
        """None if llama.cpp is missing, or older than the template's joined tensors, whose parts it then misses."""
        window = getattr(native.config.get_text_config(), "sliding_window", None)  # llama.cpp may have none
        try:
            return read_with_llama_cpp(path, native, ids, window)
        except TightgridError as error:
            if "missing tensor" in str(error) and any(name.endswith(_NEWLY_JOINED) for name in self.file.tensors):
                return None
            raise

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
        if reading := self._run(path, native, ids):
            return reading
        checkpoint, written = Checkpoint(native.folder), read_shards(path).tensors
        for name, matrix in self._matrices(Outline.of(checkpoint, native)).items():
            start = 0
            for piece in _quantized_rows(checkpoint, matrix) if _layer(matrix.runs[0]) in checkpoint.schemes else ():
                rows, ours = range(start, start := start + len(piece.codes)), piece.dequantize().float()
                if not (row_values(written[name], rows) - ours).norm() <= 1e-3 * ours.norm():
                    advice = "Check the disk, and give the same command again"
                    raise TightgridError(f"The gguf package reads other values from the {name} written. {advice}.")
        return Reading("the gguf package", ids, None)
