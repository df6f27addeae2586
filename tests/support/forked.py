"""`tightgrid` in a process of its own, forked from one that has done the slow imports."""

import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

_CONTEXT = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
_CONTEXT.set_forkserver_preload(
    ["tightgrid.job.quantize", "tightgrid.formats.plugin", "transformers.models.llama.modeling_llama", "scipy.linalg"]
)


def _child(module, words, folder, environment, logs):
    os.environ.update(environment)
    os.chdir(folder)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for number, name in ((1, "out"), (2, "err")):
        os.dup2(os.open(logs / name, os.O_WRONLY | os.O_CREAT), number)
    sys.path.insert(0, str(folder))
    sys.argv = [module, *map(str, words)]
    runpy.run_module(module, run_name="__main__")


def start(*words, folder=".", module="tightgrid", **environment):
    """Returns a function that waits for the end, and gives the status, out and err."""
    logs = tempfile.TemporaryDirectory()
    process = _CONTEXT.Process(target=_child, args=(module, words, folder, environment, Path(logs.name)))
    process.start()

    def finish():
        with logs:
            process.join(600)
            process.kill()
            out, err = ((Path(logs.name) / name).read_text() for name in ("out", "err"))
        return SimpleNamespace(status=process.exitcode, out=out, err=err)

    return finish


def run(*words, **options):
    return start(*words, **options)()


def worker():
    """A pool of one process, for state that must stay out of the tests' own."""
    return _CONTEXT.Pool(1)
