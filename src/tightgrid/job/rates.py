"""How fast this machine does the few kinds of work that a run consists of, measured in a second or two."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import torch

from tightgrid.grids import Grid
from tightgrid.kernels.precision import pick_precision
from tightgrid.passes.damage import pricing_recipe
from tightgrid.recipe import Recipe
from tightgrid.solver.hessian import Gram
from tightgrid.solver.matrix import Solver, reads_float_inputs

_SECONDS_FOR_A_RATE, _SECONDS_FOR_A_SWEEP = 0.12, 0.015
_SWEPT_COLUMNS, _FEW_ROWS = 256, 32


@dataclass(frozen=True)
class Rates:
    """Seconds for one of each. The defaults are those of one core of a recent server."""

    product: float = 5e-12  # a multiplication and addition in a layer, in the run's precision
    gram: float = 8e-12  # the same in a Hessian
    exact: float = 2e-11  # the same in fp32
    element: float = 3.6e-10  # a number that goes through an activation function and a product
    memory: float = 1.3e-10  # a number that is read and written, where it does not fit in the cache
    call: float = 1e-6  # an operation on a tiny tensor
    sent: float = 0.0  # a byte that goes from the host to a GPU
    device: torch.device | None = None  # that they were measured on

    def sweep(self, recipe: Recipe, grid: Grid, rows: float, columns: int) -> float:
        """Choosing the codes and scales of one matrix, without the products that carry the errors forwards."""
        for_a_column, for_a_weight = (1e-5, 6e-8) if self.device is None else _sweep_rates(recipe, grid, self.device)
        return columns * (for_a_column + rows * for_a_weight)


def _timed(work: Callable[[], object], device: torch.device, seconds: float = _SECONDS_FOR_A_RATE) -> float:
    """The mean and not the least, so that other programs slow it as they will slow the run."""
    count, start = 0, time.perf_counter()
    while not count or time.perf_counter() - start < seconds:
        for _ in range(1 + count // 4):  # a GPU is kept busy with several at once
            work()
            count += 1
        torch.ones((), device=device).item()  # which waits for the device
    return (time.perf_counter() - start) / count


def _warm_and_timed(work: Callable[[], object], device: torch.device, seconds: float = _SECONDS_FOR_A_RATE) -> float:
    """The first call may compile a kernel, which is then kept for the run."""
    _timed(work, device, 0)
    return _timed(work, device, seconds)


def _random(rows: int, columns: int, device: torch.device) -> torch.Tensor:
    return torch.randn(rows, columns, generator=torch.Generator().manual_seed(0)).to(device)


@cache
@torch.no_grad()
def _sweep_rates(recipe: Recipe, grid: Grid, device: torch.device) -> tuple[float, float]:
    """The seconds for a column and for a weight, from real sweeps of a few rows and of many."""
    if ":" in recipe.engine + recipe.rule:  # a user's own code is not run before the run
        recipe = pricing_recipe(recipe)
    recipe = replace(recipe.for_grids([grid]), rotate="none", block_rotation=None)
    many = 256 * max(2, min(torch.get_num_threads(), 8)) if device.type == "cpu" else 8192
    weight = _random(many, _SWEPT_COLUMNS, device)
    hessian = weight.T @ weight
    solver = Solver(hessian, recipe, 0.01 * hessian if reads_float_inputs(recipe) else None, typed=bool(grid.name))
    few = _warm_and_timed(partial(solver.solve, weight[:_FEW_ROWS], grid), device, _SECONDS_FOR_A_SWEEP)
    timed = _timed if device.type == "cpu" else _warm_and_timed  # a GPU compiles its kernels for each size
    whole = timed(partial(solver.solve, weight, grid), device, _SECONDS_FOR_A_SWEEP)
    for_a_row = max(whole - few, 0) / (many - _FEW_ROWS)
    return max(few - _FEW_ROWS * for_a_row, 0) / _SWEPT_COLUMNS, for_a_row / _SWEPT_COLUMNS


@cache
@torch.no_grad()
def measured_rates(device: torch.device, mixed_precision: bool) -> Rates:
    """This takes under 100 MB on a CPU and 200 MB on a GPU. Each kind of sweep is measured when it is asked for."""
    precision, side = pick_precision(device, mixed_precision), 1024 if device.type == "cpu" else 2048
    x, tiny = _random(side, side, device), torch.ones(8, device=device)
    weight, gram, large = x.to(precision.factor_dtype), Gram(side, device, precision), x.repeat(2**24 // x.numel(), 1)
    timed, on_host = partial(_warm_and_timed, device=device), x.cpu()
    return Rates(
        product=timed(lambda: precision.linear(x, weight, None)) / side**3,
        gram=timed(lambda: gram.add(x)) / (side**3 / 2),
        exact=timed(lambda: x @ x) / side**3,
        element=timed(lambda: torch.nn.functional.silu(x) * x) / x.numel(),
        memory=timed(large.neg_) / large.numel(),
        call=timed(lambda: tiny + tiny),
        sent=0.0 if device.type == "cpu" else timed(lambda: on_host.to(device)) / on_host.nbytes,
        device=device,
    )
