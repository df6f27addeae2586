"""The exception for mistakes in the input, and helpers for its messages."""

import difflib
import errno
import importlib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType

_NO_MEMORY = re.compile(r"out ?of ?memory|can(no|')t allocate memory|not enough memory|alloc_failed|bad_alloc", re.I)


class TightgridError(ValueError):
    """A mistake that the user can mend. The message names the cause and the way out."""


def unknown(what: str, value: object, choices: Iterable[str]) -> TightgridError:
    """The error for a value that is none of `choices`, with the nearest as a hint."""
    choices = list(choices)
    near = difflib.get_close_matches(str(value), choices, n=1)
    hint = f" Did you mean {near[0]}?" if near else ""
    return TightgridError(f"Unknown {what} {value!r}; choose from {', '.join(choices)}.{hint}")


def first_line(error: BaseException) -> str:
    """A library's message, cut down to fit inside one of ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:300].rstrip(". ") if lines else type(error).__name__


def optional(module: str, purpose: str) -> ModuleType:
    """Import a library that only some features need."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("_", "-")
        raise TightgridError(f"{purpose} needs the {package} package: pip install {package}") from error


class TooLittleMemory(TightgridError):
    """A run is refused at its start, because its plan needs more memory than it can have."""


class OutOfMemory(TightgridError, MemoryError):
    pass


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether `error` or one of its causes is a lack of memory, which torch reports in several ways."""
    while error is not None:
        if isinstance(error, MemoryError) or (isinstance(error, OSError) and error.errno == errno.ENOMEM):
            return True
        if isinstance(error, RuntimeError) and _NO_MEMORY.search(f"{type(error).__name__} {error}"):
            return True
        error = error.__cause__
    return False


@contextmanager
def explaining_shortage(way_out: str) -> Iterator[None]:
    """Within the context, a lack of memory becomes an `OutOfMemory` whose message ends with `way_out`."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OutOfMemory) or not is_out_of_memory(error):
            raise
        raise OutOfMemory(f"Out of memory. {way_out}.") from error
