"""What one row of a data set means: text, a conversation, or token ids."""

from collections.abc import Iterable, Iterator
from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.text import shapes
from tightgrid.text.chats import Chat, clean, column_key, parsed, records

_CHATS = ("messages", "conversations", "conversation")
# Of several text columns in a row, these are taken first.
BODY_COLUMNS = ("article", "content", "document", "raw_content", "chosen")
_NOT_TEXT = (
    *("", "id", "idx", "index", "url", "timestamp", "date"),
    *("label", "source", "meta", "split", "lang", "language"),
)
_THREAD_IDS = ("conversation_id", "session_id", "chat_id", "thread_id")
_LONG_CHAT = 256  # messages, after which a log without system prompts or ids is split
KNOWN_COLUMNS = ("input_ids", "text", *_CHATS, "instruction")

Document = str | Chat | list[int]
Rows = Iterator[tuple[str, Any]]  # each row with its place, such as `a.csv, line 3`, for errors


def _is_number(text: Any) -> bool:
    return str(text).strip().lstrip("+-").replace(".", "").replace(",", "").isdigit()


def conversations(rows: Iterable[tuple[str, Any]]) -> Rows:
    """Join each run of rows that are single messages into one row, a list. Other rows pass through."""
    start, run = "", list[dict[str, Any]]()
    for where, row in rows:
        is_turn = shapes.is_message(row) and not row.keys() & set(KNOWN_COLUMNS)
        if run and (not is_turn or _starts_new_chat(run, row)):
            yield start, run
            run = []
        if is_turn:
            start = start if run else where
            run.append(row)
        else:
            yield where, row
    if run:
        yield start, run


def _starts_new_chat(run: list[dict[str, Any]], message: dict[str, Any]) -> bool:
    """A system prompt or another thread's id starts a new chat, and so does a user's turn in a very long one."""
    role, last = (turn.get("role") or turn["from"] for turn in (message, run[-1]))
    is_long = len(run) >= (_LONG_CHAT if role in ("user", "human") else 4 * _LONG_CHAT)
    is_other_thread = any(message.get(key) != run[-1].get(key) for key in _THREAD_IDS)
    return (role == "system" and last != "system") or is_long or is_other_thread


class RowReader:
    """Turns the rows of one source into documents. Once a text column is picked, it holds for the whole source."""

    def __init__(self, column: str | None) -> None:
        self.asked = None if column is None else column_key(column)
        self.picked: str | None = None
        self.has_pairs = False  # an earlier row was a prompt with its answer

    def document(self, row: Any, where: str) -> Document | None:
        """The row as a document, or None if it is empty. `where` names the row in errors."""
        if not isinstance(row, dict) or (self.asked is None and shapes.is_chat_of_lists(row)):
            return _read_cell(row, {}, where)
        fields = {column_key(name): value for name, value in row.items()}
        if self.asked is None and not any(fields.get(name) for name in KNOWN_COLUMNS):
            fields = shapes.request_of(fields)
        filled = {name: value for name, value in fields.items() if value not in (None, "", [])}
        if not filled:
            return None
        if self.asked is not None:
            return _read_asked_column(self.asked, fields, filled, where)
        for name in KNOWN_COLUMNS:
            if name in filled and not (name == "text" and isinstance(filled[name], dict) and "input" in filled):
                return _read_known_column(name, filled, where)
        is_empty = any(name in fields and name not in filled for name in KNOWN_COLUMNS)
        if is_empty and ("instruction" in fields or not shapes.pair_in(filled)):
            return None
        if self.picked in fields:
            return _read_cell(fields[self.picked], filled, where)
        return self._guess_column(fields, filled, where)

    def _guess_column(self, fields: dict[str, Any], filled: dict[str, Any], where: str) -> Document | None:
        """Read a row without a known column: as a prompt and its answer, as its only chat, or as its only text."""
        if pair := shapes.pair_in(filled) or shapes.pair_in(fields):
            prompt, answer = (filled.get(name) for name in pair)
            if self.has_pairs or not _is_number(answer):  # a column of numbers holds labels, not answers
                self.has_pairs = True
                return shapes.exchange(prompt, answer, filled, where)
        if shapes.is_transcript(filled.get("chat")):
            return shapes.transcript(filled, where)
        chats = {name: found for name, value in filled.items() if (found := shapes.messages_in(value))}
        if len(chats) == 1 or "chosen" in chats:
            return shapes.logged(chats.get("chosen") or chats.popitem()[1], filled, where)
        texts = [name for name, value in filled.items() if isinstance(value, str) and not _is_number(value)]
        texts = [name for name in texts if name not in _NOT_TEXT and not name.endswith("_id")]
        texts = [name for name in texts if name in BODY_COLUMNS] or texts
        if len(texts) != 1:
            cause = f"text could be in {' or '.join(texts)}" if texts else f"no text in {', '.join(fields)}"
            both = f", or a prompt's and its answer's with --column {','.join(texts)}" if len(texts) == 2 else ""
            raise TightgridError(f"{where}: {cause}. Name the column with --column{both}.")
        self.picked = texts[0]
        return _read_cell(fields[self.picked], filled, where)


def _read_asked_column(asked: str, fields: dict[str, Any], filled: dict[str, Any], where: str) -> Document | None:
    """Read the column that --column names, or the two that it names as a prompt and its answer."""
    if asked in fields:
        return (
            _read_known_column(asked, filled, where)
            if asked in ("input_ids", *_CHATS)
            else _read_cell(fields[asked], filled, where)
        )
    names = [name.strip() for name in asked.split(",")]
    if len(names) != 2 or not all(name in fields for name in names):
        raise TightgridError(f"{where}: no column {asked!r} for --column; it has {', '.join(fields)}.")
    return shapes.exchange(filled.get(names[0]), filled.get(names[1]), filled, where)


def _read_known_column(name: str, row: dict[str, Any], where: str) -> Document | None:
    """Read the row by `name`, which is one of `KNOWN_COLUMNS`."""
    if name == "instruction":
        return shapes.alpaca(row, where)
    value = row.get(name) if name == "text" else parsed(row.get(name))  # a list in a CSV cell is JSON
    if name != "text" and isinstance(value, str):
        raise TightgridError(f"{where}: expected a JSON list of messages or of token ids.")
    return _read_cell(value, row, where)


def _without_batch_axis(value: Any) -> Any:
    """Turn token ids of the shape [1, tokens] into [tokens]. Any other value is returned as it is."""
    return value[0] if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list) else value


def _read_cell(value: Any, row: dict[str, Any], where: str) -> Document | None:
    """Read one cell as text, token ids or messages. `row` holds what goes with it, such as a mask or tools."""
    value = _without_batch_axis(records(value))
    if value is None or value == []:
        return None
    if isinstance(value, str):
        return clean(value) if value.strip() else None
    if isinstance(value, list) and all(type(item) is int for item in value):
        mask = _without_batch_axis(parsed(row.get("attention_mask", [1] * len(value))))
        if not isinstance(mask, list) or len(mask) != len(value):
            raise TightgridError(f"{where}: attention_mask must have one entry for each of its {len(value)} tokens.")
        return [token for token, seen in zip(value, mask, strict=True) if seen] or None
    if isinstance(value, list) and all(isinstance(parsed(item), dict) for item in value):
        return shapes.logged(value, row, where)
    raise TightgridError(f"{where}: expected text, messages or token ids, not {str(value)[:40]!r}.")
