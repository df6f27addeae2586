"""Progress and messages from long work. No progress is shown until the command line installs a display."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import TypeVar

from rich import filesize

from tightgrid.stopping import check_not_stopped
from tightgrid.time_left import Schedule

Item = TypeVar("Item")
# Given a task's description and its number of steps, a display opens a context whose value it wants called per step.
Display = Callable[[str, int], AbstractContextManager[Callable[[], None]]]

log = logging.getLogger("tightgrid")


@contextmanager
def _silent(description: str, total: int) -> Iterator[Callable[[], None]]:
    yield lambda: None


_display: Display = _silent
_schedules: list[Schedule] = []


def schedule() -> Schedule:
    """The schedule of the run in progress, or an empty one."""
    return _schedules[-1] if _schedules else Schedule()


@contextmanager
def scheduled() -> Iterator[None]:
    """A context for a run of several phases, in which the time left covers them all."""
    with ExitStack() as ending:
        _schedules.append(Schedule(ending=ending))
        ending.callback(_schedules.pop)
        yield


def show_with(display: Display | None) -> Display:
    """Install a display, or none; return the one before."""
    global _display
    before, _display = _display, display or _silent
    return before


@contextmanager
def quiet() -> Iterator[None]:
    """A context that shows no progress, for work that is one step of a larger task."""
    before = show_with(None)
    try:
        yield
    finally:
        show_with(before)


@contextmanager
def muted() -> Iterator[None]:
    """A context in which nothing is logged."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


@contextmanager
def task(description: str, total: int) -> Iterator[Callable[[], None]]:
    """A context whose value is called once for each of `total` finished steps."""
    with _display(description, total) as show:

        def advance() -> None:
            check_not_stopped()
            show()

        yield advance


def track(items: Collection[Item], description: str) -> Iterator[Item]:
    with task(description, len(items)) as advance:
        for item in items:
            yield item
            advance()


def size_text(count: float) -> str:
    """Such as `7.5 GB`. Rich writes `1,000.0 MB` just under 1 GB, and options do not take the comma."""
    return filesize.decimal(round(count)).replace(",", "")
