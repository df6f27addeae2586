"""Making sure that Ctrl-C stops the work.

Python raises KeyboardInterrupt wherever it happens to be. In a callback from C, as when Numba compiles, or in a
destructor, that exception has nowhere to go and is dropped. Some libraries also catch it, or turn it into another.
"""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_AGAIN_AFTER = 0.05  # seconds, by which the callback that dropped the exception has usually returned
_received: list[int] = []


def _on_signal(number: int, frame: Any) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def check_not_stopped() -> None:
    if _received:
        raise KeyboardInterrupt


@contextmanager
def stoppable() -> Iterator[None]:
    """A signal that would raise KeyboardInterrupt ends this context with it, whatever became of the first one."""
    numbers = [each for each in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(each) is signal.default_int_handler]
    if not numbers or threading.current_thread() is not threading.main_thread():
        yield  # an outer context or the program itself deals with signals
        return
    report, timers = sys.unraisablehook, list[threading.Timer]()

    def raise_again(dropped: Any) -> None:
        if not issubclass(dropped.exc_type, KeyboardInterrupt):
            return report(dropped)
        timers.append(threading.Timer(_AGAIN_AFTER, _thread.interrupt_main, numbers[:1]))
        return timers[-1].start()

    sys.unraisablehook = raise_again
    for number in numbers:
        signal.signal(number, _on_signal)
    try:
        yield
        check_not_stopped()
    except Exception:
        check_not_stopped()
        raise
    finally:
        for timer in timers:
            timer.cancel()
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
        sys.unraisablehook = report
        _received.clear()
