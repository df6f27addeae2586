"""The documents at the start of a file, a data set, or rows in memory."""

import itertools
import os
import re
from collections.abc import Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.text.chats import Chat
from tightgrid.text.data_sets import shown_columns, streamed_rows
from tightgrid.text.files import file_rows, has_data_suffix
from tightgrid.text.folders import files_of
from tightgrid.text.held import Held, is_table, items_of, rows_of
from tightgrid.text.limits import MAX_EMPTY_ROWS
from tightgrid.text.names import MOST_NAMES, Name, are_names, looks_like
from tightgrid.text.rows import Document, RowReader, conversations

Calibration = str | os.PathLike[str] | Iterable[Any] | None


@dataclass(frozen=True)
class Text:
    """A file, a folder, a hub data set as OWNER/NAME[:CONFIG[:SPLIT]] or rows in memory, and how to read it."""

    source: str | os.PathLike[str] | Held
    column: str | None = None
    encoding: str | None = None

    @property
    def in_memory(self) -> bool:
        return isinstance(self.source, Held)

    @property
    def name(self) -> str:
        return self.source.name if isinstance(self.source, Held) else os.fspath(self.source)


def _are_sources(items: list[Any]) -> bool:
    """Whether the items are sources of rows, such as files or tables, and not rows themselves."""
    if any(isinstance(item, Name | os.PathLike) or is_table(item) for item in items):
        return True
    return all(isinstance(item, str) for item in items) and are_names(items)


def texts_of(given: Calibration, column: str | None = None, encoding: str | None = None) -> list[Text]:
    """The sources that `given` stands for. Call this only once for an iterator, since it takes items from it."""
    if given is None or (isinstance(given, list | tuple) and not given):
        return []
    if isinstance(given, str | os.PathLike):
        return [Text(given, column, encoding)]
    rest = iter(items_of(given, column))
    head = [] if is_table(given) else list(itertools.islice(rest, 4 * MOST_NAMES))
    items = itertools.chain(head, rest)
    if head and _are_sources(head):
        return [text for item in items for text in texts_of(item, column, encoding)]
    return [Text(Held(f"the {type(given).__name__} given", rows_of(items)), column, encoding)]


def _parse_name(name: str) -> tuple[str, str, str]:
    """The folder or the hub data set that a name stands for, with its configuration and its split."""
    path = os.path.expanduser(name)
    parts = re.fullmatch(r"(.+?)(?::([\w.-]*))?(?::([\w.-]*))?", path)
    place, config, split = parts.groups("") if parts and not os.path.isdir(path) else (path, "", "")
    on_hub = re.fullmatch(r"\w[\w.-]*/[\w.-]+", place, re.A) and not has_data_suffix(Path(name))
    if os.path.isdir(place) or on_hub:
        return place, config, split
    shown = name if len(name) < 300 and name.isprintable() else f"{name[:60]!r}..."
    may_be_text = not isinstance(name, Name) and looks_like(name) != "name"
    literal = " From Python, give text itself as a list of rows: [{'text': ...}]." if may_be_text else ""
    raise TightgridError(
        f"No such file: {shown}. Give a text file, or a hub data set as OWNER/NAME[:CONFIG[:SPLIT]].{literal}"
    )


def _rows(text: Text, characters: int | None) -> Generator[tuple[str, Any], None, None]:
    if isinstance(text.source, Held):
        yield from ((f"Row {number} of {text.name}", row) for number, row in enumerate(text.source, 1))
        return
    if os.path.isfile(path := os.path.expanduser(text.name)):
        yield from file_rows(Path(path), text.column, text.encoding, characters)
        return
    place, config, split = _parse_name(text.name)
    if not os.path.isdir(place) or (files := files_of(Path(place), config, split)) is None:
        yield from streamed_rows(place, config, split, text.column)
        return
    for file in files:
        shown = shown_columns(file) if file.suffix == ".arrow" and text.column is None else None
        for where, row in file_rows(file, text.column, text.encoding, characters):
            yield where, {name: value for name, value in row.items() if name in shown} if shown else row


def read_documents(text: Text, characters: int | None, longest: int | None = None) -> tuple[list[Document], bool]:
    """Documents from the start, up to about `characters` in all, and whether the source may hold more.

    Plain text is cut to `longest` characters a document.
    """
    documents: list[Document] = []
    reader, size, empty = RowReader(text.column), 0, 0
    with closing(_rows(text, characters)) as rows:
        for where, row in conversations(rows) if text.column is None else rows:
            document = reader.document(row, where)
            if document is None:
                if (empty := empty + 1) > MAX_EMPTY_ROWS:
                    raise TightgridError(f"{where}: a million empty rows in a row are past the limit.")
                continue
            empty = 0
            if isinstance(document, str):
                document = document[:longest]
                if characters is not None:
                    document = document[: characters - size]
                size += len(document)
            elif isinstance(document, Chat):
                size += document.characters
            else:
                size += 4 * len(document)  # token ids, at about four characters each
            documents.append(document)
            if characters is not None and size >= characters:
                return documents, True
    if not documents:
        raise TightgridError(f"{text.name} holds no text.")
    return documents, False
