"""Progress and messages while a command runs: a bar in a terminal, and a line now and then in a log."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from tightgrid import progress
from tightgrid.cli.display import duration, is_first_rank, plain, say

_SECONDS_BETWEEN_LINES = 10.0


class _Timer:
    """Times the steps of one task."""

    def __init__(self, total: int) -> None:
        self.total, self.steps = total, list[float]()
        self.left: float | None = None  # the seconds that the whole run has left
        self._last = time.monotonic()

    def advance(self) -> str:
        """Count one more step. Returns the time that the whole run has left or, at the end, what the task took."""
        now = time.monotonic()
        self.steps.append(now - self._last)
        self._last, self.left = now, progress.schedule().seconds_left(self.steps, self.total)
        if len(self.steps) == self.total:
            return f"took {duration(sum(self.steps))}"
        return "" if self.left is None else f"{duration(self.left)} left"


class _Bar:
    """One line at the foot of the terminal, for all the tasks of a run or for one that stands alone."""

    def __init__(self) -> None:
        from rich import progress as rich
        from rich.console import Console

        title = rich.TextColumn("{task.description:36}", markup=False)
        columns = (title, rich.BarColumn(), rich.TaskProgressColumn(), rich.TextColumn("{task.fields[time]}"))
        self.bars = rich.Progress(*columns, console=Console(stderr=True), refresh_per_second=2, redirect_stdout=False)
        self._line, self._started, self._share = self.bars.add_task("", total=1, time=""), time.monotonic(), 0.0

    def show(self, title: str, left: float | None = None) -> None:
        """It fills with the share of the time that has passed, and never moves back."""
        self.bars.update(self._line, description=plain(title))
        if left is not None:
            passed = time.monotonic() - self._started
            self._share = max(self._share, passed / (passed + left) if left else 1)
            words = f"{duration(left)} left" if left else f"took {duration(passed)}"
            self.bars.update(self._line, completed=self._share, time=words)


class _Bars:
    """The display of a terminal."""

    def __init__(self) -> None:
        self._of_the_run: _Bar | None = None

    @contextmanager
    def _running(self) -> Iterator[_Bar]:
        with (bar := _Bar()).bars:
            self._of_the_run = bar
            try:
                yield bar
            finally:
                self._of_the_run = None
            bar.show("Done", 0)

    @contextmanager
    def __call__(self, description: str, total: int) -> Iterator[Callable[[], None]]:
        with ExitStack() as alone:
            if (ending := progress.schedule().ending) is None:
                alone.enter_context((bar := _Bar()).bars)
            else:
                bar = self._of_the_run or ending.enter_context(self._running())
            timer = _Timer(total)

            def advance() -> None:
                timer.advance()
                bar.show(f"{description} {len(timer.steps)}/{total}", timer.left)

            bar.show(f"{description} 0/{total}")
            yield advance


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
    display: progress.Display = _Bars() if sys.stderr.isatty() else _lines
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
