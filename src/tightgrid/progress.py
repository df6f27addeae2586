"""How long work tells whoever is watching. Silent until the command line installs a display."""

import logging
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TypeVar

from tightgrid.stopping import check_not_stopped
from tightgrid.time_left import Schedule

Item = TypeVar("Item")
Display = Callable[[str, int], AbstractContextManager[Callable[[], None]]]

log = logging.getLogger("tightgrid")


@contextmanager
def _silent(description: str, total: int) -> Iterator[Callable[[], None]]:
    yield lambda: None


_display: Display = _silent
_schedules: list[Schedule] = []


def schedule() -> Schedule:
    """That of the run in progress."""
    return _schedules[-1] if _schedules else Schedule()


@contextmanager
def scheduled() -> Iterator[None]:
    """For a run of several phases, whose time left is to be that of them all."""
    _schedules.append(Schedule())
    try:
        yield
    finally:
        _schedules.pop()


def show_with(display: Display | None) -> Display:
    """Install a display, or none; return the one before."""
    global _display
    before, _display = _display, display or _silent
    return before


@contextmanager
def quiet() -> Iterator[None]:
    """For work that is one step of a larger task."""
    before = show_with(None)
    try:
        yield
    finally:
        show_with(before)


@contextmanager
def muted() -> Iterator[None]:
    """No message is shown."""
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
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)):
        if count >= size:
            return f"{count / size:.1f} {unit}"
    return f"{count / 1e3:.1f} kB"
