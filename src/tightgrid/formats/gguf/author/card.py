"""The keys that describe a model to people: those of its card, and its size."""

import math
from typing import Any

import gguf

from tightgrid.formats.gguf.container import Entry
from tightgrid.formats.modalities import TEXT_TASK, is_beyond_text
from tightgrid.model.source import Source
from tightgrid.model.source.card import read_card

_LICENCE = ("license", "license_name", "license_link")
_LISTS = ("language", "tags", "pipeline_tag", "base_model", "datasets")


def card_keys(source: Source) -> dict[str, Any]:
    """The licence, languages, tags, base models and data sets, under the keys that llama.cpp's converter gives them."""
    card = read_card(source.folder).fields
    fields = {name: card[name] for name in _LISTS if name in card}
    fields |= {n: card[n] if isinstance(card[n], str) else ",".join(card[n]) for n in _LICENCE if n in card}
    if card.get("quantized_by") == "tightgrid":
        fields.pop("tags", None)  # Our own card's tags name the checkpoint's format.
    writer = gguf.GGUFWriter(None, "")
    gguf.Metadata.apply_metadata_heuristic(gguf.Metadata(name=""), fields).set_gguf_meta_model(writer)
    return dict(writer.kv_data[0])


def with_text_tags(keys: dict[str, Any]) -> dict[str, Any]:
    """The keys without the tags that claim images or sound."""
    given = keys.get("general.tags", [])
    tags = getattr(given, "value", given)
    if not isinstance(tags, list) or not any(is_beyond_text(str(tag)) for tag in tags):
        return keys
    return keys | {"general.tags": [tag for tag in tags if not is_beyond_text(str(tag))] or [TEXT_TASK]}


def size_label(entries: list[Entry]) -> str:
    """The model's size as people write it: 135M, or 8x7.2B for a mixture of experts."""
    total = sum(math.prod(entry.shape) for entry in entries)
    stacks = [entry.shape for entry in entries if entry.name.endswith("_exps.weight")]
    in_experts, count = sum(map(math.prod, stacks)), stacks[0][0] if stacks else 0
    return gguf.size_label(total, total - in_experts, in_experts // max(count, 1), count)
