"""Whether a reader cuts text and chats into the source's tokens, and stops where the source does."""

from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json
from tightgrid.text.templates import has_template

_TEXT = "Steps:\n\n1. Mix 1250 g of flour;  don't stir.\n\tif x >= 3.5: café, Straße, Привет, 你好，世界 🙂\n"
_CHAT = [
    {"role": "user", "content": _TEXT},
    {"role": "assistant", "content": "Done."},
    {"role": "user", "content": "And then?"},
]


def generation_settings(source: Source) -> dict[str, Any]:
    path = source.folder / "generation_config.json"
    return read_json(path) if path.is_file() else {}


def stop_tokens(source: Source) -> list[int]:
    """Those of generation_config.json, or else of config.json."""
    parts = (generation_settings(source), vars(source.config), vars(source.config.get_text_config(decoder=True)))
    said = next((ids for part in parts if (ids := part.get("eos_token_id")) not in (None, [])), [])
    return said if isinstance(said, list) else [said]


def _chat(tokenizer: Any, **options: Any) -> list[int]:
    return list(tokenizer.apply_chat_template(_CHAT, add_generation_prompt=True, return_dict=False, **options))


def _sources_chat(source: Source, **options: Any) -> list[int] | None:
    """None if the source has no template that takes our chat, so that there is nothing to compare."""
    try:
        return _chat(source.tokenizer, **options) if has_template(source.tokenizer) else None
    except TightgridError:
        raise
    except Exception:  # a template may raise anything
        return None


def default_thinking(source: Source) -> dict[str, bool | None]:
    """If its chat template has a switch for thinking: the option that gives what the template does without one."""
    chats = {value: _sources_chat(source, enable_thinking=value) for value in (False, True, None)}
    if chats[False] == chats[True]:
        return {}
    default = _sources_chat(source)
    return {"enable_thinking": next((value for value, chat in chats.items() if chat == default), None)}


def check_tokens(tokenizer: Any, stops: set[int], source: Source, **chat_options: Any) -> None:
    """`tokenizer` and `stops` are the reader's. Servers also stop at the tokenizer's own end token."""
    if list(tokenizer.encode(_TEXT)) != list(source.tokenizer.encode(_TEXT)):
        raise ValueError("it cuts text into other tokens than the source does")
    if (expected := _sources_chat(source)) is not None and _chat(tokenizer, **chat_options) != expected:
        raise ValueError("it gives a chat other tokens than the source does")
    own = set(stop_tokens(source))
    if not own <= stops <= own | {source.tokenizer.eos_token_id}:
        raise ValueError(f"it stops at the tokens {sorted(stops - {None})}, and the source at {sorted(own)}")
