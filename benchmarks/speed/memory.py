"""Peak memory of `tightgrid quantize`, and what a cap costs. Only on Linux.

    python -m benchmarks.speed.memory capped MODEL --text FILE [--cap 2] [OPTION=VALUE]...
    python -m benchmarks.speed.memory llama|qwen [--cap GB] [--divide N] [--blocks N] [OPTION=VALUE]...
    python -m benchmarks.speed.memory depth

`capped` runs `--bits 4 --samples 16` with and without --max-memory, and scores both results on the text.
`llama` and `qwen` take a few random bf16 blocks with the shapes of Llama-3.1-8B and Qwen3-30B-A3B to a GGUF.
`depth` compares 30 blocks with 3, under `--preset fast`.

Each OPTION=VALUE, such as samples=4, goes to `quantize`. The peak is the resident set, with the pages of mapped
files and the programs that check the result. A peak above the cap is a failure. Only unchanged runs are recorded.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from transformers import AutoConfig

import tightgrid
from benchmarks.common.random_models import random_llama, random_model, random_windows, write_tokenizer
from benchmarks.common.records import record
from benchmarks.quality.protocol import parse_options
from benchmarks.speed.gpu_models import MODELS

Figures = dict[str, Any]

_LENGTH = 512  # tokens in a window
_SAMPLES = {"llama": (4, 8), "qwen": (2, 32)}  # blocks and windows
_CAPS = {"capped": 2.0, "llama": 6.0, "qwen": 8.0}  # GB
_DIVIDED = ("hidden_size", "intermediate_size", "moe_intermediate_size", "vocab_size")
_BLOCK_WIDTH = 256  # of llama.cpp's K types
_LEAST_VOCABULARY = 4096  # the random windows' ids are below it


def metered(*words: object) -> tuple[Figures, dict[str, int]]:
    """What the command prints with --json, and the peak of each pass in bytes."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "benchmarks.speed.memory_meter", saved := Path(folder, "peaks"), *words]
        done = subprocess.run([*map(str, command), "--json"], stdout=subprocess.PIPE)
        if done.returncode:
            sys.exit(f"tightgrid {words[0]} ended with status {done.returncode}.")
        return json.loads(done.stdout), json.loads(saved.read_text())


def _flag(name: str, value: object) -> str:
    name = name.replace("_", "-")
    return f"--{name}" if value is True else f"--no-{name}" if value is False else f"--{name}={value}"


def planned(source: object, output: Path, options: Figures) -> float:
    """The least memory that --dry-run asks for, in GB."""
    return tightgrid.quantize(source, output, dry_run=True, **options).least_memory / 1e9


def measured(source: object, output: Path, options: Figures, cap: float | None = None) -> Figures:
    """Run `quantize`, and print each pass's time and peak."""
    plan = planned(source, output, options)
    if cap == 0:
        cap = math.ceil(1000 * plan) / 1000
    options = options | ({"max_memory": f"{cap}GB"} if cap else {})
    summary, peaks = metered("quantize", source, "-o", output, *(_flag(*option) for option in options.items()))
    print(f"{'Pass':16}{'Seconds':>9}{'Share':>7}{'Peak, GB':>10}")
    for name, peak in peaks.items():
        seconds = summary["phases"].get(name)
        time = "" if seconds is None else f"{seconds:9.1f}{seconds / summary['seconds']:7.0%}"
        print(f"{name:16}{time:16}{peak / 1e9:10.2f}")
    figures = {"model_gb": summary["source_bytes"] / 1e9, "plan_gb": plan, "peak_gb": max(peaks.values()) / 1e9}
    print(f"The plan needs {plan:.2f} GB, and the peak is {figures['peak_gb']:.2f} GB.", flush=True)
    return figures | {key: summary[key] for key in ("seconds", "phases")} | ({"cap_gb": cap} if cap else {})


def capped(scratch: Path, model: str, text: str, cap: float, options: Figures) -> Figures:
    options = {"bits": 4, "samples": 16} | options
    free, held = measured(model, scratch / "free", options), measured(model, scratch / "held", options, cap)
    scores = tightgrid.evaluate(
        [scratch / "free", scratch / "held"], text, reference=model, seq_len=_LENGTH, windows=32
    )
    return held | {
        "peak_gb_without": free["peak_gb"],
        "time_ratio": held["seconds"] / free["seconds"],
        "kl": scores[1]["kl"],
        "kl_without": scores[0]["kl"],
    }


def _of_random_model(source: Path, output: Path, blocks: int, options: Figures, cap: float | None) -> Figures:
    """The text has no spare window, so the check reads a whole passage of its own."""
    text = random_windows(source.with_suffix(".jsonl"), options["samples"], options.get("seq_len", _LENGTH))
    figures = measured(source, output, options | text, cap)
    tokens, seconds = text["samples"] * text["seq_len"], figures["phases"]["blocks"]
    return figures | {"blocks": blocks, "tokens": tokens, "seconds_a_block": seconds / blocks}


def _divided(settings: Figures, divisor: int) -> Figures:
    """With narrower layers, a smaller vocabulary, and fewer heads and experts."""
    sizes = {key: -(-settings[key] // divisor // _BLOCK_WIDTH) * _BLOCK_WIDTH for key in _DIVIDED if key in settings}
    sizes["vocab_size"] = max(sizes["vocab_size"], _LEAST_VOCABULARY)
    counted = ("num_attention_heads", "num_key_value_heads", "num_experts", "num_experts_per_tok")
    counts = {key: max(1, settings[key] // divisor) for key in counted if key in settings}
    return settings if divisor == 1 else settings | sizes | counts


def sample(scratch: Path, model: str, blocks: int, divisor: int, cap: float, options: Figures) -> Figures:
    settings = _divided(MODELS[model][1], divisor) | {"num_hidden_layers": blocks}
    write_tokenizer(source := random_model(scratch / "source", AutoConfig.for_model(**settings)))
    options, output = {"preset": "balanced", "format": "gguf"} | options, scratch / "result"
    with_default_text = {key: value for key, value in options.items() if key not in ("samples", "seq_len")}
    default_plan = planned(source, output, with_default_text)
    print(f"With the default amount of text, the plan needs {default_plan:.2f} GB.", flush=True)
    figures = _of_random_model(source, output, blocks, {"samples": _SAMPLES[model][1]} | options, cap)
    return figures | {"plan_gb_with_default_text": default_plan}


def deep(scratch: Path, blocks: int, options: Figures) -> Figures:
    source = random_llama(scratch / f"source-{blocks}", "medium", blocks)
    options = {"preset": "fast", "rotate": "none", "samples": 2, "shrinkage": False} | options
    return _of_random_model(source, scratch / f"result-{blocks}", blocks, options, None)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["capped", *_SAMPLES, "depth"])
    parser.add_argument("words", nargs="*", metavar="MODEL or OPTION=VALUE")
    parser.add_argument("--text", help="on which `capped` scores")
    parser.add_argument("--cap", type=float, help="gigabytes. 0 stands for the least that the plan takes")
    parser.add_argument("--blocks", type=int)
    parser.add_argument("--divide", type=int, help="the widths, the vocabulary and the number of experts by this")
    return parser


def main() -> None:
    arguments = (parser := _parser()).parse_intermixed_args()
    part, words = arguments.part, arguments.words
    if part == "capped" and not (words and arguments.text):
        parser.error("`capped` needs a model and --text")
    model = words.pop(0) if part == "capped" else None
    options, cap = parse_options(words), _CAPS.get(part) if arguments.cap is None else arguments.cap
    with tempfile.TemporaryDirectory() as folder:
        if part == "capped":
            figures = capped(Path(folder), model, arguments.text, cap, options)
            table, rows = "cap", {Path(model).name: figures}
        elif part == "depth":
            table, rows = "memory", {f"{blocks} blocks": deep(Path(folder), blocks, options) for blocks in (3, 30)}
        else:
            blocks = arguments.blocks or _SAMPLES[part][0]
            figures = sample(Path(folder), part, blocks, arguments.divide or 1, cap, options)
            table, rows = "memory", {f"{MODELS[part][0]}, to a GGUF": figures}
    for name, figures in rows.items():
        if options or arguments.cap is not None or arguments.blocks or arguments.divide:
            print(name, json.dumps(figures))
        else:
            record(table, name, figures)
        if figures["peak_gb"] > figures.get("cap_gb", figures["peak_gb"]):
            sys.exit(f"The peak, {figures['peak_gb']:.2f} GB, is above the cap.")


if __name__ == "__main__":
    main()
