"""Rows of a JSON or JSON Lines file.

`json.load` and pyarrow would hold a whole list in memory, so `json` is given one row at a time.
"""

import itertools
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from tightgrid.errors import TightgridError, first_line
from tightgrid.text.chats import column_key
from tightgrid.text.limits import MAX_DEPTH, MAX_ROW
from tightgrid.text.rows import BODY_COLUMNS, KNOWN_COLUMNS, Rows
from tightgrid.text.shapes import messages_in, pair_in

_CHUNK = 2**16  # characters
_SPACE = re.compile(r"[\s\ufeff]*")
_HEAD = 2**22  # characters at the start of a JSON file in which its list of rows is looked for
_KEY = re.compile(r'\s*[{,]\s*"((?:[^"\\]|\\.)*)"\s*:\s*')
_LIST_OF_ROWS = re.compile(r'\[\s*[\[{"]')
_WRAPPERS = ("data", "rows", "train", "examples", "records", "items")


def _check_depth(value: Any) -> None:
    """Raise RecursionError, as `json` itself does further down, if the value is nested past the limit."""
    level = [value]
    for _ in range(MAX_DEPTH):
        nested = (item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list))
        if not (level := [item for item in itertools.chain.from_iterable(nested) if isinstance(item, dict | list)]):
            return
    raise RecursionError


class _JsonValues:
    """A cursor over a file's JSON values. `text` is the part that is in memory, and `at` the cursor's place in it."""

    def __init__(self, path: Path, file: IO[str]) -> None:
        self.path, self.file = path, file
        self.text, self.at, self.line = "", 0, 1

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.line}"

    def _read_more(self) -> bool:
        held = len(self.text) - self.at
        if held > MAX_ROW:
            raise TightgridError(f"{self.where}: a row of over {MAX_ROW:,} characters is past the limit.")
        more = self.file.read(min(max(_CHUNK, 3 * held), MAX_ROW + 1 - held))
        self.text, self.at = self.text[self.at :] + more, 0
        return bool(more)

    def read_ahead(self, characters: int) -> None:
        self.text += self.file.read(characters)

    def move_to(self, index: int) -> None:
        self.line += self.text.count("\n", self.at, index)
        self.at = index

    def peek(self) -> str:
        """The next character that is not white space, or nothing at the end."""
        for _ in range(MAX_ROW // _CHUNK):
            self.move_to(_SPACE.match(self.text, self.at).end())  # type: ignore[union-attr]
            if self.at < len(self.text) or not self._read_more():
                return self.text[self.at : self.at + 1]
        raise TightgridError(f"{self.where}: over {MAX_ROW:,} blank characters in a row are past the limit.")

    def take(self) -> tuple[str, Any]:
        """The value at the cursor, with its file and line. The cursor moves past it."""
        while True:
            try:
                value, end = json.JSONDecoder(strict=False).raw_decode(self.text, self.at)
                _check_depth(value)
            except json.JSONDecodeError as error:
                line = self.line + self.text.count("\n", self.at, error.pos)
                cut_short = error.msg.startswith("Unterminated") or error.pos > len(self.text) - 16
                if not (cut_short and self._read_more()):
                    raise TightgridError(f"{self.path}, line {line}: not valid JSON ({error.msg}).") from error
            except RecursionError as error:
                raise TightgridError(f"{self.where}: nesting deeper than {MAX_DEPTH} is past the limit.") from error
            except ValueError as error:
                raise TightgridError(f"{self.where}: not valid JSON ({first_line(error)}).") from error
            else:
                where = self.where
                self.move_to(end)
                return where, value


def _members(text: str, at: int) -> tuple[dict[str, slice], bool]:
    """Where the values of the object at `at` lie, as far as `text` goes, and whether another object follows it."""
    members: dict[str, slice] = {}
    with suppress(ValueError, RecursionError):  # `text` ends inside a value, or `take` will report the fault
        while key := _KEY.match(text, at):
            members[column_key(key[1])] = slice(key.end(), len(text))
            at = json.JSONDecoder(strict=False).raw_decode(text, key.end())[1]
            members[column_key(key[1])] = slice(key.end(), at)
        return members, bool(text[at:].strip().removeprefix("}"))
    return members, False


def _wrapped_rows(path: Path, text: str, at: int, column: str | None) -> int | None:
    """Where the list starts in a file such as {"version": 1, "data": [...]}. None if the object is itself a row.

    A list whose key is not one of `_WRAPPERS` counts only if it is most of the file.
    """
    members, is_one_of_many = _members(text, at)
    row_keys = {*KNOWN_COLUMNS, *BODY_COLUMNS, *map(column_key, (column or "text").split(","))} - set(_WRAPPERS)
    if is_one_of_many or members.keys() & row_keys or pair_in(members):
        return None
    lists = {name: place for name, place in members.items() if _LIST_OF_ROWS.match(text, place.start)}
    if named := [lists[name] for name in _WRAPPERS if name in lists]:
        return named[0].start
    shares = {name: len(text[place]) / len(text) for name, place in lists.items() if not messages_in(text[place])}
    if sum(shares.values()) <= 0.5:
        return None
    if len(large := [name for name, share in shares.items() if share > max(shares.values()) / 4]) > 1:
        raise TightgridError(f"{path}: its rows could be in {' or '.join(large[:5])}. Save one list by itself.")
    return lists[large[0]].start


def json_rows(path: Path, file: IO[str], column: str | None, one_a_line: bool) -> Rows:
    """Read JSON Lines or a JSON list, whatever the suffix says. The list may be wrapped, as in {"data": [...]}.

    `one_a_line` says that the suffix is that of JSON Lines, which settles the cases that could be either.
    """
    values, wrapper = _JsonValues(path, file), None
    if values.peek() == "{" and not one_a_line:
        values.read_ahead(_HEAD)
        wrapper = _wrapped_rows(path, values.text, values.at, column)
        values.move_to(wrapper or values.at)
    # A list of numbers, or a line that is a list of messages, is one row and not a list of rows.
    one_row = r'\[\s*(\d|\{\s*"(role|from|content)")' if one_a_line else r"\[\s*\d"
    if values.peek() != "[" or re.compile(one_row).match(values.text, values.at):
        while values.peek():
            yield values.take()
        return
    while (mark := values.peek()) in ("[", ","):
        values.move_to(values.at + 1)
        if values.peek() != "]":
            yield values.take()
    values.move_to(values.at + 1)
    if mark != "]" or (values.peek() and not wrapper):
        raise TightgridError(f"{values.where}: not valid JSON (the list of rows does not end properly).")
