"""Printing. Results go to standard output, and messages to standard error."""

import json
import os
import re
import sys
from collections.abc import Sequence
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_NEVER_WRAPPED = 10**6  # columns. The terminal wraps a long line itself, so that it can be copied whole


def plain(text: str) -> str:
    """The text with its control characters spelled out, since names from users' files must not steer the terminal."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def is_first_rank() -> bool:
    """Under torchrun only the first rank prints results and progress. Every rank prints its errors."""
    return os.environ.get("RANK", "0") == "0" or "MASTER_ADDR" not in os.environ


def _printable(text: str, stream: Any) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return plain(text).encode(encoding, "backslashreplace").decode(encoding)


def say(text: str) -> None:
    print(_printable(text, sys.stderr), file=sys.stderr, flush=True)


def show(text: str, end: str = "\n") -> None:
    if is_first_rank():
        print(_printable(text, sys.stdout), end=end, flush=True)


def show_json(value: Any) -> None:
    show(json.dumps(value, indent=2))


def show_table(rows: Sequence[tuple[str, ...]], indent: str = "") -> None:
    table = Table.grid(padding=(0, 2))
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))  # a Text is never read as markup
    for line in Console(width=_NEVER_WRAPPED).render_lines(table, pad=False):
        show(indent + "".join(segment.text for segment in line).rstrip())


def show_commands(commands: dict[str, str]) -> None:
    """Print each purpose and its command. Rich's table would change a path that holds a tab or a line break."""
    if commands:
        show("Next:")
    for purpose, command in commands.items():
        show(f"  {purpose:{max(map(len, commands))}}  {command}")


def with_shards(output: str, shards: list[str]) -> str:
    return f"{shards[0]}, the first of {len(shards)} shards" if shards else output


def remark_rows(notes: list[str], warnings: list[str]) -> list[tuple[str, str]]:
    return [("Note", note) for note in notes] + [("Warning", warning) for warning in warnings]


def fail(message: str) -> int:
    """Print an error, and return the exit status for it."""
    say(f"Error: {message}")
    return 2


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    minutes = round(seconds / 60)
    return f"{minutes} min" if minutes < 120 else f"{seconds / 3600:.1f} h"
