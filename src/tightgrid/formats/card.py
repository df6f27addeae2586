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

CARD, _TAG = "README.md", "tightgrid"
_SOURCES_CARD = "\n## The source's own card\n"
_TABLE = "| File | Size | Bits a weight | KL |\n|---|---|---|---|\n"
_LIMITS = "\n## Before you use it\n\n"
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


def _bullets(limits: Sequence[str]) -> list[str]:
    return [f"- {markdown_sentence(limit)}\n" for limit in dict.fromkeys(limits)]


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
        f"{_TABLE}{''.join(map(_row, files))}\n"
        "Bits a weight count the layers in the blocks. KL is the divergence from the source in nats a token, on one "
        "short window that nothing was fitted to; lower is better. `tightgrid eval` measures it on more text.\n"
    )
    if limits:
        card += _LIMITS + "".join(_bullets(limits))
    (folder / CARD).write_text(card + (_SOURCES_CARD + text if text.strip() else ""), "utf-8")


def card_with(card: bytes, files: Sequence[Listed], limits: Sequence[str]) -> bytes:
    """A card of ours with further rows and limits. Whatever the user has made of it stays as it is."""
    text = card.decode("utf-8", "surrogateescape")
    has_crlf = "\r\n" in text and text.count("\r\n") == text.count("\n")
    ours, heading, sources = (text.replace("\r\n", "\n") if has_crlf else text).partition(_SOURCES_CARD)
    ours += "" if ours.endswith("\n") else "\n"
    for file in files:
        ours = _with_row(ours, file)
    if new := "".join(bullet for bullet in _bullets(limits) if bullet not in ours):
        listed = re.search(re.escape(_LIMITS) + r"(- .*\n)*", ours)
        ours = ours[: listed.end()] + new + ours[listed.end() :] if listed else ours + _LIMITS + new
    text = ours + heading + sources
    return (text.replace("\n", "\r\n") if has_crlf else text).encode("utf-8", "surrogateescape")


def _with_row(card: str, file: Listed) -> str:
    """The row replaces an earlier one of that file. If the user has taken the table out, it begins a new one."""
    if not (table := re.search(r"(?m)^\| *File *\| *Size *\| *Bits a weight *\| *KL *\|.*\n(\|.*\n)+", card)):
        return f"{card}\n{_TABLE}{_row(file)}"
    rows, count = re.subn(rf"(?m)^\| *{re.escape(_as_text(file.name))} *[|,].*\n", lambda _: _row(file), table[0])
    return card[: table.start()] + (rows if count else rows + _row(file)) + card[table.end() :]
