"""Single rows' losses against their scale, met on the way through a model that is being quantized."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tightgrid import theory
from tightgrid.grid import Grid
from tightgrid.model.float_model import FloatModel
from tightgrid.model.machine import pick_device
from tightgrid.model.source import Source
from tightgrid.model.structure import Block, Layer
from tightgrid.pipeline.blocks import BlockLoop
from tightgrid.pipeline.calibration import read_windows
from tightgrid.pipeline.resources import BATCH_TOKENS, plan
from tightgrid.pipeline.run import is_paired
from tightgrid.pipeline.statistics import Statistics
from tightgrid.pipeline.streams import Streams
from tightgrid.progress import track
from tightgrid.recipe import Recipe, resolve
from tightgrid.solver.matrix import Solver
from tightgrid.solver.sweep import sweep
from tightgrid.studies.lab import Row, open_source
from tightgrid.text.windows import batches

Visitor = Callable[[int, list[Layer], Tensor], None]  # a block's number, layers that share an input, and its Hessian
_AT_ONCE = 2**23  # numbers in one stacked sweep


@dataclass
class Landscape:
    """Some rows of a layer. Scales are [rows, candidates]; losses are over the mean square weight times the trace."""

    solver: Solver
    original: Tensor  # [rows, columns], in the layer's own basis
    grid: Grid

    @cached_property
    def weights(self) -> Tensor:
        return self.solver.in_sweep_order(self.original).masked_fill(self.solver.factor.dead[:, None], 0)

    @cached_property
    def hessian(self) -> Tensor:
        return self.solver.factor.hessian()

    @cached_property
    def rms(self) -> Tensor:
        return (self.weights.square().sum(0) / (~self.solver.factor.dead).sum().clamp(min=1)).sqrt().clamp(min=1e-12)

    @property
    def analytic(self) -> Tensor:
        return theory.optimal_scale(self.grid.high) * self.rms

    @property
    def unit(self) -> Tensor:
        return self.rms**2 * self.hessian.trace()

    def losses(self, scales: Tensor, gptq: bool = True) -> Tensor:
        factor, found = self.solver.factor, []
        for some in scales.T.split(max(1, _AT_ONCE // self.weights.numel())):
            stacked, flat = self.weights.repeat(1, len(some)), some.reshape(1, -1)
            if gptq:
                errors = sweep(stacked, factor.feedback, factor.column_cost, flat, self.grid).errors
            else:
                errors = stacked - self.grid.project(stacked, flat)
            found.append((self.hessian @ errors).mul_(errors).sum(0).view(len(some), -1))
        return torch.cat(found).T / self.unit[:, None]

    def best(self, candidates: int) -> tuple[Tensor, Tensor]:
        """The best scale on a grid from well under the analytic scale to above the min-max one, and its loss."""
        low = self.analytic.log() - 1
        high = torch.maximum((self.weights.abs().amax(0) / self.grid.high).log(), self.analytic.log()) + 0.5
        scales = torch.lerp(low[:, None], high[:, None], torch.linspace(0, 1, candidates).to(low)).exp()
        losses, chosen = self.losses(scales).min(1)
        return scales.gather(1, chosen[:, None])[:, 0], losses


def spread_rows(layer: Layer, count: int) -> Tensor:
    """Evenly spaced, so the same in every run."""
    return torch.linspace(0, layer.rows - 1, min(count, layer.rows)).round().long()


def gaussian_minimum(bits: int) -> float:
    m = theory.largest_code(bits)
    return float(theory.limiting_loss(m, theory.optimal_scale(m)))


def relative_scales(like: Tensor, low: float, high: float, count: int) -> Tensor:
    return torch.linspace(math.log(low), math.log(high), count).exp().to(like)


@dataclass
class _Visited(BlockLoop):
    visit: Visitor = lambda *_: None

    def statistics(self, block: Block) -> Iterator[tuple[list[Layer], Statistics]]:
        for stage, statistics in super().statistics(block):
            self.visit(self.subject.blocks.index(block), stage, statistics.hessian)
            yield stage, statistics


def walk(subject: FloatModel, recipe: Recipe, windows: list[Tensor], visit: Visitor, blocks: int | None = None) -> None:
    """Quantize the first `blocks` blocks in turn, showing `visit` each stage just before it is quantized."""
    resources = plan(subject, recipe, sum(map(len, windows)), is_paired(recipe), None)
    with Streams(subject, batches(windows, BATCH_TOKENS), paired=is_paired(recipe), held=resources.held) as streams:
        loop = _Visited(subject, recipe, streams, len(windows), resources.spare, visit=visit)
        for block in track(subject.blocks[:blocks], "Visiting blocks"):
            loop.quantize(block)


def prepare(
    model: str, calibration: list[str], recipe: Row, device: str | None, trust_remote_code: bool
) -> tuple[FloatModel, Recipe, list[Tensor]]:
    source: Source = open_source(model, trust_remote_code)
    resolved = resolve(**recipe)
    windows = read_windows(source, calibration, resolved, True, None, None)
    return FloatModel(source, pick_device(device)), resolved, windows
