"""What the terminal shows. Progress and messages go to standard error, results to standard output."""

import json
import logging
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from tightgrid import progress

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
_LINE_EVERY = 10.0  # seconds


def plain(text: str) -> str:
    """Names come from users' files: no control character of theirs may reach the terminal."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def leads() -> bool:
    """Under torchrun only the first rank speaks, except of errors."""
    return os.environ.get("RANK", "0") == "0" or "MASTER_ADDR" not in os.environ


def _printable(text: str, stream: Any) -> str:
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return plain(text).encode(encoding, "backslashreplace").decode(encoding)


def say(text: str) -> None:
    print(_printable(text, sys.stderr), file=sys.stderr, flush=True)


def show(text: str, end: str = "\n") -> None:
    if leads():
        print(_printable(text, sys.stdout), end=end, flush=True)


def show_json(value: Any) -> None:
    show(json.dumps(value, indent=2))


def show_table(rows: Sequence[tuple[str, ...]], indent: str = "") -> None:
    widths = [max(len(plain(cell)) for cell in column) for column in zip(*rows, strict=True)]
    for row in rows:
        show(indent + "  ".join(plain(cell).ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def show_commands(commands: dict[str, str]) -> None:
    if commands:
        show("Next:")
        show_table(list(commands.items()), "  ")


def with_shards(output: str, shards: list[str]) -> str:
    return f"{shards[0]}, the first of {len(shards)} shards" if shards else output


def remark_rows(notes: list[str], warnings: list[str]) -> list[tuple[str, str]]:
    return [("Note", note) for note in notes] + [("Warning", warning) for warning in warnings]


def fail(message: str) -> int:
    say(f"Error: {message}")
    return 2


def duration(seconds: float) -> str:
    minutes = round(seconds / 60)
    return f"{seconds:.0f} s" if seconds < 120 else f"{minutes} min" if minutes < 120 else f"{seconds / 3600:.1f} h"


class _Timer:
    """Of one task's steps."""

    def __init__(self, total: int) -> None:
        self.total, self.steps = total, list[float]()
        self._last = time.monotonic()

    def advance(self) -> str:
        """What to say of the time, after one more step. The time left is the whole run's."""
        self.steps.append((now := time.monotonic()) - self._last)
        self._last, left = now, progress.schedule().seconds_left(self.steps, self.total)
        if len(self.steps) == self.total:
            return f"took {duration(sum(self.steps))}"
        return "" if left is None else f"{duration(left)} left"


@contextmanager
def _bar(description: str, total: int) -> Iterator[Callable[[], None]]:
    from rich import progress as rich
    from rich.console import Console

    title, timer = rich.TextColumn("{task.description:24}", markup=False), _Timer(total)
    columns = (title, rich.BarColumn(), rich.MofNCompleteColumn(), rich.TextColumn("{task.fields[time]}"))
    with rich.Progress(*columns, console=Console(stderr=True), refresh_per_second=2, redirect_stdout=False) as bars:
        bar = bars.add_task(plain(description), total=total, time="")
        yield lambda: bars.update(bar, advance=1, time=timer.advance())


@contextmanager
def _lines(description: str, total: int) -> Iterator[Callable[[], None]]:
    timer, last = _Timer(total), time.monotonic()

    def advance() -> None:
        nonlocal last
        words, done = timer.advance(), len(timer.steps)
        if done == total or time.monotonic() - last > _LINE_EVERY:
            say(f"{description}: {done}/{total}" + (f", {words}" if words else ""))
            last = time.monotonic()

    yield advance


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if leads():
            say(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def installed() -> Iterator[None]:
    handler, log = _Messages(), progress.log
    level, before = log.level, progress.show_with((_bar if sys.stderr.isatty() else _lines) if leads() else None)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        progress.show_with(before)
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = True
