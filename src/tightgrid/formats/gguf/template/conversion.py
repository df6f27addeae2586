"""Putting the model's tensors in the places that a template has for them."""

import shutil
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.formats.consumers.base import Draft, Reading
from tightgrid.formats.gguf.blocks import block_type
from tightgrid.formats.gguf.conversion import HEAD, ROUTERS, TABLE, VISION_OR_AUDIO, Conversion
from tightgrid.formats.gguf.reading.rows import all_values, row_values
from tightgrid.formats.gguf.reading.shards import read_shards
from tightgrid.formats.gguf.reading.types import decoder_of
from tightgrid.formats.gguf.template.changes import tied_head_factor
from tightgrid.formats.gguf.template.file import ROTARY, TemplateFile
from tightgrid.formats.gguf.template.matching import match_template
from tightgrid.formats.gguf.template.settings import differing_settings
from tightgrid.formats.gguf.template.vocabulary import differing_tokens
from tightgrid.formats.gguf.template.weights import OUTSIDE, Weights, block_of
from tightgrid.formats.limits import ordered_groups_refusal
from tightgrid.formats.native import Checkpoint, is_native
from tightgrid.formats.outline import Outline
from tightgrid.formats.placement import Change, Origin, Place, Placement, Run
from tightgrid.formats.writer import Remarks, dtype_name
from tightgrid.model.columns import keeps_blocks
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.model.structure import Layer
from tightgrid.model.vocabulary import Table

_LAST_NORM = "output_norm.weight"


def check_template(file: TemplateFile, source: Source) -> None:
    """Refuse a template whose table, settings or vocabulary are not the source's. This reads no weights."""
    ours, theirs = source.skeleton().get_input_embeddings().weight.shape, file.tensors[TABLE].shape
    if ours[1:] != theirs[1:] or ours[0] < theirs[0]:
        raise file.mismatch(f"its {TABLE} has the shape {theirs}, and the model's table {tuple(ours)}")
    if difference := next(chain(differing_settings(file, source), differing_tokens(file, source)), None):
        raise file.mismatch(difference)


def _weights(file: TemplateFile, source: Source, model: FloatModel | Checkpoint) -> Weights:
    blocks = file.blocks - file.draft_blocks
    if isinstance(model, FloatModel):
        return Weights.of_model(model, blocks)
    if model.contents.recipe["rotate"] == "fused":
        raise TightgridError(
            f"A rotation is fused into {source.name}, so its values cannot be matched with a template's. Give "
            "--template to `tightgrid quantize`, or export a checkpoint that was made with --rotate none."
        )
    return Weights.of_checkpoint(model, source, blocks)


def _times(place: Place, factor: float) -> Place:
    function = place.change.function or (lambda values: values)
    return replace(place, change=Change(function=lambda values: function(values) * factor))


class ByTemplate(Conversion):
    """Making one matches the template with the model's weights, and refuses a template of another model."""

    def __init__(self, file: TemplateFile, source: Source, model: FloatModel | Checkpoint) -> None:
        self.file, self.source = file, source
        self._match = match_template(file, _weights(file, source, model))
        self._tied_head = min(model.tied(), default="") if isinstance(model, FloatModel) else ""
        # `check_template` has found these to be the ones that the source's settings give.
        self.constants = {name: all_values(file.tensors[name]) for name in ROTARY if name in file.tensors}

    def placement(self, outline: Outline) -> Placement:
        places = self._match.matrices | self._match.vectors
        for name, values in self.constants.items():
            places[name] = Place(self.file.tensors[name].shape, [Run(Origin(name, flat=True), range(len(values)))])
        # A fused rotation unties the head. llama.cpp takes a separate head in every family that can be fused.
        if outline.contents.recipe["rotate"] == "fused" and self._tied_head and TABLE in places:
            runs = [Run(Origin(self._tied_head), run.rows) for run in places[TABLE].runs]
            places[HEAD] = Place(places[TABLE].shape, runs)
        if HEAD not in places and _LAST_NORM in self._match.vectors:
            places[_LAST_NORM] = _times(places[_LAST_NORM], tied_head_factor(self.source.config))
        order = [HEAD, *self.file.tensors] if HEAD in places else self.file.tensors
        return {name: places[name] for name in order}

    def tensor_names(self, matrices: Sequence[Layer | Table]) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {matrix.name: [] for matrix in matrices}
        for name, place in self._match.matrices.items():
            for layer in found.keys() & place.layers:
                found[layer].append(name)
        return found

    def float_type(self, outline: Outline, name: str, place: Place, dtype: torch.dtype) -> str:
        if ROUTERS.search(name):
            return "F32"
        if name in self.tables and dtype.itemsize == 2:
            return dtype_name(dtype)
        return self.file.tensors.get(name, self.file.tensors[TABLE]).type.name  # an untied head is like the table

    def joined_layers(self) -> list[set[str]]:
        return [set(place.layers) for place in self._match.matrices.values()]

    def table_objection(self, table: str) -> str | None:
        places = [place for place in self._match.matrices.values() if table in place.layers]
        if f"{table}.weight" == self._tied_head:
            return None
        if not places or any(place.change.transposed for place in places):
            return "the template holds it in another layout"
        return "the template holds it twice" if len(places) > 1 else None

    def _refuse(self, what: str, remedy: str) -> TightgridError:
        return TightgridError(f"{self.file.name} cannot be the template for this recipe: {what}. {remedy}.")

    def check(self, outline: Outline) -> None:
        recipe = outline.contents.recipe
        self._check_changes(outline)
        if recipe["rotate"] == "fused" and self.file.draft_blocks:
            raise self._refuse("its draft head would not be rotated", "Give --rotate none")
        if recipe.get("distill"):
            for name in self._match.unclear:
                if outline.floats[name].ndim == 1 and name.endswith((".weight", ".bias")):
                    what = f"distillation tunes {name}, whose place in it is not clear"
                    raise self._refuse(what, "Give --distill 0")
        for name, place in self._match.matrices.items():
            self._check_one_type(outline, name, place)

    def _check_changes(self, outline: Outline) -> None:
        """Refuse quantized layers that cannot be scaled or reordered as the template has them."""
        schemes, solved_in_order = outline.contents.packed, set()
        for name, place in self._match.matrices.items():
            layer, change = place.first.layer, place.change
            if (scheme := schemes.get(layer)) is None:
                continue
            if change.factors is not None and scheme.type == "MXFP4":
                raise self._refuse(f"its {name} is scaled, and MXFP4's scales are powers of two", "Give another --type")
            if change.columns is None:
                continue
            size = scheme.grid.span if scheme.type else scheme.group_size
            if scheme.type and scheme.ordered_groups:
                solved_in_order.add(layer)
            elif is_native(outline.source.raw_config) and not keeps_blocks(change.columns, size):
                what = f"its {name} has the columns in another order, which breaks up the groups of {layer}"
                raise self._refuse(what, "Give --template to `tightgrid quantize`")
        scattered = {name for name, scheme in schemes.items() if scheme.ordered_groups}
        if scattered - solved_in_order:
            raise ordered_groups_refusal("gguf")

    def _check_one_type(self, outline: Outline, name: str, place: Place) -> None:
        schemes, narrow = outline.contents.packed, outline.contents.recipe["grid"] == "narrow"
        kinds = {block_type(schemes[layer], narrow) if layer in schemes else "float": layer for layer in place.layers}
        if len(kinds) > 1:
            parts = " and ".join(f"{layer} is {kind}" for kind, layer in kinds.items())
            remedy = "Give --template to `tightgrid quantize`, and --ignore all of these layers or none"
            raise self._refuse(f"its {name} has one type, but {parts}", remedy)

    def remarks(self, outline: Outline) -> Remarks:
        notes = ["The template gives the layout, the architecture's settings and the vocabulary, but no weights."]
        if unused := [name for name in self._match.left_out if not VISION_OR_AUDIO.search(name)]:
            names = ", ".join(unused[:3]) + (f" and {len(unused) - 3} more" if unused[3:] else "")
            notes.append(f"These play no part in predicting text, and are left out: {names}.")
        outside = (place for name, place in self._match.matrices.items() if block_of(name) == OUTSIDE)
        for layer in dict.fromkeys(place.first.layer for place in outside):
            if cause := self.table_objection(layer):
                notes.append(f"{layer} stays float: {cause}.")
        if self.file.draft_blocks:
            notes.append("The draft head stays float.")
        unrun = "llama.cpp's llama-results is not on the PATH, so nothing runs the file: only its tensors are checked."
        return Remarks(notes, [] if shutil.which("llama-results") else [unrun])

    def read_without_llama_cpp(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading:
        """We cannot run an unknown architecture, so the gguf package's values are compared with the checkpoint's."""
        written = read_shards(draft.path).tensors
        for name, place in self.placement(draft.outline).items():
            if place.first.layer not in draft.checkpoint.schemes:
                continue
            start = 0
            for piece in place.quantized_rows(draft.checkpoint):
                ours = piece.on_grid()
                theirs = row_values(written[name], range(start, start + len(ours)))
                start += len(ours)
                if not (theirs - ours).norm() <= 1e-3 * ours.norm():
                    advice = "Check the disk, and give the same command again"
                    raise TightgridError(f"The gguf package reads other values from the {name} written. {advice}.")
        return Reading(decoder_of(tensor.type.name for tensor in written.values()), ids, None)
