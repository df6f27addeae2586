"""How fast llama.cpp runs our GGUF files, as a ratio to llama-quantize's of the same sizes.

python -m benchmarks.speed.file_rates --model HuggingFaceTB/SmolLM2-135M-Instruct [--type NAME]... [--allow-slower]
python -m benchmarks.speed.file_rates --pair OURS.gguf THEIRS.gguf [--pair ...]...

With --model the files are made, and kept in --work. llama.cpp's programs must be on the PATH, from a recent build that
was compiled for this machine. It fails if one of our files reads a prompt or decodes at under 0.95 of the other's rate.
"""

import argparse
import statistics
import sys
from pathlib import Path

import tightgrid
from benchmarks.common.records import HERE, WORK
from benchmarks.peers import run_llama_cpp as llama_cpp
from benchmarks.peers.llama_cpp_source import write_float
from benchmarks.quality.against_llama_cpp import kept
from benchmarks.speed.llama_bench import Trial, seconds_a_token

LEAST_RATIO = 0.95
TASKS = {"a prompt": {"prompt": 512, "repeats": 3}, "decoding": {"decoded": 64, "repeats": 4}}


def made_pair(given: argparse.Namespace, name: str) -> tuple[Path, Path]:
    """llama-quantize's types depend on whether it has an importance matrix, but not on what is in it."""
    folder, text = given.work / Path(given.model).name, (HERE.parent / "docs" / "reference.md").read_text("utf-8")
    floats = kept(folder / "float.gguf", lambda path: write_float(given.model, path))
    importance = kept(folder / "imatrix.gguf", lambda path: llama_cpp.write_importance(floats, text, 1, 1, path))
    theirs = kept(folder / f"{name}.gguf", lambda p: llama_cpp.write_quantized(floats, importance, name, None, 1, p))
    options = {key: getattr(given, key) for key in ("preset", "samples", "calibration", "measurements", "allow_slower")}
    if not (ours := folder / f"{given.preset}-{name}{'-slower' if given.allow_slower else ''}.gguf").exists():
        tightgrid.quantize(given.model, ours, type=name, **options)
    return ours, theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("--model")
    source.add_argument("--pair", nargs=2, type=Path, action="append", metavar=("OURS", "THEIRS"))
    parser.add_argument("--type", action="append", help="default: Q4_K_M and IQ4_XS")
    parser.add_argument("--preset", default="balanced")
    parser.add_argument("--samples", type=int)
    parser.add_argument("--calibration")
    parser.add_argument("--measurements")
    parser.add_argument("--allow-slower", action="store_true")
    parser.add_argument("--work", type=Path, default=WORK / "rates")
    parser.add_argument("--rounds", type=int, default=9)
    given, ratios = parser.parse_args(), []
    pairs = given.pair or [made_pair(given, name) for name in given.type or ("Q4_K_M", "IQ4_XS")]
    trials = {(file, task): Trial(file, **TASKS[task]) for task in TASKS for pair in pairs for file in pair}
    # Runs this long are seldom undisturbed, so the best of a few would favour one file by chance.
    seconds = seconds_a_token(trials, given.rounds, statistics.median)
    for ours, theirs in pairs:
        for task in TASKS:
            our_rate, their_rate = 1 / seconds[ours, task], 1 / seconds[theirs, task]
            ratios.append(our_rate / their_rate)
            print(f"{ours.name}, {task}: {our_rate:.0f} tokens a second, {ratios[-1]:.3f} of {theirs.name}'s")
    if min(ratios) < LEAST_RATIO:
        sys.exit(f"A file of ours runs at under {LEAST_RATIO} of the other's rate")


if __name__ == "__main__":
    main()
