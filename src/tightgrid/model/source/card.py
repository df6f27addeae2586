"""The model card that comes with a source.

huggingface_hub's `ModelCard` is not used: it drops the licence after `--- ` with a space, or if any field is malformed.
"""

import re
import textwrap
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from tightgrid.local_paths import is_local_path, last_part, without_paths

CARD = re.compile(r"(?i)readme\.md")
_FRONT_MATTER = re.compile(r"(?sm)\s*---[ \t]*\n(.*?)^(?:---|\.\.\.)[ \t]*(?:\n|\Z)")


class Card(NamedTuple):
    """A card's front matter and its text, both without local paths."""

    fields: dict[str, str | list[str]]  # only those that are text or lists of text
    text: str

    def __str__(self) -> str:
        return f"---\n{yaml.safe_dump(self.fields, allow_unicode=True, sort_keys=False)}---\n{self.text}"


def _fields(front_matter: str) -> dict[str, str | list[str]]:
    """Parse each field by itself, so that a mistake in another field does not cost the licence."""
    fields: dict[str, Any] = {}
    for field in re.split(r"(?m)^(?=[\w\"'])", front_matter.expandtabs(2)):
        with suppress(yaml.YAMLError, RecursionError):
            parsed = yaml.load(field, yaml.BaseLoader)  # all values stay text, such as the language `no`
            fields |= parsed if isinstance(parsed, dict) else {}
    return {
        name: _public(value) if isinstance(value, str) else list(map(_public, value))
        for name, value in fields.items()
        if value not in ("", "null", "~", [])
        and (isinstance(value, str) or (isinstance(value, list) and all(isinstance(each, str) for each in value)))
    }


def _public(value: str) -> str:
    return last_part(value) if is_local_path(value) else without_paths(value)


def read_card(folder: Path) -> Card:
    """The folder's README.md in any letter case, or an empty card."""
    from charset_normalizer import from_path

    paths = sorted(path for path in folder.iterdir() if CARD.fullmatch(path.name) and path.is_file())
    text = re.sub(r"\r\n?", "\n", str(from_path(paths[0]).best() or "")) if paths else ""
    found = _FRONT_MATTER.match(text)
    return Card(_fields(found[1]) if found else {}, without_paths(text[found.end() if found else 0 :]))


def merged_card(base: Card, adapter: Card) -> Card:
    """The base's card under the adapter's licence, with the base's licence quoted in its text.

    The adapter's own text is left out, since it is usually a trainer's log.
    """
    own = {name: value for name, value in adapter.fields.items() if name.startswith("license")}
    inherited = {name: value for name, value in base.fields.items() if name.startswith("license")}
    if "license" not in own or own == inherited:
        return base
    others = {name: value for name, value in base.fields.items() if name not in inherited}
    terms = textwrap.indent(yaml.safe_dump(inherited, allow_unicode=True), "    ")
    return Card(
        others | own, f"\nThe base model's licence applies too:\n\n{terms}{base.text}" if inherited else base.text
    )
