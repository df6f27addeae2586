"""Making sure that Ctrl-C stops the work.

Python raises KeyboardInterrupt wherever it happens to be. In a callback from C, as when Numba compiles, or in a
destructor, that exception has nowhere to go and is dropped. Some libraries also catch it, or turn it into another.
"""

import _thread
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_AGAIN_AFTER = 0.05  # seconds, by which a callback has usually returned
_received: list[int] = []
_timers: list[threading.Timer] = []


def _interrupt(number: int) -> None:
    """Only a real signal wakes the main thread from a sleep, a lock or a read. Windows cannot send it one."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, number)
    else:
        _thread.interrupt_main(signal.Signals(number))


def _signal_again() -> None:
    _timers.append(timer := threading.Timer(_AGAIN_AFTER, _interrupt, _received[-1:]))
    timer.start()


def _on_signal(number: int, frame: Any) -> None:
    _received.append(number)
    # LLVM goes on with whatever an interrupted callback has left, and may then crash the process.
    if any(
        each.f_globals.get("__name__", "").startswith("llvmlite.binding") for each, _ in traceback.walk_stack(frame)
    ):
        _signal_again()
    else:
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
    report = sys.unraisablehook

    def on_dropped(dropped: Any) -> None:
        if _received and issubclass(dropped.exc_type, KeyboardInterrupt):
            _signal_again()
        else:
            report(dropped)

    sys.unraisablehook = on_dropped
    for number in numbers:
        signal.signal(number, _on_signal)
    try:
        yield
        check_not_stopped()
    except Exception:
        check_not_stopped()
        raise
    finally:
        while _timers:
            _timers.pop().cancel()
        for number in numbers:
            signal.signal(number, signal.default_int_handler)
        sys.unraisablehook = report
        _received.clear()
