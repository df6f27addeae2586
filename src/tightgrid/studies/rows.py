"""A study's results are lists of rows. This groups them, and writes them as CSV or as a Markdown table."""

import csv
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

Row = dict[str, Any]


def grouped(rows: Sequence[Row], *keys: str) -> dict[tuple[Any, ...], list[Row]]:
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def combinations(choices: dict[str, list[Any]]) -> list[Row]:
    return [dict(zip(choices, values, strict=True)) for values in itertools.product(*choices.values())]


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(key for row in rows for key in row))


def _csv_cell(value: Any) -> Any:
    """A name must not reach a spreadsheet as a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"\s*[=+\-@]|[\t\r]", value) else value


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.DictWriter(file, _columns(rows))
        writer.writerow({key: _csv_cell(key) for key in writer.fieldnames})
        writer.writerows({key: _csv_cell(value) for key, value in row.items()} for row in rows)


def _markdown_cell(value: Any) -> str:
    if value is None:
        return ""
    text = f"{value:.4g}" if isinstance(value, float) else str(value)
    return re.sub(r"[\\`*_<>|\[\]&]", r"\\\g<0>", " ".join(text.split()))


def write_markdown(path: Path, rows: Sequence[Row]) -> None:
    columns = _columns(rows)
    lines = [list(map(_markdown_cell, columns)), ["---"] * len(columns)]
    lines += [[_markdown_cell(row.get(column)) for column in columns] for row in rows]
    path.write_text("".join(f"| {' | '.join(line)} |\n" for line in lines), "utf-8", "replace")
