"""Rows of a CSV or TSV file, which may have a title above its header."""

import csv
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from tightgrid.errors import TightgridError
from tightgrid.text.chats import column_key
from tightgrid.text.limits import MAX_ROW
from tightgrid.text.rows import KNOWN_COLUMNS, Rows
from tightgrid.text.shapes import pair_in

_HEAD_LINES = 30  # in which the header is looked for
_LONGEST_HEADING = 39  # characters

Header = tuple[int, str]  # its line, counted from 0, and the separator


def _lines(path: Path, file: IO[str]) -> Iterator[str]:
    """Lines with their ends. Refuses a line that is too long, and too many blank lines in a row."""
    number = blank = 0
    while line := file.readline(MAX_ROW + 1):
        number += 1
        blank = blank + len(line) + 63 if line.isspace() else 0  # so that a million empty lines reach the limit
        if len(line) > MAX_ROW or blank > MAX_ROW:
            what = "a million blank lines in a row" if blank else f"a row of over {MAX_ROW:,} characters"
            raise TightgridError(f"{path}, line {number}: {what} is past the limit.")
        yield line


def _named_header(head: list[str], column: str | None, separators: str) -> Header | None:
    """The first line that names a column which we know or which was asked for."""
    names = KNOWN_COLUMNS if column is None else [column_key(name) for name in (column, *column.split(","))]
    for index, line in enumerate(head):
        widths = {}
        for separator in separators:
            cells = [column_key(cell) for cell in next(csv.reader([line], delimiter=separator), [])]
            if any(name in cells for name in names) or (column is None and pair_in(cells)):
                widths[separator] = len(cells)
        if widths:
            return index, max(widths, key=widths.__getitem__)
    return None


def _likely_header(head: list[str], separators: str) -> Header | None:
    """The first row of short, filled cells that is as wide as the rows under it."""
    for (index, line), separator in itertools.product(enumerate(head), separators):
        if separator not in line or not line.replace(separator, "").strip():
            continue
        rows = [row for row in csv.reader(head[index:], delimiter=separator) if "".join(row).strip()][:5]
        if len(rows) < 2 or len(rows[0]) < 2:
            continue
        below = rows[1:-1] or rows[1:]  # the last may be cut off where `head` ends
        has_headings = all(0 < len(cell) <= _LONGEST_HEADING for cell in rows[0][1:])  # an index column has none
        if has_headings and all(len(row) == len(rows[0]) for row in below):
            return index, separator
    return None


def _header(path: Path, head: list[str], column: str | None, tabs: bool) -> Header:
    """`csv.Sniffer` will not do: it finds no separator in many tables of prose, and knows nothing of titles."""
    separators = "\t,;|" if tabs else ",;\t|"
    if header := _named_header(head, column, separators) or _likely_header(head, separators):
        return header
    filled = [index for index, line in enumerate(head) if line.strip()]
    for index in filled[:3]:
        if len(head[index].split()) == 1:  # a table of one column, under a heading of one word
            return index, separators[0]
    raise TightgridError(
        f"{path}, line 1: found no header. Add one that says `text`, or name the column with --column."
    )


def csv_rows(path: Path, file: IO[str], column: str | None, tabs: bool) -> Rows:
    csv.field_size_limit(max(csv.field_size_limit(), MAX_ROW))
    source = _lines(path, file)
    head = list(itertools.islice(source, _HEAD_LINES))
    start, separator = _header(path, head, column, tabs)
    spaced = f"{separator} " in head[start]  # then a space after a separator is layout, not text
    rest = itertools.chain(head[start:], source)
    reader = csv.reader(rest, delimiter=separator, strict=not tabs, skipinitialspace=spaced)
    line = start + 1
    try:
        names = next(reader)
        line = start + reader.line_num + 1
        for cells in reader:
            if not cells:  # `_lines` keeps count of the blank ones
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
