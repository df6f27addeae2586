"""What one row of a data set means: text, a conversation, or token ids."""

import json
from dataclasses import dataclass
from typing import Any

from tightgrid.errors import TightgridError

_ROLES = {"human": "user", "gpt": "assistant", "bot": "assistant", "model": "assistant"}
_CHATS = ("messages", "conversations", "conversation")
_NOT_TEXT = {
    "id",
    "idx",
    "index",
    "url",
    "timestamp",
    "date",
    "label",
    "source",
    "meta",
    "split",
    "lang",
    "language",
    "",
}
KNOWN_COLUMNS = ("input_ids", "text", *_CHATS, "instruction")


@dataclass(frozen=True)
class Chat:
    messages: list[dict[str, Any]]


Document = str | Chat | list[int]


def column_key(name: object) -> str:
    return str(name).strip().lower()


def _is_number(text: str) -> bool:
    return text.strip().lstrip("+-").replace(".", "").replace(",", "").isdigit()


class RowReader:
    """Turns the rows of one source into documents. Once a text column is picked, it holds for the whole source."""

    def __init__(self, column: str | None) -> None:
        self.asked = None if column is None else column_key(column)
        self.picked: str | None = None

    def document(self, row: Any, where: str) -> Document | None:
        """None for an empty row. `where` names the row in errors."""
        if not isinstance(row, dict):
            return _value(row, where)
        fields = {column_key(name): value for name, value in row.items()}
        filled = {name: value for name, value in fields.items() if value not in (None, "", [])}
        if not filled:
            return None
        if self.asked is not None:
            if self.asked not in fields:
                raise TightgridError(f"{where}: no column {self.asked!r} for --column; it has {', '.join(fields)}.")
            return _value(fields[self.asked], where, nested=self.asked in ("input_ids", *_CHATS))
        for name in KNOWN_COLUMNS:
            if name in filled:
                return _alpaca(filled) if name == "instruction" else _value(filled[name], where, nested=name != "text")
        if any(name in fields for name in KNOWN_COLUMNS):
            return None
        if self.picked not in fields:
            texts = [name for name, value in filled.items() if isinstance(value, str) and not _is_number(value)]
            texts = [name for name in texts if name not in _NOT_TEXT and not name.endswith("_id")]
            if len(texts) != 1:
                cause = f"text could be in {' or '.join(texts)}" if texts else f"no text in {', '.join(fields)}"
                raise TightgridError(f"{where}: {cause}. Name the column with --column.")
            self.picked = texts[0]
        return _value(fields[self.picked], where)


def _value(value: Any, where: str, nested: bool = False) -> Document | None:
    if nested and isinstance(value, str):  # a list in a CSV cell
        try:
            value = json.loads(value)
        except (ValueError, RecursionError) as error:
            raise TightgridError(f"{where}: expected a JSON list of messages or of token ids.") from error
    if value is None or value == []:
        return None
    if isinstance(value, str):
        return _clean(value) if value.strip() else None
    if isinstance(value, list) and all(type(item) is int for item in value):
        return value
    if isinstance(value, list) and all(isinstance(item, dict) for item in value):
        return Chat([_message(item, where) for item in value])
    raise TightgridError(f"{where}: expected text, messages or token ids, not {str(value)[:40]!r}.")


def _clean(text: str) -> str:
    """One kind of line end, and no half of a surrogate pair, which JSON allows and tokenizers refuse."""
    return text.replace("\r\n", "\n").replace("\r", "\n").encode("utf-8", "replace").decode()


def _message(item: dict[str, Any], where: str) -> dict[str, Any]:
    fields = {column_key(name): value for name, value in item.items() if value is not None}
    role, content = (
        fields.pop("role", None) or fields.pop("from", None),
        fields.get("content", fields.pop("value", None)),
    )
    if isinstance(content, list):  # parts, of which only the text counts
        content = "".join(str(part.get("text") or "") if isinstance(part, dict) else str(part) for part in content)
    if not isinstance(role, str) or not (isinstance(content, str) or "tool_calls" in fields):
        raise TightgridError(f"{where}: a message needs `role` and `content`, or `from` and `value`.")
    role = column_key(role)
    return fields | {"role": _ROLES.get(role, role), "content": _clean(content or "")}


def _alpaca(fields: dict[str, Any]) -> Chat:
    question = "\n\n".join(str(fields[name]) for name in ("instruction", "input", "context") if name in fields)
    turns = [
        ("user", question),
        *(("assistant", str(fields[name])) for name in ("output", "response") if name in fields),
    ]
    return Chat([{"role": role, "content": _clean(content)} for role, content in turns])
