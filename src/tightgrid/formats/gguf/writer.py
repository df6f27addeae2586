"""GGUF as a format: what it holds, what it will take, and writing it."""

import math
import os
import re
import shlex
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gguf
import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from tightgrid.formats.base import Format, Outline, Reading, Remarks, Stored, Written
from tightgrid.formats.gguf.author.card import size_label
from tightgrid.formats.gguf.blocks import block_type
from tightgrid.formats.gguf.container import Entry, header_bytes, padded, shard_overhead, tensor_bytes, write_files
from tightgrid.formats.gguf.conversion import ByFamily, Conversion
from tightgrid.formats.gguf.metadata import Metadata, metadata_of
from tightgrid.formats.gguf.mixes import draft_blocks, mixed_types
from tightgrid.formats.gguf.programs import TooOld, why_unread
from tightgrid.formats.gguf.reading.rows import DTYPES
from tightgrid.formats.gguf.server import check_before_the_work, check_served
from tightgrid.formats.gguf.template.conversion import ByTemplate
from tightgrid.formats.gguf.template.file import TemplateFile
from tightgrid.formats.limits import check_groups, refuse
from tightgrid.formats.naming import model_name
from tightgrid.formats.native import Checkpoint
from tightgrid.model.experts import stacked_experts
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.pages import release_pages
from tightgrid.model.source import Source
from tightgrid.model.vocabulary import Table
from tightgrid.progress import log

NAME = "gguf"
_RELEASE_EVERY = 2**26  # bytes written, or a 256th of all


def _stored_bits(outline: Outline) -> int:
    narrow = outline.contents.recipe["grid"] == "narrow"
    return sum(8 * tensor_bytes(block_type(s, narrow), (s.rows, s.columns)) for s in outline.contents.schemes.values())


def _general_name(location: str) -> str:
    """On finding these in the name llama.cpp changes how it reads special tokens, or fails."""
    return re.sub(r"(?i)(phi)-?(?=3)|(modern)-(?=bert)", r"\1\2_", model_name(location))


def _file_type(outline: Outline, entries: list[Entry]) -> int:
    """The label that llama.cpp and the hub show: the name that was asked for, or that of the usual type."""
    usual = Counter(e.kind for e in entries if e.name.startswith("blk") and e.kind[0] in "QITM").most_common(1)[0][0]
    recipe, known = outline.contents.recipe, gguf.LlamaFileType.__members__
    asked = recipe.get("type", "")
    names = (asked, *([] if recipe.get("pure") else [f"{asked}_M"]), usual, f"{usual}_S", f"{usual}_MOE")
    return int(next(known[f"MOSTLY_{name}"] for name in names if f"MOSTLY_{name}" in known))


def _releasing(checkpoint: Checkpoint, outline: Outline, total: int) -> Callable[[Entry], None]:
    """To be called after each entry, so that the checkpoint's pages do not pile up in this process."""
    parts = (f"{layer}.{part}" for layer, scheme in checkpoint.schemes.items() for part in scheme.layout())
    mapped, held = [*outline.floats.values(), *map(checkpoint.tensor, parts)], 0

    def written(entry: Entry) -> None:
        nonlocal held
        if (held := held + entry.bytes) > max(_RELEASE_EVERY, total // 256):
            release_pages(mapped)
            held = 0

    return written


class Gguf(Format):
    is_file = moves_columns = True
    widths = (4, 5, 8)
    model_name: str | None = None  # a hub name or a path; by default that of the source that was checked first
    _rounds_tables = False
    _conversion: Conversion | None = None  # that source's; later sources are copies in the work folder
    _metadata: Metadata | None = None  # that source's too
    _header: tuple[set[str], int] = set(), 0  # its bytes, for these tensors

    def round_tables(self, bits: int) -> None:
        if bits != 8:
            super().round_tables(bits)
        self._rounds_tables = True

    def use_template(self, location: str | os.PathLike[str]) -> None:
        self.template = TemplateFile(location)

    def table_objection(self, source: Source, table: Table) -> str | None:
        if table.columns % 32:
            return "its width is no multiple of 32"
        return self._conversion.table_objection(table.name) if isinstance(self._conversion, ByTemplate) else None

    def conversion(self, source: Source) -> Conversion:
        return self._conversion or ByFamily(source)

    def metadata(self, source: Source) -> Metadata:
        return self._metadata or metadata_of(source, self.conversion(source))

    def _entries(self, outline: Outline, checkpoint: Checkpoint | None = None) -> list[Entry]:
        return self.conversion(outline.source).entries(outline, self._rounds_tables, checkpoint)

    def check_source(self, source: Source) -> None:
        self._conversion = ByTemplate(self.template, source) if self.template else ByFamily(source)
        self.model_name = self.model_name or source.name
        self._conversion.check_source()
        self._metadata = metadata = metadata_of(source, self._conversion)
        # Our prediction of llama.cpp covers neither its Jinja nor a template's vocabulary.
        if self.template or "tokenizer.chat_template" in metadata.keys:
            check_before_the_work(metadata.keys, metadata.arguments, metadata.expected)

    def unfit_layers(self, source: Source) -> list[str]:
        """As in llama-quantize. Where the model's own width is unfit, too little would be left: that is refused."""
        model = source.skeleton()
        if model.get_input_embeddings().weight.shape[1] % 32:
            return []
        widths = {name: layer.in_features for name, layer in model.named_modules() if isinstance(layer, nn.Linear)}
        widths |= {name: layer.nx for name, layer in model.named_modules() if isinstance(layer, Conv1D)}
        for name, is_transposed in stacked_experts(model).items():
            widths[name] = model.get_parameter(name).shape[1 if is_transposed else 2]
        return [name for name, width in widths.items() if width % 32]

    def study(self, model: FloatModel | Checkpoint) -> None:
        if isinstance(self._conversion, ByTemplate):
            self._conversion.study(model)

    def joined_layers(self) -> list[set[str]]:
        return self._conversion.joined_layers() if isinstance(self._conversion, ByTemplate) else []

    def check(self, outline: Outline) -> None:
        self.conversion(outline.source).check(outline)
        if outline.contents.recipe["rotate"] == "fused" and self.metadata(outline.source).is_pooled:
            raise refuse(NAME, "an embedding model with --rotate fused, which turns its vectors", "Give --rotate none")
        for name, scheme in outline.contents.packed.items():
            if scheme.columns % 32:
                what = f"{name}, whose width of {scheme.columns} is no multiple of 32"
                raise refuse(NAME, what, "Leave it float with --ignore, or use --format compressed-tensors")
        check_groups(NAME, outline, lambda size: size % 32 == 0)
        if self._rounds_tables and outline.source.config.get_text_config().hidden_size % 32:
            raise refuse(NAME, "an 8-bit table whose width is no multiple of 32", "Leave out --embedding-bits")
        if (stored := _stored_bits(outline)) > outline.stored_bits and outline.contents.recipe["bits"] % 1:
            what = f"this budget: its blocks take {stored / outline.weights:.2f} bits a weight"
            raise refuse(NAME, what, "Give --size, or --group-size 32 and --bits above 4.5, or whole --bits")
        if stored > 1.02 * outline.stored_bits:
            log.warning(
                "GGUF stores this recipe in %.2f bits a weight, not %.2f. Its blocks fit 4, 5 or 8 bits in groups of "
                "32, and the other widths in groups of 256. --size or --type wastes nothing.",
                stored / outline.weights,
                outline.stored_bits / outline.weights,
            )

    def packed(self, source: Source, scheme: Scheme) -> Stored:
        kind = block_type(scheme, narrow=False)
        return Stored(kind, padded(tensor_bytes(kind, (scheme.rows, scheme.columns))))

    def tensors(self, outline: Outline) -> dict[str, Stored]:
        return {entry.name: Stored(entry.kind, entry.bytes) for entry in self._entries(outline)}

    def _header_of(self, outline: Outline, entries: list[Entry]) -> tuple[str, dict[str, Any], list[Entry]]:
        conversion = self.conversion(outline.source)
        keys = {
            "general.name": _general_name(self.model_name or outline.source.name),
            "general.quantization_version": 2,
            "general.file_type": _file_type(outline, entries),
            "general.type": "model",
            "general.size_label": size_label(entries),
            **self.metadata(outline.source).keys,
        }
        return conversion.architecture, keys, entries

    def _header_bytes(self, outline: Outline, entries: list[Entry]) -> int:
        if self._header[0] != (names := {entry.name for entry in entries}):
            self._header = names, header_bytes(*self._header_of(outline, entries))
        return self._header[1]

    def most_bytes(self, outline: Outline) -> int:
        entries = self._entries(outline)
        size = self._header_bytes(outline, entries) + sum(padded(entry.bytes) for entry in entries)
        return size + self._spare_bytes(outline, entries) + self._shard_bytes(outline, entries)

    def _spare_bytes(self, outline: Outline, entries: list[Entry]) -> int:
        """Layers that are split, joined or trimmed may take less than `packed` says, or more padding."""
        schemes, packed = outline.contents.packed.values(), [entry for entry in entries if entry.kind not in DTYPES]
        said, shapes = (
            sum(self.packed(outline.source, s).bytes for s in schemes),
            {(s.rows, s.columns) for s in schemes},
        )
        ragged = sum(entry.shape not in shapes and math.prod(entry.shape[:-1]) % 16 > 0 for entry in packed)
        return max(0, said + ragged * padded(1) - sum(padded(entry.bytes) for entry in packed))

    def _shard_bytes(self, outline: Outline, entries: list[Entry]) -> int:
        """For as many as the widest grids could need. Two in a row hold more than one's worth."""
        if not self.shard_size:
            return 0
        overhead = shard_overhead(self.conversion(outline.source).architecture)
        sizes = (padded(e.bytes if e.kind in DTYPES else tensor_bytes("Q8_0", e.shape)) for e in entries)
        widest = self._header_bytes(outline, entries) + sum(sizes)
        return overhead * min(len(entries) + 1, 2 * widest // max(self.shard_size - overhead, 1) + 2)

    def mix_bytes(self, outline: Outline, name: str, table: str | None) -> int:
        """Of the file that llama-quantize would make under this name, with our keys and this type for the tables."""
        conversion = self.conversion(outline.source)
        entries = conversion.entries(outline, False)
        shapes = {entry.name: entry.shape for entry in entries}
        settings = conversion.settings()
        drafts = 0 if self.template else draft_blocks(outline.floats, settings["block_count"])
        kinds = mixed_types(name, shapes, conversion.architecture, settings, table, drafts)
        tensors = sum(padded(tensor_bytes(kinds.get(name, "F32"), shape)) for name, shape in shapes.items())
        return self._header_bytes(outline, entries) + tensors

    def write(self, checkpoint: Checkpoint, source: Source, path: Path) -> Written:
        outline = Outline.of(checkpoint, source)
        entries = self._entries(outline, checkpoint)
        size = sum(entry.bytes for entry in entries)
        write_files(path, *self._header_of(outline, entries), self.shard_size, _releasing(checkpoint, outline, size))
        return Written(size, _stored_bits(outline))

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
        reading, metadata = self.conversion(native).read_back(path, native, ids, device), self.metadata(native)
        if reading.reader != "llama.cpp":
            return reading._replace(warning=why_unread())
        try:
            return reading._replace(chat=check_served(path, metadata.arguments, metadata.expected, native.vocabulary))
        except TooOld:
            return reading._replace(
                warning="The llama-server on the PATH is too old for this file, so no chat was run."
            )

    def remarks(self, outline: Outline) -> Remarks:
        notes, warnings = self.conversion(outline.source).remarks(outline)
        return Remarks(self.metadata(outline.source).notes + notes, warnings)

    def commands(self, outline: Outline, path: str) -> dict[str, str]:
        return {"llama.cpp": shlex.join(["llama-server", "-m", path, *self.metadata(outline.source).arguments])}
