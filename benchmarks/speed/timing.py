"""Speed, as ratios within one run. Give it a quiet machine.

python -m benchmarks.speed.timing matrix growth decoding busy
python -m benchmarks.speed.timing peers types --data DIR
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

import tightgrid
from benchmarks.common.random_models import random_llama, random_windows
from benchmarks.common.records import WORK, record
from benchmarks.common.texts import windows
from benchmarks.peers.launch import run_peer
from benchmarks.quality.compare import MODELS
from benchmarks.quality.protocol import run_tightgrid
from tightgrid.grids import TYPES
from tightgrid.model.packed import PackedLinear
from tightgrid.progress import show_with

FLOOR = 5.4e12  # operations in one forward pass of the SmolLM2 protocol, and its Hessians
TIMED = ("fast", "balanced", "llm-compressor")
AMOUNTS = {
    "--bits 4": {"bits": 4},
    "--type Q4_K --pure": {"type": "Q4_K", "pure": True},
    "--type IQ3_XXS --pure": {"type": "IQ3_XXS", "pure": True},
    "--size 60MB": {"size": "60MB"},
}


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The quickest of some tries."""
    taken = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        taken.append(time.perf_counter() - start)
    return min(taken)


def gemm_rate() -> float:
    square = torch.randn(2048, 2048)
    return 2 * 2048**3 / seconds(lambda: square @ square, 5)


def warm_up(scratch: Path) -> None:
    """Kernels are compiled, or read from their cache, on first use."""
    source = random_llama(scratch / "warm", "small", 1)
    tightgrid.quantize(source, scratch / "warmed", preset="fast", **random_windows(scratch / "warm.jsonl", 2, 64))


def phases_of_command(*words: str | Path, environment: dict[str, str] | None = None) -> dict[str, float]:
    command = [sys.executable, "-m", "tightgrid", "quantize", "--json", *words]
    return json.loads(subprocess.check_output(command, env=environment))["phases"]


def peers(scratch: Path, arguments: argparse.Namespace) -> None:
    """The weights stay in --work, where compare.py finds and scores them."""
    model, data, rates, taken = MODELS["smollm2"], arguments.data, [gemm_rate()], {}
    grid = {"bits": 3, "group_size": -1}
    for tool in TIMED:
        shutil.rmtree(folder := arguments.work / "smollm2-w3" / tool, ignore_errors=True)
        if tool in ("fast", "balanced"):
            done = run_tightgrid(model, data, folder, {"preset": tool} | grid)
        else:
            text = windows(model, data, "calibration")
            done = run_peer(tool, model, text, grid, folder, arguments.work / "environments")
        taken[tool] = done["seconds"]
        rates.append(gemm_rate())
        print(tool, round(taken[tool]), "s; GFLOP/s", round(rates[-1] / 1e9), flush=True)
    record("speed", "peers", taken | {"floor": FLOOR / max(rates), "gflops": [min(rates) // 1e9, max(rates) // 1e9]})


def types(scratch: Path, arguments: argparse.Namespace) -> None:
    """`balanced`, from its first pass to the last quantized layer, in the processor's seconds on one thread."""
    model, threads, marks, taken = MODELS["distilgpt2"], torch.get_num_threads(), {}, {}
    text = windows(model, arguments.data, "calibration")

    @contextmanager
    def mark(description: str, total: int) -> Iterator[Callable[[], None]]:
        start = time.process_time()
        yield lambda: None
        marks[description] = start, time.process_time()

    torch.set_num_threads(1)
    for name in TYPES:  # so that no run compiles a kernel, or reads one
        tightgrid.quantize_matrix(torch.randn(4, 256), type=name)
    before = show_with(mark)
    for name, options in AMOUNTS.items():
        tightgrid.quantize(model, scratch / f"{len(taken)}.gguf", calibration=text, samples=len(text), **options)
        taken[name] = marks["Quantizing blocks"][1] - marks["Measuring sensitivity"][0]
        print(name, {description: round(stop - start) for description, (start, stop) in marks.items()}, flush=True)
        marks.clear()
    show_with(before)
    torch.set_num_threads(threads)
    record("speed", "types", taken)


def matrix(scratch: Path, arguments: argparse.Namespace) -> None:
    most = torch.get_num_threads()
    for rows, width in ((4096, 4096), (4096, 14336)):
        torch.manual_seed(0)
        weight, inputs = torch.randn(rows, width), torch.randn(512, width) * torch.rand(width)
        hessian, figures = inputs.T @ inputs, {}
        for threads in (1, most):
            torch.set_num_threads(threads)
            work = lambda: tightgrid.quantize_matrix(weight, hessian, bits=3, preset="paper")  # noqa: B023, E731
            figures[f"seconds_{threads}"] = seconds(work, 3 if width == 4096 else 1)
        record("speed", f"matrix {rows}x{width}", figures | {"blas": (rows * width**2 + width**3 / 3) / gemm_rate()})


def growth(scratch: Path, arguments: argparse.Namespace) -> None:
    taken = {}
    for name, blocks, count in (("base", 2, 16), ("blocks", 20, 16), ("tokens", 2, 160)):
        source, text = random_llama(scratch / name, "small", blocks), random_windows(scratch / "rows.jsonl", count, 512)
        taken[name] = tightgrid.quantize(source, scratch / f"{name}-w4", preset="fast", **text).phases["blocks"]
    record("speed", "growth", taken)


@torch.no_grad()
def decoding(scratch: Path, arguments: argparse.Namespace) -> None:
    source, prompt = random_llama(scratch / "1b", "Llama-3.2-1B", 16), torch.arange(8)[None]
    quick = {"preset": "fast", "engine": "rtn", "rule": "minmax", "act_order": False}
    tightgrid.quantize(source, scratch / "1b-w4", **quick, **random_windows(scratch / "rows.jsonl", 1, 16))

    def rate(model: torch.nn.Module) -> float:
        def write(count: int) -> Callable[[], object]:
            return lambda: model.generate(prompt, min_new_tokens=count, max_new_tokens=count, do_sample=False)

        write(2)()
        return 16 / (seconds(write(17), 2) - seconds(write(1), 2))

    figures = {
        f"float {dtype}": rate(tightgrid.load(source, dtype=dtype)) for dtype in ("float32", "bfloat16", "float16")
    }
    for dtype in ("bfloat16", "float16"):
        figures[f"packed {dtype}"] = rate(model := tightgrid.load(scratch / "1b-w4", dtype=dtype))
    layers = [module for module in model.modules() if isinstance(module, PackedLinear)]
    held = sum(buffer.nbytes for layer in layers for buffer in layer.buffers())
    share = held / sum(2 * layer.in_features * layer.out_features for layer in layers)
    record("speed", "decoding", figures | {"memory_share": share})


def busy(scratch: Path, arguments: argparse.Namespace) -> None:
    """The command's sweep, alone and beside one process that computes; with its own spinning and with OpenMP's."""
    source, text = random_llama(scratch / "busy", "small", 4), random_windows(scratch / "busy.jsonl", 16, 512)
    options = [f"--{name.replace('_', '-')}={value}" for name, value in text.items()]
    plain, taken = {name: value for name, value in os.environ.items() if name != "GOMP_SPINCOUNT"}, {}
    for name, spins in (("ours", {}), ("openmp", {"GOMP_SPINCOUNT": "300000"})):
        for state, other in (("alone", "pass"), ("beside", "while True: pass")):
            words = source, "-o", scratch / f"{name}-{state}", "--preset=fast", *options
            with subprocess.Popen([sys.executable, "-c", other]) as neighbour:
                try:
                    taken[f"{name} {state}"] = phases_of_command(*words, environment=plain | spins)["blocks"]
                finally:
                    neighbour.kill()
    record("speed", "busy", taken)


def main() -> None:
    parts = {part.__name__: part for part in (peers, types, matrix, growth, decoding, busy)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--data", type=Path)
    parser.add_argument("--work", type=Path, default=WORK)
    arguments = parser.parse_args()
    if {"peers", "types"} & {*arguments.parts} and arguments.data is None:
        parser.error("peers and types need --data")
    with tempfile.TemporaryDirectory() as scratch:
        warm_up(Path(scratch))
        for part in arguments.parts:
            parts[part](Path(scratch), arguments)


if __name__ == "__main__":
    main()
