"""KL on unseen text when there are few calibration tokens for each column, as there are in a wide model.

    python -m benchmarks.quality.little_text --data DIR 0,1,2:balanced 5,15,25:fast,engine=rtn

A run names some of the protocol's windows, counted from 0, and a recipe. SmolLM2-135M has one token for each column of
its widest layer with three of them.
"""

import argparse
import tempfile
from pathlib import Path

import tightgrid
from benchmarks.common.records import WORK, record
from benchmarks.common.texts import LENGTH, windows
from benchmarks.quality.compare import MODELS, recipe_of
from benchmarks.quality.protocol import Scorer

SCORED_WINDOWS = 8


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="+", metavar="WINDOWS:RECIPE")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, default=WORK)
    arguments, model = parser.parse_args(), MODELS["smollm2"]
    arguments.work.mkdir(exist_ok=True)
    pool = windows(model, arguments.data, "calibration", 64)
    scorer = Scorer(model, arguments.data, "wikitext2", SCORED_WINDOWS, arguments.work)
    for run in arguments.runs:
        chosen, recipe = run.split(":")
        text = pool[[int(index) for index in chosen.split(",")]]
        options = {"calibration": text, "samples": len(text), "seq_len": LENGTH, "group_size": 64} | recipe_of(recipe)
        with tempfile.TemporaryDirectory() as scratch:
            summary = tightgrid.quantize(model, scratch, **options)
            scores = scorer.score(tightgrid.load(scratch, dtype="float32"))
        record("little text", run, {"kl": scores["kl"], "summary_kl": summary.check["kl"]})


if __name__ == "__main__":
    main()
