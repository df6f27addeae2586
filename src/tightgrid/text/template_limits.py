"""Bounding a chat template's time and memory. It is a program from the model, and Jinja's sandbox bounds neither."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from tightgrid.text.limits import MAX_ROW

MAX_STEPS = 10**6  # for a short chat


class PastLimit(BaseException):
    """A template ran too long or grew too large. Jinja's filters and our retries would swallow an `Exception`."""


@contextmanager
def bounded(steps: int = MAX_STEPS) -> Iterator[None]:
    """A context in which a template raises `PastLimit` after `steps` lines and calls, or if it builds a huge value."""
    left, has_started = steps, False

    def trace(frame: FrameType, event: str, value: Any) -> Any:
        nonlocal left, has_started
        if event == "call":
            frame.f_trace_lines = frame.f_code.co_filename == "<template>"
            has_started |= frame.f_trace_lines  # compiling it does not count
        elif (left := left - 1) < 0:
            raise PastLimit(f"over {steps:,} steps")
        elif isinstance(value, str | list) and len(value) > 2 * MAX_ROW:
            raise PastLimit(f"a value of over {2 * MAX_ROW:,} characters")
        return trace if has_started else None

    debugger = sys.gettrace()
    sys.settrace(trace)
    try:
        yield
    finally:
        sys.settrace(debugger)
