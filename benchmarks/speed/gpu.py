"""What the Triton kernels give on your GPU, as ratios within one run. It needs no model and no data.

python -m benchmarks.speed.gpu
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import torch
from torch.profiler import ProfilerActivity, profile

import tightgrid
from benchmarks.common.random_models import SHAPES, random_llama, random_windows
from tightgrid.grids import ALL_TYPES
from tightgrid.kernels import gpu
from tightgrid.kernels.weights import rows_product, unpacked_weights
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.recipe import resolve
from tightgrid.solver.matrix import Solver

AMOUNTS = {"4 bits": {"bits": 4}} | {name: {"type": name, "pure": True} for name in ("Q4_K", "NVFP4", "IQ3_XXS")}
Work = Callable[[], object]


@contextmanager
def twins() -> Iterator[None]:
    served, gpu.DEVICES = gpu.DEVICES, set()
    yield
    gpu.DEVICES = served


def seconds(work: Work, device: torch.device, repeats: int = 1) -> float:
    def finished() -> float:
        torch.zeros(1, device=device).item()
        return time.perf_counter()

    start = finished()
    for _ in range(repeats):
        work()
    return (finished() - start) / repeats


def launches(work: Work) -> str:
    if not torch.cuda.is_available():
        return "not counted"
    with profile(activities=[ProfilerActivity.CUDA]) as trace:
        work()
    return f"{sum(event.device_type.name == 'CUDA' for event in trace.events()):,}"


def compare(title: str, work: Work, device: torch.device, repeats: int = 1) -> float:
    """The first call compiles the kernels and checks them, and a kernel that gives way says so."""
    work()
    ours = seconds(work, device, repeats)
    with twins():
        theirs = seconds(work, device, repeats)
    print(f"{title}: {1000 * ours:,.2f} ms, and the twins take {theirs / ours:.1f} times as long", flush=True)
    return ours


def layer(name: str, width: int, device: torch.device) -> None:
    recipe = resolve(preset="balanced", **AMOUNTS[name]).with_group_size([width])
    grid = ALL_TYPES[recipe.type] if recipe.type else recipe.grid_at(recipe.bits)
    weight, inputs = torch.randn(width, width).to(device), torch.randn(2 * width, width).to(device)
    fisher = [part.T @ part for part in inputs.split(1024, 1)]
    solve = partial(Solver(inputs.T @ inputs, recipe, typed=bool(grid.name)).solve, weight, grid, fisher)
    compare(f"{name}, `balanced` on {width} × {width}", solve, device)
    print(f"{name}, launches: {launches(solve)}")
    packed = Scheme.of(matrix := solve()).packed_rows(packed_tensors(matrix))
    compare(f"{name}, unpacking to fp16", partial(unpacked_weights, packed, torch.half), device, 20)
    ours = compare(f"{name}, one token's product", partial(rows_product, inputs[:1], packed), device, 20)
    dense = partial(torch.nn.functional.linear, inputs[:1].half(), weight.half())
    dense()
    print(f"{name}, that product over fp16's: {ours / seconds(dense, device, 20):.2f}\n")


def blocks(shape: str, device: torch.device) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        source, text = random_llama(folder / "source", shape, 2), random_windows(folder / "rows.jsonl", 32, 512)

        def sweep(name: str) -> float:
            return tightgrid.quantize(source, folder / name, device=device, **text).phases["blocks"]

        ours = sweep("kernels")
        with twins():
            print(f"Two blocks of {shape}: {ours:.1f} s, and the twins take {sweep('twins') / ours:.1f} times as long")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", type=torch.device, default="cuda:0")
    parser.add_argument("--width", type=int, default=4096, help="of the single layers; a multiple of 256")
    parser.add_argument("--amounts", nargs="*", choices=list(AMOUNTS), default=list(AMOUNTS))
    parser.add_argument("--shapes", nargs="*", choices=list(SHAPES), default=["Llama-3.2-1B"], help="of whole blocks")
    arguments = parser.parse_args()
    if arguments.device.type == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no GPU")
    torch.manual_seed(0)
    for name in arguments.amounts:
        layer(name, arguments.width, arguments.device)
    for shape in arguments.shapes:
        blocks(shape, arguments.device)


if __name__ == "__main__":
    main()
