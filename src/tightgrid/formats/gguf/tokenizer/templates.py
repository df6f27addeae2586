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
    """By name. The tokenizer's own overrule a processor's, and those that transformers passes over."""
    found: dict[str, str] = {}
    for path in (source.folder / name for name in reversed(_JSON_FILES)):
        found |= _by_name(read_json(path).get("chat_template")) if path.is_file() else {}
    for path in sorted(source.folder.glob("additional_chat_templates/*.jinja")):
        found |= _by_name({path.stem: path.read_text("utf-8")})
    found |= _by_name(original.reader.chat_template)
    if not found or "default" in found:
        return found
    # llama.cpp would serve ChatML. It takes the one for tools by itself when a request has some.
    first, *others = [name for name in found if name != "tool_use"] or found
    if others:
        what = f"chat templates of which none is the default ({', '.join(found)})"
        raise refuse("gguf", what, "Save the one to serve as the source's chat_template.jinja")
    return found | {"default": found[first]}


def _with_variables(template: str, original: Original, given: dict[str, str]) -> str:
    """transformers gives a template every special token; llama.cpp gives it the file's BOS and EOS."""
    wanted = dict.fromkeys(given, "") | original.reader.special_tokens_map
    lines = [
        f"{{% set {name} = {json.dumps(value, ensure_ascii=False)} %}}\n"
        for name, value in wanted.items()
        if value != given.get(name) and re.search(rf"\b{re.escape(name)}\b", template)
    ]
    return "".join(lines) + template


def keys(templates: dict[str, str], original: Original, given: dict[str, str], spaced: bool = False) -> dict[str, Any]:
    """If `spaced`, each begins with the space that the source's tokenizer adds and llama.cpp's is told not to."""
    named = {
        re.sub("[^A-Za-z0-9]", "_", name): _with_variables("{{ ' ' }}" * spaced + text, original, given)
        for name, text in sorted(templates.items())
    }
    found: dict[str, Any] = {"tokenizer.chat_template": named.pop("default")} if "default" in named else {}
    found |= {f"tokenizer.chat_template.{name}": text for name, text in named.items()}
    return found | ({"tokenizer.chat_templates": list(named)} if named else {})
