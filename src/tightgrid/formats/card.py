"""A folder's README.md: the hub's fields, what each file takes and loses, and how it was made."""

import pkgutil
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from huggingface_hub import ModelCardData

from tightgrid.formats.modalities import TEXT_TASK, is_beyond_text
from tightgrid.formats.naming import hub_name
from tightgrid.local_paths import without_paths
from tightgrid.model.source.card import read_card
from tightgrid.model.source.companions import copy_all, licences
from tightgrid.progress import size_text
from tightgrid.recipe import FORMATS

CARD, _TAG = "README.md", "tightgrid"
_SOURCES_CARD = "\n## The source's own card\n"
_INHERITED = ("license", "license_name", "license_link", "extra_gated_prompt", "language", "datasets", "pipeline_tag")
# These of the source's tags say how its own weights are stored.
_STORAGE_TAGS = {*FORMATS, "safetensors", "pytorch", "tf", "jax", "onnx", "openvino", "coreml", "transformers.js"}


class Listed(NamedTuple):
    """What the card says of one output."""

    name: str
    bytes: int
    bits_per_weight: float
    kl: float | None
    shards: int = 0  # of which `name` is the first
    kinds: Mapping[str, Mapping[str, float]] = {}  # the `kl` and the `tokens` of each kind of text
    command: str = ""  # that made it


class _Part(NamedTuple):
    """A list in the card, which later runs add to."""

    pattern: str  # finds it as it is, after any edits of the user's
    opening: str  # begins it, if it is not there


def _table(columns: Sequence[str], introduction: str = "\n") -> _Part:
    pattern = r"(?m)^\|" + "".join(rf" *{column} *\|" for column in columns) + r".*\n(\|.*\n)+"
    return _Part(pattern, f"{introduction}| {' | '.join(columns)} |\n|{'---|' * len(columns)}\n")


def _section(title: str, line: str) -> _Part:
    return _Part(rf"\n## {title}\n\n({line}.*\n)*", f"\n## {title}\n\n")


_FILES = _table(["File", "Size", "Bits a weight", "KL"])
_LIMITS, _COMMANDS = _section("Before you use it", "- "), _section("How it was made", "    ")


def _as_text(words: str) -> str:
    """Escape a name, so that it cannot be read as Markdown or end a table's cell."""
    return re.sub(r"[^\w ./-]|(?<!\w)_|_(?!\w)", lambda found: f"&#{ord(found[0])};", words)


def markdown_sentence(words: str) -> str:
    """Escape a sentence, so that Markdown shows it as it is."""
    return re.sub(r"[\\`*_\[\]<>&|~$#!]", r"\\\g<0>", " ".join(without_paths(words).split()))


def _as_code(line: str) -> str:
    """One line of an indented block, which no line break in it can end."""
    return "    " + "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in line) + "\n"


def _adding(card: str, part: _Part, entry: str) -> str:
    found = re.search(part.pattern, card)
    return card[: found.end()] + entry + card[found.end() :] if found else card + part.opening + entry


def _with_row(card: str, file: Listed) -> str:
    kl = "not measured" if file.kl is None else f"{file.kl:.4f}"
    name = _as_text(file.name) + (f", the first of {file.shards} shards" if file.shards else "")
    return _adding(card, _FILES, f"| {name} | {size_text(file.bytes)} | {file.bits_per_weight:.2f} | {kl} |\n")


def _with_kinds(card: str, file: Listed) -> str:
    introduction = (
        f"\n## Loss by kind of text\n\nThe KL on a small sample of {sum(s['tokens'] for s in file.kinds.values()):,} "
        "tokens that the source wrote or has to recall, the same for every file.\n\n"
    )
    cells = [_as_text(file.name), size_text(file.bytes), *(f"{scores['kl']:.4f}" for scores in file.kinds.values())]
    return _adding(card, _table(["File", "Size", *file.kinds], introduction), f"| {' | '.join(cells)} |\n")


def _with_details(card: str, files: Sequence[Listed], limits: Sequence[str], earlier_commands: str = "") -> str:
    for file in (file for file in files if file.kinds):
        card = _with_kinds(card, file)
    for bullet in (f"- {markdown_sentence(limit)}\n" for limit in limits):
        card = card if bullet in card else _adding(card, _LIMITS, bullet)
    version, commands = pkgutil.resolve_name("tightgrid:__version__"), earlier_commands
    for file in (file for file in files if file.command):
        commands += _as_code(f"# {file.name}, by tightgrid {version}") + _as_code(file.command)
    return _adding(card, _COMMANDS, commands) if commands else card


def _tags(source_tags: str | list[str], format: str) -> list[str]:
    tags = [source_tags] if isinstance(source_tags, str) else source_tags
    return list(dict.fromkeys([_TAG, format, *(tag for tag in tags if tag.lower() not in _STORAGE_TAGS)]))


def write_card(
    folder: Path,
    origin: Path,
    location: str,
    format: str,
    files: Sequence[Listed],
    limits: Sequence[str],
    text_only: bool = False,
) -> None:
    """`origin` is the folder of the model at `location`, which is a float one or a checkpoint with a card of ours.

    `limits` are what someone who uses the files must know. The source's licence files are put beside the card.
    With `text_only`, the card does not take over the source's claims to images or sound.
    """
    copy_all(licences(origin), folder)
    earlier, text = read_card(origin)
    base, earlier_commands = hub_name(location), ""
    if earlier.get("quantized_by") == _TAG and isinstance(named := earlier.get("base_model"), str):
        base, (ours, _, text) = named, text.partition(_SOURCES_CARD)
        if made := re.search(_COMMANDS.pattern, ours):
            earlier_commands = made[0].removeprefix(_COMMANDS.opening)
    fields: dict[str, Any] = {"base_model": base, "base_model_relation": "quantized", "quantized_by": _TAG}
    fields["tags"] = _tags(earlier.get("tags", []), format)
    fields |= {name: earlier[name] for name in _INHERITED if name in earlier}
    if text_only:
        fields["tags"] = [tag for tag in fields["tags"] if not is_beyond_text(tag)]
        if is_beyond_text(str(fields.get("pipeline_tag"))):
            fields["pipeline_tag"] = TEXT_TASK
    card = (
        f"---\n{ModelCardData(**fields).to_yaml(original_order=list(fields))}\n---\n\n"
        f"# {_as_text(base.rpartition('/')[2])}, quantized\n\n"
        f"{_as_text(base)}, quantized by tightgrid, in the `{format}` format.\n"
    )
    for file in files:
        card = _with_row(card, file)
    card += (
        "\nBits a weight count the layers in the blocks. KL is the divergence from the source in nats a token, on one "
        "short window that nothing was fitted to; lower is better. `tightgrid eval` measures it on more text.\n"
    )
    card = _with_details(card, files, limits, earlier_commands)
    (folder / CARD).write_text(card + (_SOURCES_CARD + text if text.strip() else ""), "utf-8")


def card_with(card: bytes, files: Sequence[Listed], limits: Sequence[str], replaced: Sequence[str] = ()) -> bytes:
    """A card of ours with further files and limits, and without the files that they have `replaced`.

    Whatever else the user has made of it stays as it is. A list that the user has taken out begins anew.
    """
    text = card.decode("utf-8", "surrogateescape")
    has_crlf = "\r\n" in text and text.count("\r\n") == text.count("\n")
    ours, heading, sources = (text.replace("\r\n", "\n") if has_crlf else text).partition(_SOURCES_CARD)
    ours += "" if ours.endswith("\n") else "\n"
    for name in replaced:
        row = rf"\| *{re.escape(_as_text(name))} *(, the first of \d+ shards *)?\| *[\d.]+ \w+ *\|.*\n"
        command = re.escape(_as_code(f"# {name}, by tightgrid").rstrip()) + r".*\n.*\n"
        ours = re.sub(f"(?m)^({row}|{command})", "", ours)
    for file in files:
        ours = _with_row(ours, file)
    text = _with_details(ours, files, limits) + heading + sources
    return (text.replace("\n", "\r\n") if has_crlf else text).encode("utf-8", "surrogateescape")
