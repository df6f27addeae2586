"""One reader for each kind of file. Each is lazy, and yields (where, row)."""

import csv
import itertools
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from tightgrid.errors import TightgridError, first_line
from tightgrid.text.arrow import arrow_rows
from tightgrid.text.chats import column_key
from tightgrid.text.decoding import MAX_ROW, lines, open_text
from tightgrid.text.rows import BODIES, KNOWN_COLUMNS
from tightgrid.text.shapes import messages_in, pair_in

Rows = Iterator[tuple[str, Any]]
MAX_DEPTH = 100
MAX_EMPTY_ROWS = 10**6
PLAIN = (".txt", ".text", ".md", ".raw", ".utf8", ".tokens", "")
SUFFIXES = (".jsonl", ".json", ".csv", ".tsv", ".parquet", ".arrow", *PLAIN, ".ndjson", ".feather")
_CHUNK = 2**16
_SPACE = re.compile(r"[\s\ufeff]*")
_HEAD = 2**22  # characters at the start of a JSON file in which its list of rows is looked for
_KEY = re.compile(r'\s*[{,]\s*"((?:[^"\\]|\\.)*)"\s*:\s*')
_LIST_OF_ROWS = re.compile(r'\[\s*[\[{"]')
_WRAPPERS = ("data", "rows", "train", "examples", "records", "items")


def suffix_of(path: Path) -> str:
    return Path(re.sub(r"\.(gz|zstd?|xz|bz2)$", "", path.name.lower())).suffix


def _check_depth(value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH):
        nested = (item.values() if isinstance(item, dict) else item for item in level if isinstance(item, dict | list))
        if not (level := [item for item in itertools.chain.from_iterable(nested) if isinstance(item, dict | list)]):
            return
    raise RecursionError


class _JsonValues:
    """JSON values one after another, with only the current one in memory."""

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
    with suppress(ValueError, RecursionError):  # the text ends within the value, or reading it will name the fault
        while key := _KEY.match(text, at):
            members[column_key(key[1])] = slice(key.end(), len(text))
            at = json.JSONDecoder(strict=False).raw_decode(text, key.end())[1]
            members[column_key(key[1])] = slice(key.end(), at)
        return members, bool(text[at:].strip().removeprefix("}"))
    return members, False


def _wrapped_rows(path: Path, text: str, at: int, column: str | None) -> int | None:
    """Where the list starts in a file such as {"version": 1, "data": [...]}. None if the object is itself a row.

    A list under another name than the usual ones must be most of the file.
    """
    members, is_one_of_many = _members(text, at)
    own = {*KNOWN_COLUMNS, *BODIES, *map(column_key, (column or "text").split(","))} - set(_WRAPPERS)
    if is_one_of_many or members.keys() & own or pair_in(members):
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
    """JSON Lines or a JSON list, whatever the suffix says; the list may be wrapped, as in {"data": [...]}."""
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


def _header(head: list[str], column: str | None, tabs: bool) -> tuple[int, str]:
    """The header's line among the first few, and the separator. Titles and blank lines may stand above it."""
    names = KNOWN_COLUMNS if column is None else [column_key(name) for name in (column, *column.split(","))]

    def names_text(cells: list[str]) -> bool:
        return any(name in cells for name in names) or (column is None and pair_in(cells) is not None)

    separators = "\t,;|" if tabs else ",;\t|"
    for index, line in enumerate(head):
        split = {
            mark: [column_key(cell) for cell in next(csv.reader([line], delimiter=mark), [])] for mark in separators
        }
        if fitting := [mark for mark in separators if names_text(split[mark])]:
            return index, max(fitting, key=lambda mark: len(split[mark]))
    # No name is known: take the first row of short, filled cells that is as wide as the rows under it.
    for index, line in enumerate(head):
        for mark in separators:
            rows = [row for row in csv.reader(head[index:], delimiter=mark) if "".join(row).strip()][:5]
            is_header = len(rows) > 1 and len(rows[0]) > 1 and all(0 < len(cell) < 40 for cell in rows[0][1:])
            if mark in line and is_header and all(len(row) == len(rows[0]) for row in rows[:-1] + rows[1:2]):
                return index, mark
    filled = [index for index, line in enumerate(head) if line.strip()]
    return next((index for index in filled[:3] if len(head[index].split()) == 1), -1), separators[0]


def csv_rows(path: Path, file: IO[str], column: str | None, tabs: bool) -> Rows:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW))
    source = lines(path, file)
    head = list(itertools.islice(source, 30))
    start, separator = _header(head, column, tabs)
    if start < 0:
        raise TightgridError(
            f"{path}, line 1: found no header. Add one that says `text`, or name the column with --column."
        )
    spaced = f"{separator} " in head[start]  # then a space after a separator is layout, not text
    rest = itertools.chain(head[start:], source)
    reader = csv.reader(rest, delimiter=separator, strict=not tabs, skipinitialspace=spaced)
    line = start + 1
    try:
        names = next(reader)
        line = start + reader.line_num + 1
        for cells in reader:
            if not cells:  # `lines` keeps count of the blank ones
                line += 1
                continue
            if any(cell.strip() for cell in cells[len(names) :]):
                raise TightgridError(
                    f"{path}, line {line}: {len(cells)} cells under {len(names)} headings. Quote text that holds "
                    f"{separator!r}, or save plain text as .txt."
                )
            filled = cells if any(map(str.strip, cells)) else []
            yield f"{path}, line {line}", dict(zip(names, filled + [""] * len(names), strict=False))
            line = start + reader.line_num + 1
    except csv.Error as error:
        raise TightgridError(f"{path}, line {line}: not valid CSV ({error}); check its quotes.") from error


def _start_of(file: IO[str], characters: int | None) -> str:
    """In pieces, since a read takes the memory for all that it is asked for."""
    if characters is None:
        return file.read()
    pieces = []
    while piece := file.read(min(characters, _HEAD)):
        pieces.append(piece)
        characters -= len(piece)
    return "".join(pieces)


def file_rows(path: Path, column: str | None, encoding: str | None, characters: int | None) -> Rows:
    """A plain text is one row, of which only the first `characters` are read."""
    suffix = suffix_of(path)
    if suffix not in SUFFIXES:
        raise TightgridError(f"Cannot tell how to read {path}: its suffix is none of {', '.join(SUFFIXES[:7])}.")
    if suffix in (".parquet", ".arrow", ".feather"):
        yield from arrow_rows(path, column, suffix == ".parquet")
        return
    with open_text(path, encoding) as file:
        if suffix in PLAIN:
            start = _start_of(file, characters)
            yield str(path), start + file.read(MAX_EMPTY_ROWS) if start.isspace() else start  # blank is not empty
        elif suffix in (".csv", ".tsv"):
            yield from csv_rows(path, file, column, tabs=suffix == ".tsv")
        else:
            yield from json_rows(path, file, column, one_a_line=suffix != ".json")
