"""The documents at the start of a file or a hub data set."""

import os
import re
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tightgrid.errors import TightgridError, first_line, optional
from tightgrid.text.decoding import open_text
from tightgrid.text.files import csv_rows, json_rows, parquet_rows
from tightgrid.text.rows import Chat, Document, RowReader

_PLAIN = (".txt", ".text", ".md", ".raw", "")
_SUFFIXES = (*_PLAIN, ".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".parquet")
_MAX_EMPTY_ROWS = 10**6


@dataclass(frozen=True)
class Text:
    """A file, or a hub data set as OWNER/NAME[:CONFIG[:SPLIT]], and how to read it."""

    source: str | os.PathLike[str]
    column: str | None = None
    encoding: str | None = None


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _hub_rows(name: str) -> Iterator[tuple[str, Any]]:
    datasets = optional("datasets", f"{name} is not a file, and reading a hub data set")
    repository, config, split = [*name.split(":"), "", ""][:3]
    try:
        stream = datasets.load_dataset(repository, config or None, split=split or "train", streaming=True)
        for number, row in enumerate(stream, 1):
            yield f"{name}, row {number}", row
    except Exception as error:  # the library's failures share no base class
        raise TightgridError(
            f"{name} is neither a file nor a data set that can be read: {first_line(error)}."
        ) from error


def _rows(text: Text, characters: int | None) -> Generator[tuple[str, Any], None, None]:
    name = os.fspath(text.source)
    path = Path(name).expanduser()
    suffix = _suffix(path)
    if not path.is_file():
        on_hub = re.fullmatch(r"\w[\w.-]*/[\w.-]+(:[\w.-]*){0,2}", name) and (not suffix or suffix not in _SUFFIXES)
        if not on_hub and not Path(name.partition(":")[0]).is_dir():
            raise TightgridError(
                f"No such file: {name}. Give a text file, or a hub data set as OWNER/NAME[:CONFIG[:SPLIT]]."
            )
        yield from _hub_rows(name)
    elif suffix not in _SUFFIXES:
        raise TightgridError(
            f"Cannot tell how to read {name}: its suffix is not .txt, .jsonl, .json, .csv, .tsv or .parquet."
        )
    elif suffix == ".parquet":
        yield from parquet_rows(path)
    else:
        with open_text(path, text.encoding) as file:
            if suffix in _PLAIN:
                start = file.read(-1 if characters is None else characters)
                yield name, start + file.read(_MAX_EMPTY_ROWS) if start.isspace() else start  # blank is not empty
            elif suffix in (".csv", ".tsv"):
                yield from csv_rows(path, file, text.column, tabs=suffix == ".tsv")
            else:
                yield from json_rows(path, file, one_a_line=suffix != ".json")


def read_documents(text: Text, characters: int | None) -> tuple[list[Document], bool]:
    """Documents from the start, up to about `characters` in all, and whether the source may hold more."""
    documents: list[Document] = []
    reader, size, empty = RowReader(text.column), 0, 0
    with closing(_rows(text, characters)) as rows:
        for where, row in rows:
            document = reader.document(row, where)
            if document is None:
                if (empty := empty + 1) > _MAX_EMPTY_ROWS:
                    raise TightgridError(f"{where}: a million empty rows in a row are past the limit.")
                continue
            empty = 0
            if isinstance(document, str):
                document = document if characters is None else document[: characters - size]
                size += len(document)
            elif isinstance(document, Chat):
                size += sum(len(message["content"]) + 1 for message in document.messages)
            else:
                size += 4 * len(document)
            documents.append(document)
            if characters is not None and size >= characters:
                return documents, True
    if not documents:
        raise TightgridError(f"{os.fspath(text.source)} holds no text.")
    return documents, False
