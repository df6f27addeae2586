"""How the process gets its memory. Importing this does not import torch."""

import os
from contextlib import suppress
from pathlib import Path

_SETTING = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def ask_for_huge_pages() -> None:
    """Large tensors come and go all the time, and faulting them in 4 kB at a time is slow.

    torch reads the variable once, at its first tensor. It holds for the whole process, so only a program should call
    this, not the library.
    """
    with suppress(OSError):
        if "[madvise]" in _SETTING.read_text():
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
