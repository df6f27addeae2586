"""A folder's README.md: the hub's fields, and what each file takes and loses."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from huggingface_hub import ModelCardData

from tightgrid.formats.naming import hub_name
from tightgrid.local_paths import without_paths
from tightgrid.model.source.card import read_card
from tightgrid.model.source.companions import copy_all, licences
from tightgrid.progress import size_text

_CARD, _TAG = "README.md", "tightgrid"
_SOURCES_CARD = "\n## The source's own card\n"
_INHERITED = ("license", "license_name", "license_link", "extra_gated_prompt", "language", "pipeline_tag")


class Listed(NamedTuple):
    """One row of the card's table."""

    name: str
    bytes: int
    bits_per_weight: float
    kl: float | None
    shards: int = 0  # of which `name` is the first


def _as_text(words: str) -> str:
    """Escape a name, so that it cannot be read as Markdown or end a table's cell."""
    return re.sub(r"[^\w ./-]|(?<!\w)_|_(?!\w)", lambda found: f"&#{ord(found[0])};", words)


def _row(file: Listed) -> str:
    kl = "not measured" if file.kl is None else f"{file.kl:.4f}"
    name = _as_text(file.name) + (f", the first of {file.shards} shards" if file.shards else "")
    return f"| {name} | {size_text(file.bytes)} | {file.bits_per_weight:.2f} | {kl} |\n"


def markdown_sentence(words: str) -> str:
    """Escape a sentence, so that Markdown shows it as it is."""
    return re.sub(r"[\\`*_\[\]<>&|~$#!]", r"\\\g<0>", " ".join(without_paths(words).split()))


def write_card(
    folder: Path, origin: Path, location: str, format: str, files: Sequence[Listed], limits: Sequence[str]
) -> None:
    """`origin` is the folder of the model at `location`, which is a float one or a checkpoint with a card of ours.

    `limits` are what someone who uses the files must know. The source's licence files are put beside the card.
    """
    copy_all(licences(origin), folder)
    earlier, text = read_card(origin)
    base = hub_name(location)
    if earlier.get("quantized_by") == _TAG and isinstance(named := earlier.get("base_model"), str):
        base, text = named, text.partition(_SOURCES_CARD)[2]
    fields: dict[str, Any] = {"base_model": base, "base_model_relation": "quantized", "quantized_by": _TAG}
    fields["tags"] = [_TAG, format]
    fields |= {name: earlier[name] for name in _INHERITED if name in earlier}
    card = (
        f"---\n{ModelCardData(**fields).to_yaml(original_order=list(fields))}\n---\n\n"
        f"# {_as_text(base.rpartition('/')[2])}, quantized\n\n"
        f"{_as_text(base)}, quantized by tightgrid, in the `{format}` format.\n\n"
        f"| File | Size | Bits a weight | KL |\n|---|---|---|---|\n{''.join(map(_row, files))}\n"
        "Bits a weight count the layers in the blocks. KL is the divergence from the source in nats a token, on one "
        "short window that nothing was fitted to; lower is better. `tightgrid eval` measures it on more text.\n"
    )
    if limits:
        card += "\n## Before you use it\n\n" + "".join(
            f"- {markdown_sentence(limit)}\n" for limit in dict.fromkeys(limits)
        )
    (folder / _CARD).write_text(card + (_SOURCES_CARD + text if text.strip() else ""), "utf-8")
