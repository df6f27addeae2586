"""The time that `--dry-run` gives, beside the time that the run then takes, phase by phase.

python -m benchmarks.speed.forecast distilbert/distilgpt2 HuggingFaceTB/SmolLM2-135M-Instruct
python -m benchmarks.speed.forecast MODEL --processor-time --options '{"preset": "fast", "type": ["Q4_K_M", "Q8_0"]}'

Each model gives a GGUF of the default recipe, unless the options say otherwise. The script fails if a forecast is off
by more than a factor of 1.5. On a shared machine, give --processor-time and OMP_NUM_THREADS=1.
"""

import argparse
import json
import logging
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import tightgrid

MOST_FACTOR = 1.5


def processor_time() -> float:
    """Of this process and of the programs that it has run."""
    return time.process_time() + sum(os.times()[2:4])


def first(results: Any) -> Any:
    return results[0] if isinstance(results, list) else results


def compare(model: str, options: dict[str, Any]) -> float:
    """The forecast over the real time."""
    is_folder = options.get("format") or any(isinstance(options.get(name), list) for name in ("size", "type"))
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "out" if is_folder else "out.gguf")
        forecast = first(tightgrid.quantize(model, output, dry_run=True, **options))
        summary = first(tightgrid.quantize(model, output, **options))
    ratio = forecast.seconds / summary.seconds
    print(f"{model}: forecast {forecast.seconds:.0f} s, took {summary.seconds:.0f} s, ratio {ratio:.2f}")
    for phase, seconds in summary.phases.items():
        print(f"  {phase:20}{forecast.phases.get(phase, 0):8.1f}{seconds:8.1f}", flush=True)
    return ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("models", nargs="+")
    parser.add_argument("--options", type=json.loads, default={}, help="those of tightgrid.quantize, as JSON")
    parser.add_argument("--processor-time", action="store_true", help="time both the probe and the run by it")
    given = parser.parse_args()
    logging.getLogger("tightgrid").setLevel(logging.ERROR)
    if given.processor_time:
        time.perf_counter = processor_time
    ratios = [compare(model, given.options) for model in given.models]
    sys.exit(not all(1 / MOST_FACTOR <= ratio <= MOST_FACTOR for ratio in ratios))


if __name__ == "__main__":
    main()
