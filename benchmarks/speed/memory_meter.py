"""Runs one command of tightgrid, and saves the peak resident set of each of its passes. Only on Linux.

    python -m benchmarks.speed.memory_meter PEAKS.json quantize MODEL -o OUT ...

Pages of mapped files count, and so do the programs that the command starts, such as llama.cpp's.
"""

import json
import re
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from unittest.mock import patch

import psutil

from tightgrid import cli

OUTSIDE = "the rest"
_SAMPLING = 0.05  # seconds


def _status(process: int, key: str) -> int:
    found = re.search(rf"{key}:\s*(\d+) kB", Path(f"/proc/{process}/status").read_text())
    return 1024 * int(found[1]) if found else 0


class Peaks:
    """The kernel keeps each process's own peak. A thread adds those of other programs while they run."""

    def __init__(self) -> None:
        self.current, self.bytes, self.process = "planning", Counter[str](), psutil.Process()

    def _note(self, size: int) -> None:
        self.bytes[self.current] = max(self.bytes[self.current], size)

    def switch_to(self, name: str) -> None:
        self._note(_status(self.process.pid, "VmHWM"))
        Path("/proc/self/clear_refs").write_text("5")  # starts the peak anew
        self.current = name

    def watch_children(self) -> None:
        while True:
            time.sleep(_SAMPLING)
            with suppress(psutil.Error, OSError):
                # Until a child has started its own program, it shows our pages.
                children = [child for child in self.process.children() if child.cmdline() != self.process.cmdline()]
                self._note(_status(self.process.pid, "VmRSS") + sum(_status(child.pid, "VmHWM") for child in children))


def main() -> None:
    saved, peaks = Path(sys.argv.pop(1)), Peaks()
    cli.prepare_process()  # before torch is imported, as in the real command
    from tightgrid.runtime.workspace import Workspace

    timed = Workspace.timed

    @contextmanager
    def metered(workspace: Workspace, name: str, *others: Any) -> Iterator[None]:
        outer = OUTSIDE if peaks.current == "planning" else peaks.current
        peaks.switch_to(name)
        with timed(workspace, name, *others):
            yield
        peaks.switch_to(outer)

    threading.Thread(target=peaks.watch_children, daemon=True).start()
    try:
        with patch.object(Workspace, "timed", metered):
            cli.main()
    finally:
        peaks.switch_to(OUTSIDE)
        saved.write_text(json.dumps(peaks.bytes))


if __name__ == "__main__":
    main()
