"""A template as the writer's `Conversion`: our tensors in its places."""

import shutil
from collections import Counter
from collections.abc import Iterator
from functools import partial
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
from tightgrid.formats.gguf.template.file import (
    DTYPES,
    REMAKE,
    TemplateFile,
    read_shards,
    row_bytes,
    row_count,
    row_values,
    spans,
)
from tightgrid.formats.gguf.template.matching import Match, match_template, vector_of
from tightgrid.formats.gguf.template.rows import Origin, Run
from tightgrid.formats.gguf.template.weights import OUTSIDE, Weights, block_of, matrix_of
from tightgrid.formats.limits import check_unrotated
from tightgrid.formats.native import Checkpoint
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source

_TABLE, _HEAD = "token_embd.weight", "output.weight"


def _layer(run: Run) -> str:
    return run.origin.tensor.removesuffix(".weight")


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + (f" and {len(names) - 3} more" if names[3:] else "")


def _bytes(values: Tensor, kind: str) -> Tensor:
    if kind not in DTYPES:
        return torch.from_numpy(gguf.quantize(values.float().numpy(), gguf.GGMLQuantizationType[kind]))
    most = torch.finfo(DTYPES[kind]).max
    return values.float().clamp(-most, most).to(DTYPES[kind]).contiguous().view(torch.uint8)


def _copied(tensor: Stored) -> Iterator[Tensor]:
    return (row_bytes(tensor, rows) for rows in spans(range(row_count(tensor)), tensor.shape[-1]))


def _float_rows(floats: dict[str, Tensor], runs: list[Run], kind: str) -> Iterator[Tensor]:
    for run in runs:
        matrix = matrix_of(floats[run.origin.tensor], run.origin)
        yield from (_bytes(matrix[rows], kind) for rows in run.pieces(matrix.shape[1]))


def _vector(floats: dict[str, Tensor], runs: list[Run], shift: float, kind: str) -> Iterator[Tensor]:
    yield _bytes(vector_of(runs, floats) + shift, kind)


def _matrices(checkpoint: Checkpoint, runs: list[Run]) -> Iterator[Any]:
    for run in runs:
        yield from (
            checkpoint.matrix(_layer(run), rows) for rows in run.pieces(checkpoint.schemes[_layer(run)].columns)
        )


def _encoded(checkpoint: Checkpoint | None, runs: list[Run], kind: str) -> Iterator[Tensor]:
    assert checkpoint is not None
    return (encode(matrix, kind) for matrix in _matrices(checkpoint, runs))


class ByTemplate:
    def __init__(self, file: TemplateFile, source: Source) -> None:
        self.file, self.source, self.architecture = file, source, file.architecture
        self._match, self._tied_head = Match(), ""

    def check_source(self) -> None:
        ours, theirs = self.source.skeleton().get_input_embeddings().weight.shape, self.file.tensors[_TABLE].shape
        if ours[1:] != theirs[1:] or ours[0] < theirs[0]:
            what = f"its {_TABLE} has the shape {theirs}, and the model's table {tuple(ours)}"
            raise TightgridError(f"{self.file.name} is no template for this model: {what}. {REMAKE}.")

    def study(self, model: FloatModel | Checkpoint) -> None:
        if isinstance(model, FloatModel):
            self._tied_head = min(model.tied(), default="")
            self._match = match_template(self.file, Weights.of_model(model))
            return
        if model.contents.recipe["rotate"] == "fused":
            raise TightgridError(
                f"A rotation is fused into {self.source.name}, so its values cannot be matched with a template's. Give "
                "--template to `tightgrid quantize`, or export a checkpoint that was made with --rotate none."
            )
        check_unrotated("gguf", Outline.of(model, self.source))
        self._match = match_template(self.file, Weights.of_checkpoint(model))

    def joined_layers(self) -> list[set[str]]:
        return [{*map(_layer, runs)} for runs in self._match.matrices.values()]

    def table_objection(self, name: str) -> str | None:
        places = Counter(layer for layers in self.joined_layers() for layer in layers)[name]
        if places == 1 or f"{name}.weight" == self._tied_head:
            return None
        return "the template holds it twice" if places else "the template holds it in another layout"

    def _matrices(self, outline: Outline) -> dict[str, list[Run]]:
        """A fused rotation unties the head, and llama.cpp takes one for each family that can be fused."""
        found = self._match.matrices
        if outline.contents.recipe["rotate"] != "fused" or not self._tied_head or _TABLE not in found:
            return found
        return found | {_HEAD: [Run(Origin(self._tied_head), run.rows) for run in found[_TABLE]]}

    def _refuse(self, what: str, remedy: str) -> TightgridError:
        return TightgridError(f"{self.file.name} cannot be the template for this recipe: {what}. {remedy}.")

    def check(self, outline: Outline) -> None:
        check_unrotated("gguf", outline)
        recipe, match = outline.contents.recipe, self._match
        if recipe["rotate"] == "fused":
            width = self.file.tensors[_TABLE].shape[1]
            for name in match.copied:
                if width in self.file.tensors[name].shape and not name.startswith("rope_"):
                    raise self._refuse(f"its {name} can only be copied, and would not be rotated", "Give --rotate none")
        for name in match.unplaced if recipe.get("distill") else ():
            if outline.floats[name].ndim == 1 and name.endswith((".weight", ".bias")):
                raise self._refuse(f"distillation tunes {name}, whose place in it is not clear", "Give --distill 0")

    def settings(self) -> dict[str, Any]:
        return self.file.settings

    def keys(self) -> dict[str, Any]:
        return self.file.keys()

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
            kind, pieces = tensor.type.name, partial(_copied, tensor)
            if name in self._match.vectors:
                pieces = partial(_vector, floats, *self._match.vectors[name], kind)
            elif (runs := matrices.get(name)) and (stored := self._packed_kind(outline, name, runs, packed)):
                kind, pieces = stored, partial(_encoded, checkpoint, runs, stored)
            elif runs:
                if name in (_TABLE, _HEAD):
                    dtype = floats[runs[0].origin.tensor].dtype
                    kind = "Q8_0" if rounds_tables else dtype_name(dtype) if dtype.itemsize == 2 else kind
                pieces = partial(_float_rows, floats, runs, kind)
            entries.append(Entry(name, kind, tensor.shape, pieces))
        return entries

    def left_out(self, outline: Outline) -> list[str]:
        return []  # the remarks count them

    def arguments(self) -> list[str]:
        return []

    def remarks(self, outline: Outline) -> Remarks:
        match, notes = self._match, ["The metadata and the tokenizer are the template's."]
        if match.copied:
            notes.append(f"Copied from the template as they are, and not calibrated: {_some(match.copied)}.")
        if match.left_out:
            notes.append(f"The template has no place for these, which are left out: {_some(match.left_out)}.")
        for layer in {_layer(runs[0]) for name, runs in match.matrices.items() if block_of(name) == OUTSIDE}:
            if cause := self.table_objection(layer):
                notes.append(f"{layer} stays float: {cause}.")
        unrun = "llama.cpp's llama-results is not on the PATH, so nothing runs the file: only its tensors are checked."
        return Remarks(notes, [] if shutil.which("llama-results") else [unrun])

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
        window = getattr(native.config.get_text_config(), "sliding_window", None)  # llama.cpp may have none
        if reading := read_with_llama_cpp(path, native, ids, window, self.arguments()):
            return reading
        checkpoint, written = Checkpoint(native.folder), read_shards(path).tensors
        for name, runs in self._matrices(Outline.of(checkpoint, native)).items():
            start = 0
            for matrix in _matrices(checkpoint, runs) if _layer(runs[0]) in checkpoint.schemes else ():
                rows, ours = range(start, start := start + len(matrix.codes)), matrix.dequantize().float()
                if not (row_values(written[name], rows) - ours).norm() <= 1e-3 * ours.norm():
                    advice = "Check the disk, and give the same command again"
                    raise TightgridError(f"The gguf package reads other values from the {name} written. {advice}.")
        return Reading("the gguf package", ids, None)
