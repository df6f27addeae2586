"""Chat templates, from wherever the source keeps them."""

import json
import re
from typing import Any

from tightgrid.formats.gguf.tokenizer.original import Original
from tightgrid.formats.limits import refuse
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json

_JSON_FILES = ("chat_template.json", "processor_config.json", "tokenizer_config.json")


def _by_name(value: Any) -> dict[str, str]:
    if isinstance(value, list):
        value = {entry.get("name"): entry.get("template") for entry in value if isinstance(entry, dict)}
    named = value if isinstance(value, dict) else {"default": value}
    return {name: text for name, text in named.items() if name and text and isinstance(text, str)}


def find(source: Source, original: Original) -> dict[str, str]:
    """The source's chat templates by name. The tokenizer's own overrule those that are only in other files."""
    found: dict[str, str] = {}
    for path in (source.folder / name for name in reversed(_JSON_FILES)):
        if path.is_file():
            found |= _by_name(read_json(path).get("chat_template"))
    for path in sorted(source.folder.glob("additional_chat_templates/*.jinja")):
        found |= _by_name({path.stem: path.read_text("utf-8")})
    found |= _by_name(original.reader.chat_template)
    if not found or "default" in found:
        return found
    # Without a default, llama.cpp would serve ChatML. It picks `tool_use` by itself when a request has tools.
    first, *others = [name for name in found if name != "tool_use"] or found
    if others:
        what = f"chat templates of which none is the default ({', '.join(found)})"
        raise refuse("gguf", what, "Save the one to serve as the source's chat_template.jinja")
    return found | {"default": found[first]}


def _with_variables(template: str, original: Original, given: dict[str, str]) -> str:
    """Defines the special tokens that a template uses. llama.cpp gives it only the file's BOS and EOS."""
    wanted = dict.fromkeys(given, "") | original.reader.special_tokens_map
    lines = [
        f"{{% set {name} = {json.dumps(value, ensure_ascii=False)} %}}\n"
        for name, value in wanted.items()
        if value != given.get(name) and re.search(rf"\b{re.escape(name)}\b", template)
    ]
    return "".join(lines) + template


def keys(templates: dict[str, str], original: Original, given: dict[str, str], spaced: bool = False) -> dict[str, Any]:
    """The file's keys. If `spaced`, each template writes the leading space that llama.cpp is told not to add."""
    start = "{{ ' ' }}" if spaced else ""
    named = {
        re.sub("[^A-Za-z0-9]", "_", name): _with_variables(start + text, original, given)
        for name, text in sorted(templates.items())
    }
    found: dict[str, Any] = {"tokenizer.chat_template": named.pop("default")} if "default" in named else {}
    found |= {f"tokenizer.chat_template.{name}": text for name, text in named.items()}
    if named:
        found["tokenizer.chat_templates"] = list(named)
    return found
