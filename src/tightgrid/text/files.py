"""Rows of one file, by the reader that its suffix calls for. A file is read only as far as its rows are taken."""

import re
from pathlib import Path
from typing import IO

from tightgrid.errors import TightgridError
from tightgrid.text.arrow import arrow_rows
from tightgrid.text.csv_files import csv_rows
from tightgrid.text.decoding import open_text
from tightgrid.text.json_files import json_rows
from tightgrid.text.limits import MAX_EMPTY_ROWS
from tightgrid.text.rows import Rows

PLAIN = (".txt", ".text", ".md", ".raw", ".utf8", ".tokens", "")
SUFFIXES = (".jsonl", ".json", ".csv", ".tsv", ".parquet", ".arrow", *PLAIN, ".ndjson", ".feather")
_PIECE = 2**22  # characters


def suffix_of(path: Path) -> str:
    """The suffix in lower case, past that of any compression: `.jsonl` for `Rows.JSONL.gz`."""
    return Path(re.sub(r"\.(gz|zstd?|xz|bz2)$", "", path.name.lower())).suffix


def has_data_suffix(path: Path) -> bool:
    """Whether the name says that we can read the file. One without a suffix is read only if it is named itself."""
    suffix = suffix_of(path)
    return suffix != "" and suffix in SUFFIXES


def _start_of(file: IO[str], characters: int | None) -> str:
    """The first characters, or all. They are read in pieces, since `read(n)` allocates n even for a short file."""
    if characters is None:
        return file.read()
    pieces = []
    while piece := file.read(min(characters, _PIECE)):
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
            if start.isspace():  # look further, so that the file is not taken for an empty one
                start += file.read(MAX_EMPTY_ROWS)
            yield str(path), start
        elif suffix in (".csv", ".tsv"):
            yield from csv_rows(path, file, column, tabs=suffix == ".tsv")
        else:
            yield from json_rows(path, file, column, one_a_line=suffix != ".json")
