"""The source's stops and chat templates, for a file whose vocabulary is a template's."""

from typing import Any

from gguf import GGUFValue, TokenType
from tokenizers import models

from tightgrid.formats.gguf.author.pooling import pooling_of
from tightgrid.formats.gguf.tokenizer import Converted, Expected, convert_tokenizer, templates
from tightgrid.formats.gguf.tokenizer.original import Original
from tightgrid.formats.gguf.tokenizer.probes import EVERYDAY
from tightgrid.formats.gguf.tokenizer.splitters import SPLITTERS
from tightgrid.formats.gguf.tokenizer.stops import Stops
from tightgrid.formats.gguf.tokenizer.vocabulary import Vocabulary, token_types
from tightgrid.model.source import Source

_PREFIX = "tokenizer.ggml."
_VOCABULARY_KEYS = tuple(_PREFIX + name for name in ("model", "tokens", "token_type", "merges", "scores"))


def _text(value: str | bytes) -> str:
    return value if isinstance(value, str) else bytes(value).decode(errors="replace")


def _without_prediction(source: Source, theirs: dict[str, Any]) -> Converted:
    """The keys for a kind of tokenizer that we cannot imitate, so that only llama.cpp itself can judge its tokens."""
    tokens = list(map(_text, theirs["tokens"]))
    kinds = token_types(theirs.get("token_type", [TokenType.NORMAL] * len(tokens)))
    vocabulary = Vocabulary(tokens, kinds, [], is_byte_level=_text(theirs["model"]) == "gpt2")
    stops, original, is_pooled = Stops(source, vocabulary), Original(source), pooling_of(source) is not None
    ids = stops.slots() if stops.ids and not is_pooled else {}
    chats = templates.find(source, original)
    keys: dict[str, Any] = {f"{_PREFIX}{name}_token_id": index for name, index in ids.items()}
    ends = {"bos": theirs.get("bos_token_id", -1), "eos": ids.get("eos", theirs.get("eos_token_id", -1))}
    given = {f"{name}_token": tokens[index] if 0 <= index < len(tokens) else "" for name, index in ends.items()}
    chat = None if is_pooled else original.chat(chats.get("default"))
    if chat:
        keys[_PREFIX + "add_eos_token"] = False
        if chat.ids[:1] != [ends["bos"]]:
            keys[_PREFIX + "add_bos_token"] = False
    return Converted(
        keys | templates.keys(chats, original, given),
        stops.arguments() + (chat.arguments if chat else []),
        stops.notes(ids) if ids else [],
        Expected({text: original.encode(text) for text in EVERYDAY}, stops.written if ids else [], chat),
    )


def over_template(source: Source, template: dict[str, Any]) -> Converted:
    """The source's tokenizer keys that replace the `template`'s. The vocabulary itself stays the template's."""
    values = {key: each.value if isinstance(each, GGUFValue) else each for key, each in template.items()}
    theirs = {key.removeprefix(_PREFIX): value for key, value in values.items() if key.startswith(_PREFIX)}
    if source.tokenizer is None or "tokens" not in theirs:
        return Converted({}, [], [], Expected({}, [], None))
    model, backend = _text(theirs["model"]), getattr(source.tokenizer, "backend_tokenizer", None)
    is_known = model in ("llama", "gemma4") or model == "gpt2" and _text(theirs.get("pre", "")) in SPLITTERS
    if is_known and backend is not None and isinstance(backend.model, models.BPE):
        ours = convert_tokenizer(source)
        ids = [index for key, index in ours.keys.items() if key.endswith("_token_id")]
        if ours.keys[_PREFIX + "model"] == model and max(ids) < len(theirs["tokens"]):
            texts = {text: ids for text, ids in ours.expected.texts.items() if text.lstrip() in EVERYDAY}
            keys = {key: value for key, value in ours.keys.items() if key not in _VOCABULARY_KEYS}
            return ours._replace(keys=keys, expected=ours.expected._replace(texts=texts))
    return _without_prediction(source, theirs)
