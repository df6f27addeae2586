"""Progress and messages while a command runs: bars in a terminal, and a line now and then in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tightgrid import progress
from tightgrid.cli.display import duration, is_first_rank, plain, say

_SECONDS_BETWEEN_LINES = 10.0


class _Timer:
    """Times the steps of one task."""

    def __init__(self, total: int) -> None:
        self.total, self.steps = total, list[float]()
        self._last = time.monotonic()

    def advance(self) -> str:
        """Count one more step. Returns the time that the whole run has left or, at the end, what the task took."""
        now = time.monotonic()
        self.steps.append(now - self._last)
        self._last = now
        left = progress.schedule().seconds_left(self.steps, self.total)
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
        if done == total or time.monotonic() - last > _SECONDS_BETWEEN_LINES:
            say(f"{description}: {done}/{total}" + (f", {words}" if words else ""))
            last = time.monotonic()

    yield advance


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if is_first_rank():
            say(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


@contextmanager
def showing_progress() -> Iterator[None]:
    """Within the context, the library's tasks and log messages appear on standard error."""
    display = _bar if sys.stderr.isatty() else _lines
    handler, log = _Messages(), progress.log
    level, before = log.level, progress.show_with(display if is_first_rank() else None)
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
