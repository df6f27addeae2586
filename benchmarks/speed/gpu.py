"""Prove a GPU in under ten minutes, with no network, model or data.

    python -m benchmarks.speed.gpu [PART]... [--json FILE]

`kernels` compares each Triton kernel with its reference, at real shapes. The parts named MODEL-OUTPUT take a random
sample of Llama-3.1-8B or Qwen3-30B-A3B through the default preset, and project the whole model's time from it. Those
that end in -capped have --max-memory 12GB. Two parts run only if they are named: `layers` times single layers and
counts their launches, and `whole` times the default command on all of a random Llama-3.1-8B, with 27 GB of disk. Each
part has its own process, and one that fails or runs out of time does not stop the others.

A part fails if a kernel differs or raises, a reference stands in for a kernel, a layer loses a quarter of its output,
the KL is half that of an unrelated model, or the peak is above the cap. The exit status is 0 if all parts passed.
"""

import argparse
import json
import os
import sys
from pathlib import Path
from typing import Any

from benchmarks.common.parts import Part, Results, run_parts
from benchmarks.common.records import record
from tightgrid.cli.process import prepare_process
from tightgrid.progress import size_text

CAP = 12 * 10**9
RUNS = {  # those without a cap come first, since they matter most if time runs short
    f"{model}-{output}{suffix}": {"model": model, "output": output, "cap": cap}
    for suffix, cap in (("", None), ("-capped", CAP))
    for model in ("llama", "qwen")
    for output in ("nvfp4", "gguf")
}
USUAL = ["kernels", *RUNS]
ALL = [*USUAL, "layers", "whole"]


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError("it must be at least 1")
    return int(text)


def _arguments(words: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(ALL))
    parser.add_argument("--device", default="cuda", help="`emulated` rehearses on the CPU, and implies --small")
    parser.add_argument("--json", type=Path, metavar="FILE", help="keep the results there, rewritten as they come")
    parser.add_argument("--total", type=_positive, default=570, help="seconds that the parts share (default: 570)")
    parser.add_argument("--limit", type=_positive, help="seconds for each part, in place of its share")
    parser.add_argument("--blocks", type=_positive, default=2, help="in a sample (default: 2)")
    parser.add_argument("--uncut", action="store_true", help="a sample has the whole vocabulary")
    parser.add_argument("--small", action="store_true", help="toy shapes, which show only that it runs")
    parser.add_argument("--record", action="store_true", help="keep the samples' figures in results.json")
    arguments = parser.parse_intermixed_args(words)
    for name in set(arguments.parts) - set(ALL):
        parser.error(f"there is no part {name}; choose from {', '.join(ALL)}")
    if arguments.json and (arguments.json.is_dir() or not arguments.json.parent.is_dir()):
        parser.error("--json needs a file in a folder that exists")
    return arguments


def _part(name: str, arguments: argparse.Namespace) -> Part:
    options = {"device": arguments.device, "small": arguments.small or arguments.device == "emulated"}
    if name == "whole":
        return Part("benchmarks.speed.gpu_models:whole_llama", options)
    if name not in RUNS:
        return Part(f"benchmarks.speed.gpu_kernels:{name}", options)
    sample = {"blocks": arguments.blocks, "uncut": arguments.uncut}
    return Part("benchmarks.speed.gpu_models:run", options | RUNS[name] | sample)


def _line(name: str, result: dict[str, Any]) -> str:
    peak = size_text(result["peak_bytes"]) if "peak_bytes" in result else ""
    busy = "" if result.get("busy") is None else f"{result['busy']:.0%}"
    whole = f"{result['projected_seconds'] / 60:,.1f} min" if "projected_seconds" in result else ""
    figures = f"{name:20}{result['status']:10}{result['seconds']:6.0f} s{peak:>10}{busy:>6}{whole:>13}"
    return f"{figures}  {result.get('cause', '')}".rstrip()


def _print_summary(results: Results) -> None:
    print(f"\n{'Part':20}{'Result':10}{'Took':>8}{'Peak':>10}{'Busy':>6}{'Projected':>13}")
    for name, result in results.items():
        print(_line(name, result))
    for key in ("machine", "projection"):
        for text in dict.fromkeys(result[key] for result in results.values() if key in result):
            print(text)


def record_samples(results: Results) -> None:
    for name, result in results.items():
        if name in RUNS and result["status"] == "passed":
            passes = {title: own["projected_seconds"] for title, own in result["passes"].items()}
            record("gpu", name, {key: result[key] for key in ("machine", "peak_bytes", "busy")} | {"passes": passes})


def main(words: list[str] | None = None) -> int:
    arguments = _arguments(words)
    prepare_process()
    os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_PROGRESS_BARS": "1"}
    if arguments.device == "emulated":
        os.environ["TRITON_INTERPRET"] = "1"

    def keep(results: Results) -> None:
        if arguments.json:
            arguments.json.write_text(json.dumps(results, indent=1) + "\n", "utf-8")

    parts = {name: _part(name, arguments) for name in arguments.parts or USUAL}
    results = run_parts(parts, arguments.total, arguments.limit, keep)
    _print_summary(results)
    if arguments.record:
        record_samples(results)
    return int(any(result["status"] != "passed" for result in results.values()))


if __name__ == "__main__":
    sys.exit(main())
