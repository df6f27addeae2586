"""The GGUF that is made from a float GGUF. It keeps that file's keys, rotary factors and draft head."""

import math
from dataclasses import dataclass, fields, replace

from tightgrid.formats.base import Format
from tightgrid.formats.gguf.conversion import ByFamily
from tightgrid.formats.gguf.format import Gguf
from tightgrid.formats.gguf.metadata import Metadata, context_remarks
from tightgrid.formats.gguf.reading.rows import all_values
from tightgrid.formats.gguf.source.file import FROM_THE_ORIGINAL
from tightgrid.formats.gguf.source.release import FloatGguf
from tightgrid.formats.gguf.template.file import ROTARY, TemplateFile
from tightgrid.formats.gguf.tokenizer import Expected
from tightgrid.formats.gguf.tokenizer.original import Chat, Original
from tightgrid.formats.gguf.writer import GgufWriter
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.outline import Outline
from tightgrid.formats.placement import Origin, Place, Placement, Run
from tightgrid.formats.writer import Remarks
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source


class ByOwnFile(ByFamily):
    def __init__(self, source: FloatGguf, keeps_draft_head: bool) -> None:
        super().__init__(source)
        self._file, self._drafting = source.file, source.draft_head if keeps_draft_head else {}
        rotary = {name: all_values(self._file.tensors[name]) for name in ROTARY if name in self._file.tensors}
        self.constants = rotary | self._drafting

    def placement(self, outline: Outline) -> Placement:
        places = dict(super().placement(outline))
        for name, tensor in self._drafting.items():
            places[name] = Place(tuple(tensor.shape), [Run(Origin(name), range(math.prod(tensor.shape[:-1])))])
        return places

    def remarks(self, outline: Outline) -> Remarks:
        notes, warnings = super().remarks(outline)
        kept = ["The file holds the source's draft head (MTP), rounded without calibration."] if self._drafting else []
        return Remarks([*notes, *kept], warnings)


def _served_chat(source: FloatGguf) -> Chat | None:
    """A chat as llama-server lays it out by the file's keys. That adds the file's BOS, if the template has none."""
    original, template = Original(source), source.tokens.chat_templates.get("default")
    if original.closing or (chat := original.chat(template)) is None:
        return None
    has_opening = chat.ids[: len(original.opening)] == original.opening
    return chat if has_opening else original.chat("{{ bos_token }}" + chat.template)


def _without_draft_head(metadata: Metadata) -> Metadata:
    """A key may list a value for each block, and those of the draft head come last."""
    prefix, listed = f"{metadata.architecture}.", metadata.settings["block_count"]
    blocks, keys = listed - metadata.settings["nextn_predict_layers"], dict(metadata.keys)
    keys.pop(f"{prefix}nextn_predict_layers", None)
    for key, each in keys.items():
        is_by_block = isinstance(each.value, list) and len(each.value) == listed and not key.endswith("_sections")
        if key.startswith(prefix) and is_by_block:
            keys[key] = replace(each, value=each.value[:blocks])
    settings = metadata.settings | {"block_count": blocks, "nextn_predict_layers": 0}
    return metadata._replace(settings=settings, keys=keys | {f"{prefix}block_count": blocks})


def _metadata(source: FloatGguf) -> Metadata:
    file, template = source.file, TemplateFile(source.location)
    arguments, notes = context_remarks(source)
    chat = None if file.is_pooled else _served_chat(source)
    arguments += ["--embeddings"] if file.is_pooled else chat.arguments if chat else []
    return Metadata(
        architecture=file.architecture,
        settings=template.settings,
        keys=template.keys(),
        arguments=arguments,
        notes=notes,
        expected=Expected({}, [] if file.is_pooled else source.tokens.stops, chat),
        window=None,
        is_pooled=file.is_pooled,
    )


@dataclass(frozen=True)
class _FromFloats(Gguf):
    def metadata(self, source: Source) -> Metadata:
        assert isinstance(source, FloatGguf)
        if not self._known:
            metadata = _metadata(source)
            self._known.append((source, metadata if self.draft_head else _without_draft_head(metadata)))
        return self._known[0][1]

    def writer(self, source: Source, weights: FloatModel | Checkpoint) -> GgufWriter:
        assert isinstance(source, FloatGguf)
        return GgufWriter(self, source.name, self.metadata(source), ByOwnFile(source, self.draft_head))


def format_for(source: Source, format: Format, is_fused: bool = False) -> Format:
    """The `format` as it is written from this source. This refuses what cannot be made from a float GGUF."""
    if not isinstance(source, FloatGguf):
        return format
    file = source.file
    if format.template:
        raise file.refusal("a float GGUF is its own template", "Leave out --template")
    if file.draft_head and format.draft_head and is_fused:
        what = "--rotate fused would break its draft head"
        raise file.refusal(what, f"{FROM_THE_ORIGINAL}, or --no-draft-head")
    if isinstance(format, Gguf):
        return _FromFloats(**{each.name: getattr(format, each.name) for each in fields(format) if each.init})
    if file.draft_head or file.is_pooled:
        what = f"--format {format.name} would lose its {'draft head' if file.draft_head else 'pooling'}"
        raise file.refusal(what, f"{FROM_THE_ORIGINAL}, or -o NAME.gguf")
    return format
