"""Taking local paths out of a model's settings, where trainers and older releases of transformers left them."""

import re
from typing import Any

from tightgrid.local_paths import is_local_path, last_part, without_paths

# transformers fills in the first two whenever it loads a model. The third makes mlx-lm run a Python file unasked.
_DROPPED = ("_name_or_path", "name_or_path", "model_file")
_PLACE = re.compile(r"(^|_)(file|path|dir|folder)$")
# Text that the model reads or writes may look like a path, as /think does.
_TEXT = re.compile(
    r"(^|_)(tokens?|template|prompts?|content|tokens_decoder|strings|words|prefix|suffix|labels?|id2label)$"
)


def scrubbed_settings(value: Any, key: str = "") -> Any:
    """The settings without local paths. One that only says where a file was is dropped; others keep the last part."""
    if _TEXT.search(key):
        return value
    if isinstance(value, dict):
        return {name: scrubbed_settings(each, name) for name, each in value.items() if not _is_dropped(name, each)}
    if isinstance(value, list):
        return [scrubbed_settings(each, key) for each in value]
    if not isinstance(value, str) or not is_local_path(value):
        return value
    return last_part(value).rpartition("--")[2] if key.startswith("Auto") else last_part(value)


def _is_dropped(key: str, value: Any) -> bool:
    if key in _DROPPED:
        return True
    if not _PLACE.search(key) or not isinstance(value, str):
        return False
    # With one slash it may be a hub name, unless the setting is a file's.
    is_relative_path = re.fullmatch(r"[^:]*(/.+/|\\).*", value) or ("/" in value and "_file" in key)
    return is_local_path(value) or bool(is_relative_path)


def scrubbed_sentencepiece(content: bytes) -> bytes | None:
    """A SentencePiece model without the names of its training files. None if it has none, or is another file."""
    from google.protobuf.message import DecodeError
    from sentencepiece.sentencepiece_model_pb2 import ModelProto  # type: ignore[attr-defined]

    try:
        model = ModelProto.FromString(content)
    except DecodeError:
        return None
    before = model.ByteSize()
    for field in ("input", "model_prefix"):
        model.trainer_spec.ClearField(field)
    if model.normalizer_spec.normalization_rule_tsv:
        model.normalizer_spec.ClearField("normalization_rule_tsv")
    return model.SerializeToString() if model.pieces and model.ByteSize() < before else None


def scrubbed_report(value: Any) -> Any:
    """A run's summary without local paths, which its messages may quote from other libraries."""
    if isinstance(value, dict):
        return {name: scrubbed_report(each) for name, each in value.items()}
    if isinstance(value, list):
        return [*map(scrubbed_report, value)]
    return without_paths(value) if isinstance(value, str) else value
