"""A chat template is a program that comes with the model. Jinja's sandbox does not bound its time or its memory."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from tightgrid.text.decoding import MAX_ROW

MAX_STEPS = 10**6  # for a short chat


class PastLimit(BaseException):
    """Not an Exception: Jinja's filters and our own retries would swallow that."""


@contextmanager
def bounded(steps: int = MAX_STEPS) -> Iterator[None]:
    """Stops a template that is rendered within, once it has run that many lines and calls, or built a huge value."""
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
