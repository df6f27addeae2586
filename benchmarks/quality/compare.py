"""Run the peers and tightgrid on the same tokens, score all with one scorer, and keep the figures in results.json.

    python -m benchmarks.quality.compare --data DIR [CASE:TOOL]...

With no CASE:TOOL it runs all that the docs' tables hold; `report.py` then rewrites those. A finished run is kept in
--work and not repeated.
"""

import argparse
import json
from collections import defaultdict
from pathlib import Path
from typing import Any

from safetensors.torch import load_file

from benchmarks.common.records import WORK, record, recorded
from benchmarks.common.texts import windows
from benchmarks.peers.launch import PEERS, run_peer
from benchmarks.quality.protocol import Scorer, parse_options, run_tightgrid

MODELS = {
    "smollm2": "HuggingFaceTB/SmolLM2-135M-Instruct",
    "smollm2-360m": "HuggingFaceTB/SmolLM2-360M-Instruct",
    "smollm2-1.7b": "HuggingFaceTB/SmolLM2-1.7B-Instruct",
    "granite": "ibm-granite/granite-3.1-1b-a400m-instruct",
    "gpt2": "openai-community/gpt2",
    "distilgpt2": "distilbert/distilgpt2",
}


def parse_case(case: str) -> tuple[str, dict[str, Any]]:
    """The model and the grid: MODEL-wBITS for one scale a row, MODEL-wBITS-gSIZE, or MODEL-TYPE."""
    model, amount, *group = case.split("-")
    if not amount.startswith("w"):
        return model, {"type": amount}
    return model, {"bits": json.loads(amount[1:]), "group_size": int(group[0][1:]) if group else -1}


def recipe_of(tool: str) -> dict[str, Any]:
    """A preset, then options after commas: best,rotate=hadamard."""
    preset, *options = tool.split(",")
    return {"preset": preset} | parse_options(options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("runs", nargs="*", metavar="CASE:TOOL", help="such as gpt2-w3:autoround or smollm2-NVFP4:best")
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--work", type=Path, default=WORK)
    parser.add_argument("--score-on", nargs="*", default=["wikitext2", "c4"])
    arguments = parser.parse_args()
    known = {case: rows for case, rows in recorded().items() if case.partition("-")[0] in MODELS}
    runs = [run.split(":") for run in arguments.runs] or [(case, tool) for case in known for tool in known[case]]
    finished = defaultdict(list)
    for case, tool in runs:
        name, grid = parse_case(case)
        model, folder = MODELS[name], arguments.work / case / tool
        if tool in PEERS:
            calibration = windows(model, arguments.data, "calibration")
            done = run_peer(tool, model, calibration, grid, folder, arguments.work / "environments")
        else:
            done = run_tightgrid(model, arguments.data, folder, grid | recipe_of(tool))
        record(case, tool, {key: done[key] for key in ("version", "bits_per_weight") if key in done})
        finished[model].append((case, tool, folder))
    for model, results in finished.items():
        for split in arguments.score_on:
            scorer = Scorer(model, arguments.data, split, cache=arguments.work)
            for case, tool, folder in results:
                weights = folder / "weights.safetensors"
                scores = scorer.of_weights(load_file(weights)) if tool in PEERS else scorer.of_folder(folder / "dense")
                record(case, tool, {split: scores})
            del scorer


if __name__ == "__main__":
    main()
