"""Walk the causal language models that transformers registers: build each tiny, quantize it at 8 bits, load it back.

    python -m benchmarks.consumers.architectures [MODEL_TYPE]... [--preset P] [--write]

Its compressed-tensors export is opened too. --write keeps the outcomes in docs/model-types.csv.
"""

import argparse
import csv
import multiprocessing
import os
import resource
import signal
import tempfile
from collections import Counter
from pathlib import Path

import transformers
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from benchmarks.common.records import HERE, record

OUTCOMES = HERE.parent / "docs/model-types.csv"
COLUMNS = ("model_type", "outcome", "compressed_tensors", "reason")


def attempt(model_type: str, preset: str, outcome: "multiprocessing.connection.Connection") -> None:
    """In a process of its own, with bounded time and memory, since a shrunken configuration can go wrong in any way."""
    from tests.support import shrunk

    resource.setrlimit(resource.RLIMIT_DATA, (6 * 10**9, 6 * 10**9))
    signal.alarm(300)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            expected = shrunk.build(model_type, Path(scratch) / "source")
        except Exception as error:
            outcome.send(("does not build", f"{type(error).__name__}: {str(error).strip()[:150]}", ""))
            return
        outcome.send(("crashes", "the process died", ""))
        try:
            outcome.send(shrunk.round_trip(Path(scratch), expected, preset))
        except Exception as error:
            outcome.send(("crashes", f"{type(error).__name__}: {str(error).strip()[:200]}", ""))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("types", nargs="*", default=list(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES))
    parser.add_argument("--preset", default="balanced")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    os.environ.update(PYTHONWARNINGS="ignore", TRANSFORMERS_VERBOSITY="critical", TQDM_DISABLE="1")
    processes, outcomes = multiprocessing.get_context("forkserver"), {}
    processes.set_forkserver_preload(
        [
            "tightgrid.job.export",
            "compressed_tensors",
            "accelerate",
            "tightgrid.job.quantize",
            "tightgrid.formats.folders.dense",
            "tightgrid.theory",
        ]
    )
    for model_type in arguments.types:
        receiver, sender = processes.Pipe(duplex=False)
        process = processes.Process(target=attempt, args=(model_type, arguments.preset, sender))
        process.start()
        process.join()
        outcomes[model_type] = ("does not build", "the process died", "")
        while receiver.poll():
            outcomes[model_type] = receiver.recv()
        print(model_type, *outcomes[model_type], sep=" | ", flush=True)
    print(dict(Counter((outcome, exported) for outcome, _, exported in outcomes.values())))
    if arguments.write:
        write(outcomes)


def write(outcomes: dict[str, tuple[str, str, str]]) -> None:
    rows = {row[0]: row for row in list(csv.reader(OUTCOMES.open(encoding="utf-8")))[1:]} if OUTCOMES.exists() else {}
    for name, (outcome, detail, exported) in outcomes.items():
        says_why = outcome.startswith("refused") or exported not in ("", "works")
        rows[name] = [name, outcome, exported, detail.rpartition("compressed: ")[2] if says_why else ""]
    with OUTCOMES.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([COLUMNS, *sorted(rows.values())])
    record("architectures", "transformers", {"version": transformers.__version__})


if __name__ == "__main__":
    main()
