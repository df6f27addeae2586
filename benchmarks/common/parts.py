"""Running the parts of a benchmark one after another, each in a process of its own and within a time limit.

Importing this does not import torch.
"""

import faulthandler
import multiprocessing
import pkgutil
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple

from tightgrid.errors import first_line
from tightgrid.local_paths import without_paths

START_METHOD = "spawn"  # CUDA cannot start in a fork of a process in which some import has asked for a GPU
_LAST_WORDS = 1  # seconds before its limit at which a part prints its stack
_EXIT = 5  # seconds that a process may take to end

Report = Callable[..., None]  # takes figures as keyword arguments. They are kept even if the part never ends
Results = dict[str, dict[str, Any]]


class Failed(Exception):
    """A part's own verdict, which needs no traceback."""


class Part(NamedTuple):
    function: str  # "module:function". It takes a `Report`, an empty folder and the options
    options: dict[str, Any]


def _work(part: Part, pipe: Connection) -> None:
    sys.stdout.reconfigure(line_buffering=True)
    faulthandler.enable()
    try:
        try:
            function = pkgutil.resolve_name(part.function)
        finally:  # an import's failure too waits for the part's turn
            folder, deadline = pipe.recv()
        faulthandler.dump_traceback_later(max(deadline - time.time() - _LAST_WORDS, 0.1))
        function(lambda **figures: pipe.send(figures), folder, **part.options)
        pipe.send({"status": "passed"})
    except Exception as error:
        cause = str(error) if isinstance(error, Failed) else f"{type(error).__name__}: {first_line(error)}"
        if not isinstance(error, Failed):
            traceback.print_exc()
        pipe.send({"status": "failed", "cause": without_paths(cause)})
    faulthandler.cancel_dump_traceback_later()


class _Worker:
    """It imports what its part needs, and then waits for its turn."""

    def __init__(self, part: Part) -> None:
        context = multiprocessing.get_context(START_METHOD)
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_work, args=(part, theirs), daemon=True)
        self.process.start()
        theirs.close()

    def run(self, limit: float, report: Report) -> None:
        deadline = time.time() + limit
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            try:
                self.pipe.send((Path(folder), deadline))
                while (left := deadline - time.time()) > 0 and self.pipe.poll(left):
                    report(**(figures := self.pipe.recv()))
                    if "status" in figures:
                        self.process.join(_EXIT)
                        return
                report(status="timed out", cause=f"It was stopped at its limit of {limit:.0f} s")
            except (EOFError, ConnectionError):
                self.process.join(_EXIT)
                report(status="failed", cause=f"Its process ended with status {self.process.exitcode}")
            finally:
                self.process.kill()
                self.process.join(_EXIT)


def limit_of(left: float, parts: int) -> float:
    """Nearly twice an even share of the time that is left, so that some remains for every later part."""
    return max(2 * left / (parts + 1), 0)


def run_parts(parts: dict[str, Part], total: float, limit: float | None, keep: Callable[[Results], None]) -> Results:
    """Within `total` seconds, or `limit` for each. `keep` gets the results so far whenever they change."""
    results: Results = {name: {"status": "not run"} for name in parts}
    end, workers = time.monotonic() + total, map(_Worker, parts.values())
    following = next(workers, None)
    for done, (name, result) in enumerate(results.items()):
        worker, following = following, next(workers, None)

        def report(result: dict[str, Any] = result, **figures: Any) -> None:
            result.update(figures)
            keep(results)

        start = time.monotonic()
        allowed = limit or limit_of(end - start, len(parts) - done)
        print(f"\n== {name}, within {allowed:.0f} s", flush=True)
        report(status="running", limit=allowed)
        worker.run(allowed, report)
        report(seconds=time.monotonic() - start)
        print(f"== {name} {result['status']} after {result['seconds']:.0f} s. {result.get('cause', '')}", flush=True)
    return results
