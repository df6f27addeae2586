"""The size of a GGUF before it is written, and writing it."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from tightgrid.formats.base import Format
from tightgrid.formats.gguf.author.card import size_label, with_text_tags
from tightgrid.formats.gguf.blocks import block_type
from tightgrid.formats.gguf.container import Entry, header_bytes, padded, shard_overhead, tensor_bytes, write_files
from tightgrid.formats.gguf.conversion import VISION_OR_AUDIO, Conversion
from tightgrid.formats.gguf.entries import entries_of
from tightgrid.formats.gguf.label import file_type
from tightgrid.formats.gguf.metadata import Metadata
from tightgrid.formats.gguf.mixes import draft_blocks, mixed_types
from tightgrid.formats.gguf.reading.rows import DTYPES
from tightgrid.formats.gguf.rotation import NEEDS_ROTATION, check_rotation, rotated_block, rotation_for, rotation_keys
from tightgrid.formats.limits import refuse
from tightgrid.formats.naming import model_name
from tightgrid.formats.native import Checkpoint, is_native
from tightgrid.formats.outline import Outline
from tightgrid.formats.writer import Remarks, Stored, Writer, Written
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.progress import log
from tightgrid.recipe import Recipe

if TYPE_CHECKING:
    from tightgrid.formats.gguf.projector.file import Projector

_NEEDS_Q2_0 = (
    "A file with Q2_0 tensors needs a recent llama.cpp, such as commit f5e6915c2, which llama-cpp-python 0.3.38 has. "
    "Build 9222 and older ones cannot open it."
)


def stored_in_gguf(scheme: Scheme) -> Stored:
    kind = block_type(scheme, narrow=False)
    return Stored(kind, padded(tensor_bytes(kind, (scheme.rows, scheme.columns))))


def _stored_bits(outline: Outline) -> int:
    narrow = outline.contents.recipe["grid"] == "narrow"
    return sum(8 * tensor_bytes(block_type(s, narrow), (s.rows, s.columns)) for s in outline.contents.schemes.values())


def _general_name(location: str) -> str:
    """The model's name. With phi-3 or modern-bert in it, llama.cpp would read special tokens otherwise, or fail."""
    return re.sub(r"(?i)(phi)-?(?=3)|(modern)-(?=bert)", r"\1\2_", model_name(location))


def _reporting(entry: Entry, read: Callable[[int], None]) -> Entry:
    """The same entry, which calls `read` with the size of each piece once that is written."""

    def pieces() -> Iterator[Tensor]:
        for piece in entry.pieces():
            yield piece
            read(piece.nbytes)

    return replace(entry, pieces=pieces)


class GgufWriter(Writer):
    def __init__(self, format: Format, location: str, metadata: Metadata, conversion: Conversion) -> None:
        """`location` is the source as the user named it, after which the file's model is named."""
        super().__init__(format)
        self.location, self.metadata, self.conversion = location, metadata, conversion
        self.projector: Projector | None = None  # writes the vision and audio parts, if there are any to write
        # A header's size depends only on the tensors' names, and on which of them are rotated.
        self._header_sizes: dict[frozenset[tuple[str, bool]], int] = {}

    def joined_layers(self) -> list[set[str]]:
        return self.conversion.joined_layers()

    def table_objection(self, table: str) -> str | None:
        return self.conversion.table_objection(table)

    def with_rotation(self, recipe: Recipe, model: FloatModel) -> Recipe:
        check_rotation(recipe.rotate, self.metadata.architecture)
        if recipe.rotate != "hadamard":
            return recipe
        return replace(recipe, block_rotation=rotation_for(model, self.conversion, self.metadata))

    def check(self, outline: Outline) -> None:
        if rotated_block(outline) and is_native(outline.source.raw_config):
            what = (
                f"a checkpoint made with --rotate {outline.contents.recipe['rotate']}, whose rotation llama.cpp lacks"
            )
            raise refuse(self.format.name, what, "Quantize the source straight to a GGUF, with --rotate hadamard")
        self.conversion.check(outline)
        if outline.contents.recipe["rotate"] == "fused" and self.metadata.is_pooled:
            what = "an embedding model with --rotate fused, which turns its vectors"
            raise refuse(self.format.name, what, "Give --rotate none")
        stored = _stored_bits(outline)
        if stored > outline.stored_bits and outline.contents.recipe["bits"] % 1:
            what = f"this budget: its blocks take {stored / outline.weights:.2f} bits a weight"
            raise refuse(
                self.format.name, what, "Give --size, or --group-size 32 and --bits above 4.5, or whole --bits"
            )
        if stored > 1.02 * outline.stored_bits:
            log.warning(
                "GGUF stores this recipe in %.2f bits a weight, not %.2f. Its blocks fit 4, 5 or 8 bits in groups of "
                "32, and the other widths in groups of 256. --size or --type wastes nothing.",
                stored / outline.weights,
                outline.stored_bits / outline.weights,
            )

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        outline = Outline.of(checkpoint, source)
        read = checkpoint.releasing()
        entries = [_reporting(entry, read) for entry in self._entries(outline, checkpoint)]
        size, keys = sum(entry.bytes for entry in entries), self._keys(outline, entries)
        write_files(path, self.metadata.architecture, keys, entries, self.format.shard_size)
        return Written(size, _stored_bits(outline))

    def _entries(self, outline: Outline, checkpoint: Checkpoint | None = None) -> list[Entry]:
        return entries_of(self.conversion, outline, self.format.rounds_tables, checkpoint)

    def _keys(self, outline: Outline, entries: list[Entry]) -> dict[str, Any]:
        return {
            "general.name": _general_name(self.location),
            "general.quantization_version": 2,
            "general.file_type": file_type(outline.contents.recipe, entries),
            "general.type": "model",
            "general.size_label": size_label(entries),
            **(self.metadata.keys if self.projector else with_text_tags(self.metadata.keys)),
            **rotation_keys(outline, entries, self.metadata.architecture),
        }

    def remarks(self, outline: Outline) -> Remarks:
        notes, warnings = self.conversion.remarks(outline)
        if self.projector:
            notes = [*notes, *self.projector.notes]
        elif any(map(VISION_OR_AUDIO.search, outline.floats)):
            notes = [*notes, "The result takes only text. The source's parts for images or sound are left out."]
        if any(scheme.type == "Q2_0" for scheme in outline.contents.schemes.values()):
            notes = [*notes, _NEEDS_Q2_0]
        if rotated_block(outline):
            warnings = [*warnings, NEEDS_ROTATION]
        return Remarks(self.metadata.notes + notes, warnings)

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        return stored_in_gguf(scheme)

    def tensors(self, outline: Outline) -> dict[str, Stored]:
        return {entry.name: Stored(entry.kind, entry.bytes) for entry in self._entries(outline)}

    def most_bytes(self, outline: Outline, notes: Sequence[str] = ()) -> int:
        """The file does not hold the `notes`."""
        entries = self._entries(outline)
        size = self._header_bytes(outline, entries) + sum(padded(entry.bytes) for entry in entries)
        return size + _spare_bytes(outline, entries) + self._shard_bytes(outline, entries)

    def mix_bytes(self, outline: Outline, name: str, table_type: str | None) -> int:
        """The size of the file that llama-quantize would make under this name, if it had our keys."""
        entries, settings = self._entries(outline), self.metadata.settings
        shapes = {entry.name: entry.shape for entry in entries}
        # A draft head that is kept is among the entries, and llama.cpp's converter leaves out DeepSeek's.
        is_kept = self.format.template or settings.get("nextn_predict_layers")
        has_none = is_kept or outline.source.config.model_type.startswith("deepseek")
        drafts = 0 if has_none else draft_blocks(outline.floats, settings["block_count"])
        kinds = mixed_types(name, shapes, self.metadata.architecture, settings, table_type, drafts)
        tensors = sum(padded(tensor_bytes(kinds.get(tensor, "F32"), shape)) for tensor, shape in shapes.items())
        return self._header_bytes(outline, entries) + tensors

    def _header_bytes(self, outline: Outline, entries: list[Entry]) -> int:
        names = frozenset((entry.name, entry.is_rotated) for entry in entries)
        if names not in self._header_sizes:
            self._header_sizes[names] = header_bytes(self.metadata.architecture, self._keys(outline, entries), entries)
        return self._header_sizes[names]

    def _shard_bytes(self, outline: Outline, entries: list[Entry]) -> int:
        """The headers of as many shards as the widest types could need."""
        if not (limit := self.format.shard_size):
            return 0
        overhead = shard_overhead(self.metadata.architecture)
        sizes = (entry.bytes if entry.kind in DTYPES else tensor_bytes("Q8_0", entry.shape) for entry in entries)
        widest = self._header_bytes(outline, entries) + sum(map(padded, sizes))
        # Any two neighbouring shards together hold more than one could.
        return overhead * min(len(entries) + 1, 2 * widest // max(limit - overhead, 1) + 2)


def _spare_bytes(outline: Outline, entries: list[Entry]) -> int:
    """The budget counts whole layers. Split, joined or trimmed, they may take fewer bytes, or need more padding."""
    schemes, packed = outline.contents.packed.values(), [entry for entry in entries if entry.is_solved]
    counted = sum(stored_in_gguf(scheme).bytes for scheme in schemes)
    shapes = {(scheme.rows, scheme.columns) for scheme in schemes}
    # Sixteen rows of any type fill a whole number of alignment units.
    unaligned = [entry for entry in packed if entry.shape not in shapes and math.prod(entry.shape[:-1]) % 16]
    return max(0, counted + len(unaligned) * padded(1) - sum(padded(entry.bytes) for entry in packed))
