"""The GGUF that is made from a float GGUF. It keeps that file's keys, rotary factors and draft head."""

import math
from dataclasses import dataclass, fields

import torch

from tightgrid.formats.base import Format
from tightgrid.formats.gguf.conversion import ByFamily
from tightgrid.formats.gguf.format import Gguf
from tightgrid.formats.gguf.metadata import Metadata, _context_remarks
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
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source


class ByOwnFile(ByFamily):
    def __init__(self, source: FloatGguf) -> None:
        super().__init__(source)
        self._file, self._drafting = source.file, source.draft_head
        rotary = {name: all_values(self._file.tensors[name]) for name in ROTARY if name in self._file.tensors}
        self.constants = rotary | self._drafting

    def placement(self, outline: Outline) -> Placement:
        places = dict(super().placement(outline))
        for name, tensor in self._drafting.items():
            places[name] = Place(tuple(tensor.shape), [Run(Origin(name), range(math.prod(tensor.shape[:-1])))])
        return places

    def float_type(self, outline: Outline, name: str, place: Place, dtype: torch.dtype) -> str:
        kind = super().float_type(outline, name, place, dtype)
        is_matrix = super().float_type(outline, name, place, torch.float16) != "F32"
        return "Q8_0" if name in self._drafting and is_matrix and place.shape[-1] % 32 == 0 else kind


def _served_chat(source: FloatGguf) -> Chat | None:
    """A chat as llama-server lays it out by the file's keys. That adds the file's BOS, if the template has none."""
    original, template = Original(source), source.tokens.chat_templates.get("default")
    if original.closing or (chat := original.chat(template)) is None:
        return None
    has_opening = chat.ids[: len(original.opening)] == original.opening
    return chat if has_opening else original.chat("{{ bos_token }}" + chat.template)


def _metadata(source: FloatGguf) -> Metadata:
    file, template = source.file, TemplateFile(source.location)
    arguments, notes = _context_remarks(source)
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
            self._known.append((source, _metadata(source)))
        return self._known[0][1]

    def writer(self, source: Source, weights: FloatModel | Checkpoint) -> GgufWriter:
        assert isinstance(source, FloatGguf)
        return GgufWriter(self, source.name, self.metadata(source), ByOwnFile(source))


def format_for(source: Source, format: Format, is_fused: bool = False) -> Format:
    """The `format` as it is written from this source. This refuses what cannot be made from a float GGUF."""
    if not isinstance(source, FloatGguf):
        return format
    file = source.file
    if format.template:
        raise file.refusal("a float GGUF is its own template", "Leave out --template")
    if file.draft_head and is_fused:
        what = "--rotate fused would break its draft head"
        raise file.refusal(what, f"{FROM_THE_ORIGINAL}, or --rotate none or hadamard")
    if isinstance(format, Gguf):
        return _FromFloats(**{each.name: getattr(format, each.name) for each in fields(format) if each.init})
    if file.draft_head or file.is_pooled:
        what = f"--format {format.name} would lose its {'draft head' if file.draft_head else 'pooling'}"
        raise file.refusal(what, f"{FROM_THE_ORIGINAL}, or -o NAME.gguf")
    return format
