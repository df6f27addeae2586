"""What the writers of model folders share: the size of the result."""

import json
import math
from collections.abc import Sequence

from tightgrid.formats.card import markdown_sentence
from tightgrid.formats.outline import Outline
from tightgrid.formats.writer import Stored, Writer, dtype_name
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source
from tightgrid.model.source.card import read_card
from tightgrid.model.source.companions import companions

# The bytes that a folder keeps for what is not a tensor.
_FOR_SUMMARY = 6500  # the recipe, the summary and the card, without the notes
_LEAST_FOR_NOTES = 1500  # the notes and the digests, so that most models get the same budget whatever their notes are
_FOR_DIGEST = 80  # a line of the manifest, without the file's name


def _note_bytes(note: str) -> int:
    """A note stands in the manifest as JSON, and on the card as Markdown."""
    return len(json.dumps(note)) + len(markdown_sentence(note).encode(errors="replace")) + 12


class FolderWriter(Writer):
    def packed(self, source: Source, scheme: Scheme) -> Stored:
        size = sum(math.prod(shape) * dtype.itemsize for shape, dtype in scheme.layout().values())
        return Stored(scheme.type_name, size)

    def tensors(self, outline: Outline) -> dict[str, Stored]:
        floats = {name: Stored(dtype_name(tensor.dtype), tensor.nbytes) for name, tensor in outline.floats.items()}
        packed = outline.contents.packed.items()
        return floats | {f"{name}.weight": self.packed(outline.source, scheme) for name, scheme in packed}

    def most_bytes(self, outline: Outline, notes: Sequence[str]) -> int:
        source, files = outline.source, companions(outline.source.folder)
        # A name stands in a shard's header and the index for each tensor, and in the configuration and the manifest.
        names = sum(4 * len(name) + 260 for name in outline.floats)
        names += sum(16 * len(name) + 1000 for name in outline.contents.packed)
        copied = sum(path.stat().st_size for path in files.values()) + len(json.dumps(source.raw_config, indent=2))
        digests = sum(len(json.dumps(name)) + _FOR_DIGEST for name in files)
        # The source's card is saved again as UTF-8, which may be longer than the encoding that it had.
        cards = sum(path.stat().st_size for name, path in files.items() if name.lower() == "readme.md")
        card_growth = max(len(str(read_card(source.folder)).encode(errors="replace")) - cards, 0)
        varying = max(sum(map(_note_bytes, notes)) + digests + card_growth, _LEAST_FOR_NOTES)
        # The user's patterns stand in the configuration, the manifest and the card.
        names += sum(4 * _note_bytes(rule) for rule in outline.contents.recipe.get("tensor_type") or ())
        return self.tensor_bytes(outline) + names + copied + _FOR_SUMMARY + varying
