"""The loss of single rows as a function of their scale, measured while a model is being quantized."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from tightgrid import theory
from tightgrid.grids import Grid
from tightgrid.kernels.precision import pick_precision
from tightgrid.machine import free_memory, pick_device
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.model.structure import Layer
from tightgrid.passes.sweep import sweep_block
from tightgrid.passes.text import read_windows
from tightgrid.progress import track
from tightgrid.recipe import Recipe, resolve
from tightgrid.runtime.memory import plan_memory
from tightgrid.runtime.streams import Streams
from tightgrid.solver.gptq import sweep_with_losses
from tightgrid.solver.matrix import Solver, reads_float_inputs
from tightgrid.studies.inputs import open_source
from tightgrid.studies.rows import Row
from tightgrid.text.documents import texts_of

Visitor = Callable[[int, list[Layer], Tensor], None]  # a block's number, layers that share an input, and its Hessian
_AT_ONCE = 2**23  # numbers in one stacked sweep


@dataclass
class Landscape:
    """The loss against the scale, for some rows of a layer. Scales and losses are [rows, candidates].

    As in the paper, a row's loss is divided by `unit`: its mean squared weight times the Hessian's trace.
    """

    solver: Solver
    original: Tensor  # [rows, columns], in the layer's own basis
    grid: Grid
    held_out: Tensor | None = None  # a Hessian in that basis, to score with in place of the one that the sweep uses

    @cached_property
    def weights(self) -> Tensor:
        return self.solver.in_sweep_order(self.original).masked_fill(self.solver.factor.dead[:, None], 0)

    @cached_property
    def hessian(self) -> Tensor:
        factor, rotation = self.solver.factor, self.solver.rotation
        if self.held_out is None:
            return factor.hessian()
        return (self.held_out if rotation is None else rotation.gram(self.held_out))[factor.order][:, factor.order]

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
                (_, errors), damped_losses = sweep_with_losses(
                    stacked, factor.feedback, factor.column_cost, flat, self.grid
                )
            else:
                errors = stacked - self.grid.project(stacked, flat)
            if gptq and self.held_out is None:  # taking the damping out of the sweep's own loss saves a product
                losses = damped_losses - factor.added_diagonal @ errors.square_()
            else:
                losses = (self.hessian @ errors).mul_(errors).sum(0)
            found.append(losses.view(len(some), -1))
        return torch.cat(found).T / self.unit[:, None]

    def best(self, candidates: int) -> tuple[Tensor, Tensor]:
        """The best scale on a grid from well under the analytic scale to above the min-max one, and its loss."""
        low = self.analytic.log() - 1
        high = torch.maximum((self.weights.abs().amax(0) / self.grid.high).log(), self.analytic.log()) + 0.5
        scales = torch.lerp(low[:, None], high[:, None], torch.linspace(0, 1, candidates).to(low)).exp()
        losses, chosen = self.losses(scales).min(1)
        return scales.gather(1, chosen[:, None])[:, 0], losses


def sample_rows(layer: Layer, count: int) -> Tensor:
    """The indices of `count` evenly spaced rows, which are the same in every run."""
    return torch.linspace(0, layer.rows - 1, min(count, layer.rows)).round().long()


def gaussian_minimum(bits: int) -> float:
    m = theory.largest_code(bits)
    return float(theory.limiting_loss(m, theory.optimal_scale(m)))


def relative_scales(like: Tensor, low: float, high: float, count: int) -> Tensor:
    return torch.linspace(math.log(low), math.log(high), count).exp().to(like)


def walk(model: FloatModel, recipe: Recipe, windows: list[Tensor], visit: Visitor, blocks: int | None = None) -> None:
    """Quantize the first `blocks` blocks in turn, showing `visit` each stage just before it is quantized."""

    paired = reads_float_inputs(recipe)
    memory = plan_memory(model, recipe, sum(map(len, windows)), paired, free_memory(model.device))
    precision = pick_precision(model.device, recipe.mixed_precision)
    with Streams(model, windows, memory=memory, precision=precision, with_float_twin=paired) as streams:
        for number, block in enumerate(track(model.blocks[:blocks], "Visiting blocks")):
            with streams.through(block):
                sweep_block(streams, recipe, {}, {}, shown=partial(visit, number))


def prepare(
    model: str, calibration: list[str], recipe: Row, device: str | None, trust_remote_code: bool
) -> tuple[FloatModel, Recipe, list[Tensor]]:
    source: Source = open_source(model, trust_remote_code)
    resolved = resolve(**recipe)
    windows = read_windows(source, texts_of(calibration), resolved, True).windows
    return FloatModel(source, pick_device(device)), resolved, windows
