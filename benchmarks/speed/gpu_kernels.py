"""The parts of `gpu.py` that need no model: each kernel against its reference, and single layers."""

import time
import traceback
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.profiler import ProfilerActivity, profile
from torch.utils._pytree import tree_map_only

from benchmarks.common.parts import Failed, Report
from benchmarks.speed.gpu_meter import OPERATIONS, opened, seconds
from tightgrid.errors import first_line
from tightgrid.grids import ALL_TYPES, grid_named
from tightgrid.kernels.product import rows_product
from tightgrid.local_paths import without_paths
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.recipe import resolve
from tightgrid.solver.matrix import Solver

AMOUNTS = {"4 bits": {"bits": 4}} | {name: {"type": name, "pure": True} for name in ("Q4_K", "NVFP4", "IQ3_XXS")}
_TIES = 0.002  # the share of a large sweep's numbers that may differ, since a few of its roundings are nearly ties


class Case(NamedTuple):
    kernel: str
    levels: str | int  # a type, "4 bits", or for `unpack` a width
    rows: int
    columns: int
    variant: tuple[object, ...] = ()
    sizes: dict[str, int] = {}


# Llama-3.1-8B's gate and up have 28,672 rows, and the default preset sweeps 3,584 of them at a time. An expert of
# Qwen3-30B-A3B has 1,536. The codebooks come last, since they are the slowest to compile.
CASES = [
    Case("round_columns", "4 bits", 28672, 128),
    Case("round_columns", "Q4_K", 3584, 32),
    Case("round_columns", "Q6_K", 512, 16),
    Case("round_columns", "IQ4_XS", 1536, 32),
    Case("round_columns", "NVFP4", 3584, 16),
    Case("rounding_losses", "4 bits", 28672, 128, (False,), {"candidates": 96}),
    Case("rounding_losses", "4 bits", 4096, 4096, (True,), {"candidates": 80}),
    Case("shifted_losses", "Q4_K", 3584, 32, (), {"candidates": 100}),
    Case("shifted_losses", "IQ4_XS", 1536, 32, (), {"candidates": 96}),
    Case("shifted_losses", "NVFP4", 3584, 16, (), {"candidates": 29}),
    Case("round_groups", "Q6_K", 512, 128),
    Case("round_groups", "Q4_K", 3584, 128),
    Case("round_groups", "IQ4_XS", 1536, 128),
    Case("round_groups", "NVFP4", 3584, 128),
    Case("unpack", 6, 4096, 14336),
    Case("weights", "Q4_K", 4096, 14336, (True, False, torch.float32, torch.float32)),
    Case("weights", "NVFP4", 1536, 2048, (False, False, torch.bfloat16, torch.float32)),
    Case("product", "4 bits", 4096, 14336, (False, False)),
    Case("weights", "IQ3_S", 4096, 4096, (False, False, torch.float32, torch.float32)),
    Case("vector_losses", "IQ3_S", 3584, 32, (), {"candidates": 7}),
    Case("round_vectors", "IQ3_S", 3584, 32),
    Case("round_vectors", "IQ2_XXS", 512, 32),
    Case("round_groups", "IQ3_S", 512, 128),
]


def _compared(case: Case, device: torch.device, repeats: int) -> dict[str, Any]:
    operation, levels = OPERATIONS[case.kernel], case.levels
    kernel = operation.gpu
    if isinstance(levels, str):
        grid = ALL_TYPES.get(levels) or grid_named("full", 4)
        levels = grid if case.kernel == "round_groups" else grid.levels
    variant, sizes = (levels, *case.variant), {"rows": case.rows, "count": case.columns} | case.sizes
    start = time.perf_counter()
    apart = kernel.difference(operation.reference, device, *variant, **sizes)
    found = {"share_apart": apart, "first_seconds": time.perf_counter() - start}
    arguments = tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), kernel.example(*variant, **sizes))
    found["seconds"] = seconds(partial(kernel.compiled, *arguments), device, repeats)
    found["reference_seconds"] = seconds(partial(operation.reference, *arguments), device)
    ties = _TIES if case.kernel.startswith("round_") else 0
    return found | {"passed": apart <= max(kernel.allowed_difference, ties)}


def _small_cases() -> list[Case]:
    """The first of each kernel."""
    firsts = {case.kernel: case for case in reversed(CASES)}
    return [firsts[name]._replace(rows=2, columns=8, sizes={}) for name in OPERATIONS]


def kernels(report: Report, folder: Path, device: str, small: bool) -> None:
    found: dict[str, dict[str, Any]] = {}
    with opened(device, report) as there:
        for case in _small_cases() if small else CASES:
            title = f"{case.kernel}, {case.levels}, {case.rows} x {case.columns}"
            print(f"{title:42}", end="", flush=True)
            try:
                found[title] = own = _compared(case, there, 1 if small else 20)
                print(
                    f"{'agrees' if own['passed'] else 'DIFFERS'} ({own['share_apart']:.3%} apart); "
                    f"{1000 * own['seconds']:.3f} ms, its reference {1000 * own['reference_seconds']:.2f} ms"
                )
            except Exception as error:  # the other kernels still deserve their turn
                found[title] = {"passed": False, "error": without_paths(f"{type(error).__name__}: {first_line(error)}")}
                print(f"FAILS\n{traceback.format_exc(-3)}")
            report(kernels=found)
        if wrong := [title for title, own in found.items() if not own["passed"]]:
            raise Failed(f"{len(wrong)} of {len(found)} differ from their references or fail, first {wrong[0]}.")


def _launches(work: partial[Any], device: torch.device) -> int | None:
    if device.type != "cuda":
        return None
    with profile(activities=[ProfilerActivity.CUDA]) as trace:
        seconds(work, device)
    return sum(event.device_type.name == "CUDA" for event in trace.events())


def _layer(name: str, width: int, device: torch.device, repeats: int) -> dict[str, Any]:
    recipe = resolve(preset="balanced", **AMOUNTS[name]).with_group_size([width])
    grid = ALL_TYPES[recipe.type] if recipe.type else recipe.grid_at(recipe.bits)
    weight, inputs = torch.randn(width, width).to(device), torch.randn(2 * width, width).to(device)
    fisher = [part.T @ part for part in inputs.split(1024, 1)]
    solve = partial(Solver(inputs.T @ inputs, recipe, typed=bool(grid.name)).solve, weight, grid, fisher)
    packed = Scheme.of(matrix := solve()).packed_rows(packed_tensors(matrix))
    ours = partial(rows_product, inputs[:1], packed)
    dense = partial(torch.nn.functional.linear, inputs[:1].half(), weight.half())
    ours(), dense()  # the first calls compile and load
    return {
        "seconds": seconds(solve, device),
        "launches": _launches(solve, device),
        "product_over_fp16": seconds(ours, device, repeats) / seconds(dense, device, repeats),
    }


def layers(report: Report, folder: Path, device: str, small: bool) -> None:
    found, width = {}, 16 if small else 4096
    with opened(device, report) as there:
        for name in ["NVFP4"] if small else AMOUNTS:
            found[name] = own = _layer(name, width, there, 1 if small else 20)
            print(
                f"{name}, `balanced` on {width} x {width}: {own['seconds']:.2f} s, {own['launches'] or 'uncounted'} "
                f"launches. One token's product takes {own['product_over_fp16']:.2f} times as long as in fp16."
            )
            report(layers=found)
