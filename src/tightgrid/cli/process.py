"""How the process gets its memory and its cores, and what it says as it dies. Importing this does not import torch."""

import ctypes
import os
import signal
from contextlib import suppress
from pathlib import Path

_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_SPINS = 2000  # tens of microseconds, which spans the gap between two small products. OpenMP's own is 300,000


def prepare_process() -> None:
    """torch reads these variables once, as it starts. They hold for the whole process, so only a program should call
    this, not the library.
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
    """Weights are memory-mapped, and touching those of a file that has been cut short kills the process with SIGBUS.

    Copying over a file cuts it short first. Python's own handlers run only after the faulting instruction, so never.
    """
    if hasattr(signal, "SIGBUS"):
        ctypes.CDLL(None).signal(int(signal.SIGBUS), _on_bus_error)
