"""Making a folder's readers cut text and chats into the source's tokens and stop where it does, and checking that."""

import json
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import transformers

from tightgrid.errors import TightgridError
from tightgrid.formats.files import copy_companions, write_json
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json

_SETTINGS = "tokenizer_config.json"
_TEXT = "Steps:\n\n1. Mix 1250 g of flour;  don't stir.\n\tif x >= 3.5: café, Straße, Привет, नमस्ते, 你好，世界 🙂\n"
_CHAT = [
    {"role": "user", "content": _TEXT},
    {"role": "assistant", "content": "Done."},
    {"role": "user", "content": "And then?"},
]


class OtherTokens(TightgridError):
    def __init__(self, fault: str) -> None:
        super().__init__(
            f"The result was not kept, since its reader {fault}. Use --format native, and report this model."
        )


class Pinning(NamedTuple):
    """Readers load the tokenizer with transformers, whose classes replace the steps that tokenizer.json has."""

    changes: dict[str, Any]  # to tokenizer_config.json, under which the file's steps are kept
    unavoidable: Any = None  # what transformers makes of the source, if no setting changes that


def generation_settings(source: Source) -> dict[str, Any]:
    path = source.folder / "generation_config.json"
    return read_json(path) if path.is_file() else {}


def stop_tokens(source: Source) -> list[int]:
    """The end tokens that generation_config.json names, or else those of config.json."""
    parts = (generation_settings(source), vars(source.config), vars(source.config.get_text_config(decoder=True)))
    said: Any = next((ids for part in parts if (ids := part.get("eos_token_id")) not in (None, [])), [])
    return said if isinstance(said, list) else [said]


def _chat(tokenizer: Any, **options: Any) -> list[int] | None:
    """The tokens of our chat. None if the tokenizer has no template that takes it."""
    try:
        return list(tokenizer.apply_chat_template(_CHAT, add_generation_prompt=True, return_dict=False, **options))
    except Exception:  # a template may raise anything
        return None


def _probed(tokenizer: Any) -> tuple[Any, ...]:
    return tokenizer.encode(_TEXT), _chat(tokenizer), tokenizer.eos_token_id


def _as_readers_load(folder: Path, source: Source) -> Any:
    return transformers.AutoTokenizer.from_pretrained(folder, trust_remote_code=source.trust_remote_code)


def _change_settings(folder: Path, changes: dict[str, Any]) -> None:
    path = folder / _SETTINGS
    text = path.read_text("utf-8") if path.exists() else "{}"
    indent = 2 if "\n" in text.strip() else None  # some hold thousands of tokens, and a folder's size may be promised
    path.write_text(json.dumps(json.loads(text) | changes, indent=indent, ensure_ascii=False) + "\n", "utf-8")


def pinning(source: Source) -> Pinning:
    own = source.tokenizer
    if not type(own).__module__.startswith("transformers.models."):
        return Pinning({})
    if _probed(rebuilt := _as_readers_load(source.folder, source)) == _probed(own):
        return Pinning({})
    # The plain class has no defaults for the special tokens.
    changes = own.special_tokens_map | {"tokenizer_class": "PreTrainedTokenizerFast"}
    with tempfile.TemporaryDirectory() as scratch:
        copy_companions(source.folder, trial := Path(scratch))
        write_json(trial / "config.json", source.raw_config)
        _change_settings(trial, changes)
        return Pinning(changes) if _probed(_as_readers_load(trial, source)) == _probed(own) else Pinning({}, rebuilt)


def copy_for_readers(source: Source, folder: Path) -> None:
    """Copy the source's companions, with the settings under which readers keep its tokenizer's steps."""
    copy_companions(source.folder, folder)
    if changes := pinning(source).changes:
        _change_settings(folder, changes)


def notes(source: Source) -> list[str]:
    """Where readers stop or cut text otherwise than the source does, in ways that no file can prevent."""
    found = []
    if strings := generation_settings(source).get("stop_strings"):
        found.append(f"Servers do not read the model's stop_strings. Send them as `stop` in a request: {strings!r}.")
    if (rebuilt := pinning(source).unavoidable) is not None:
        found.append(
            f"Its readers cut text with transformers' {type(rebuilt).__name__}, as they do for the source. On some "
            "texts that gives other tokens than tokenizer.json does."
        )
    return found


def default_thinking(source: Source) -> dict[str, bool | None]:
    """If its chat template has a switch for thinking: the option that gives what the template does without one."""
    chats = {value: _chat(source.tokenizer, enable_thinking=value) for value in (False, True, None)}
    if chats[False] == chats[True]:
        return {}
    default = _chat(source.tokenizer)
    return {"enable_thinking": next((value for value, chat in chats.items() if chat == default), None)}


def check_tokens(tokenizer: Any, stops: set[int], source: Source, **chat_options: Any) -> None:
    """`tokenizer` and `stops` are the reader's. Servers also stop at the tokenizer's own end token."""
    expected = source.tokenizer if (rebuilt := pinning(source).unavoidable) is None else rebuilt
    if list(tokenizer.encode(_TEXT)) != list(expected.encode(_TEXT)):
        raise OtherTokens("cuts text into other tokens than the source does")
    if (chat := _chat(expected)) is not None and _chat(tokenizer, **chat_options) != chat:
        raise OtherTokens("gives a chat other tokens than the source does")
    own = set(stop_tokens(source))
    if not own <= stops <= own | {expected.eos_token_id}:
        raise OtherTokens(f"stops at the tokens {sorted(stops - {None})}, and the source at {sorted(own)}")


def check_in_transformers(folder: Path, source: Source) -> None:
    stops = stop_tokens(Source(folder, None, source.trust_remote_code))
    check_tokens(_as_readers_load(folder, source), set(stops), source)
