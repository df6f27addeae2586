"""Walk the causal language models that transformers registers: build each tiny, quantize it at 8 bits, load it back.

    python benchmarks/architectures.py [MODEL_TYPE]... [--preset P] [--write]

--write keeps the outcomes in architectures.json, from which `report.py` makes the list in docs/models.md.
"""

import argparse
import json
import multiprocessing
import resource
import signal
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import transformers
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parent / "tests/support"))


def attempt(model_type: str, preset: str, outcome: "multiprocessing.connection.Connection") -> None:
    """In a process of its own, with bounded time and memory, since a shrunken configuration can go wrong in any way."""
    import shrunk

    resource.setrlimit(resource.RLIMIT_DATA, (6 * 10**9, 6 * 10**9))
    signal.alarm(120)
    with tempfile.TemporaryDirectory() as scratch:
        try:
            expected = shrunk.build(model_type, Path(scratch) / "source")
        except Exception as error:
            outcome.send(("does not build", f"{type(error).__name__}: {str(error).strip()[:150]}"))
            return
        outcome.send(("crashes", "the process died"))
        try:
            outcome.send(shrunk.round_trip(Path(scratch), expected, preset))
        except Exception as error:
            outcome.send(("crashes", f"{type(error).__name__}: {str(error).strip()[:200]}"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("types", nargs="*", default=list(MODEL_FOR_CAUSAL_LM_MAPPING_NAMES))
    parser.add_argument("--preset", default="balanced")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    transformers.logging.set_verbosity(50)
    transformers.logging.disable_progress_bar()
    processes, outcomes = multiprocessing.get_context("forkserver"), {}
    processes.set_forkserver_preload(["tightgrid.job.quantize", "tightgrid.formats.folders.dense", "tightgrid.theory"])
    for model_type in arguments.types:
        receiver, sender = processes.Pipe(duplex=False)
        process = processes.Process(target=attempt, args=(model_type, arguments.preset, sender))
        process.start()
        process.join()
        outcomes[model_type] = ("does not build", "the process died")
        while receiver.poll():
            outcomes[model_type] = receiver.recv()
        print(model_type, *outcomes[model_type], sep=" | ", flush=True)
    print(dict(Counter(outcome for outcome, _ in outcomes.values())))
    if arguments.write:
        path = HERE / "architectures.json"
        known = json.loads(path.read_text())["models"] if path.exists() else {}
        models = known | {name: [what, why if what == "refused" else ""] for name, (what, why) in outcomes.items()}
        rows = ",\n".join(f" {json.dumps(name)}: {json.dumps(value)}" for name, value in sorted(models.items()))
        path.write_text(f'{{"transformers": "{transformers.__version__}", "models": {{\n{rows}\n}}}}\n')


if __name__ == "__main__":
    main()
