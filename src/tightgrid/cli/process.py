"""Settings for the whole process: huge pages, OpenMP's waiting, and SIGBUS. Importing this does not import torch."""

import ctypes
import os
import signal
from contextlib import suppress
from pathlib import Path

_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")
# An idle thread spins for tens of microseconds, the gap between two small products. OpenMP's default is 300,000.
_SPINS = 2000


def prepare_process() -> None:
    """Set the environment variables that torch reads once, as it is imported.

    They hold for the whole process, so only a program should call this, and never the library.
    """
    with suppress(OSError):  # large tensors come and go all the time, and faulting them in 4 kB at a time is slow
        if "[madvise]" in _HUGE_PAGES.read_text():
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
    if "OMP_WAIT_POLICY" not in os.environ:  # on a busy machine, a thread that spins holds the core that it waits for
        os.environ.setdefault("GOMP_SPINCOUNT", str(_SPINS))


@ctypes.CFUNCTYPE(None, ctypes.c_int)
def _on_bus_error(number: int) -> None:
    os.write(2, b"Error: A file that was being read changed during the run, or its disk went away. ")
    os.write(2, b"Give the same command again once nothing is writing to the source.\n")
    os._exit(2)


def explain_bus_errors() -> None:
    """Print an error, in place of dying in silence, when a memory-mapped file is cut short and then read.

    Copying over a file cuts it short first. The handler is installed through C, because Python's own handlers wait
    for the faulting instruction to finish, which it never does.
    """
    if hasattr(signal, "SIGBUS"):
        ctypes.CDLL(None).signal(int(signal.SIGBUS), _on_bus_error)
