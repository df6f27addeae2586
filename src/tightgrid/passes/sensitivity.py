"""How much the model's predictions depend on each layer's outputs, from one backward pass through the float model."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tightgrid.kernels.precision import Precision
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.backward import differentiable
from tightgrid.model.running.head import Head
from tightgrid.model.structure import Layer
from tightgrid.passes.table_statistics import TableStatistics
from tightgrid.passes.token_weights import faint_input_factors
from tightgrid.progress import track
from tightgrid.recipe import Recipe
from tightgrid.runtime.memory import MemoryPlan
from tightgrid.runtime.sharing import ALONE, Sharing
from tightgrid.solver.hessian import Gram
from tightgrid.solver.shrinkage import LastRows, held_out_rows, shrinkage

WIDEST_BLOCK = 1024
TOKEN_POWER = 0.5  # a token counts by this power of its squared gradient; at 1, a few tokens would decide everything
GRAM_POWER = 0.5
_ENOUGH_TOKENS = 5  # for each row of a Fisher block, from which it is not shrunk here
_EARLY_POSITIONS = 8  # of a window, to which all later tokens attend. The positions after them count as one


@dataclass
class Sensitivity:
    """What an error costs in the layers that share an input. Their rows follow one another."""

    rows: Tensor  # [rows], the mean squared gradient of each output
    # Experts have only `rows`, since tokens reach them in no fixed order.
    tokens: Tensor | None = None  # [tokens], each one's weight in the Hessian, with mean 1
    fisher: list[Tensor] | None = None  # the diagonal blocks of the outputs' Fisher matrix, up to a factor

    def fisher_of(self, rows: slice) -> list[Tensor] | None:
        """The Fisher blocks, cut down to these rows."""
        if self.fisher is None:
            return None
        blocks, start = [], 0
        for block in self.fisher:
            inside = slice(max(rows.start - start, 0), max(rows.stop - start, 0))
            blocks.append(block[inside, inside])
            start += len(block)
        return [block for block in blocks if len(block)]


Sensitivities = dict[str, Sensitivity]  # by the name of each stage's first layer


class _Gradients:
    """Sums up the gradients at one stage's outputs, as the backward pass delivers them."""

    def __init__(
        self, stage: list[Layer], widest: int, device: torch.device, precision: Precision, tokens: int | None
    ) -> None:
        """`widest` is the width of a Fisher block, or 0 for none. Give the `tokens` to come to have blocks shrunk."""
        rows = sum(layer.rows for layer in stage)
        self.stage, self.arrived = stage, dict[Layer, Tensor]()
        parts = torch.arange(rows).tensor_split(-(-rows // widest)) if widest and not stage[0].is_expert else ()
        self.widths = [len(part) for part in parts]
        self.grams = [Gram(width, device, precision) for width in self.widths]
        is_short = self.grams and tokens is not None and tokens < _ENOUGH_TOKENS * self.widths[-1]
        self.last = LastRows(rows, device) if is_short else None
        self.energies: list[Tensor] = []
        self.rows = torch.zeros(rows, device=device)

    def watch(self, layer: Layer, module: Any, arguments: Any, output: Tensor) -> None:
        if output.requires_grad:
            factors = faint_input_factors(arguments[0].detach().reshape(-1, layer.columns))
            output.register_hook(partial(self._arrive, layer, factors))

    def _arrive(self, layer: Layer, factors: Tensor, gradient: Tensor) -> None:
        self.arrived[layer] = gradient.reshape(-1, layer.rows) * factors
        if len(self.arrived) < len(self.stage):
            return
        joined = torch.cat([self.arrived.pop(member) for member in self.stage], 1)
        squares = joined.square()
        energy = squares.sum(1)
        self.rows += squares.sum(0)
        self.energies.append(energy)
        if not self.grams:
            return
        joined *= (energy + 1e-30).pow((GRAM_POWER - 1) / 2)[:, None]
        if self.last is not None:
            self.last.add(joined)
        for gram, part in zip(self.grams, joined.split(self.widths, 1), strict=True):
            gram.add(part)

    def sensitivity(self, seen: list[int], lengths: dict[int, int], has_last: bool, sharing: Sharing) -> Sensitivity:
        """`lengths` are of this process's windows, by their numbers, and `seen` those that were run backwards."""
        weights = torch.cat([self.rows[:0], *self.energies]).pow(TOKEN_POWER)
        counts_met = [*map(len, self.energies)]
        if len(seen) == len(lengths):
            is_regular = len(counts_met) == len(seen)  # the stage ran once for each window
        else:
            is_regular = counts_met == [lengths[each] for each in seen]  # and on each of its tokens
        counts = weights.new_tensor([len(weights), not is_regular])
        total, count, irregular = sharing.total(torch.cat([weights.sum()[None], counts]))
        rows = sharing.total(self.rows).nan_to_num_(0, 0) / count.clamp(min=1)
        if irregular or not self.grams or not 0 < total < torch.inf:
            return Sensitivity(rows)
        for gram in self.grams:
            sharing.total(gram.lower)
        blocks = [gram.matrix() for gram in self.grams]
        if self.last is not None:
            held_out = held_out_rows(sharing.total(self.last.padded(has_last)), int(count))
            for block, own in zip(blocks, held_out.split(self.widths, 1), strict=True):
                block.diagonal().add_(shrinkage(block, own, int(count), flat=0))
        known = dict(zip(seen, weights.mul_(count / total).split(counts_met), strict=True))
        return Sensitivity(rows, _with_unseen(known, lengths, weights.device, sharing), blocks)


def _with_unseen(known: dict[int, Tensor], lengths: dict[int, int], device: torch.device, sharing: Sharing) -> Tensor:
    """The weights of all windows' tokens. A token that was not run backwards gets the mean at its position."""

    def positions(length: int) -> Tensor:
        return torch.arange(length, device=device).clamp_(max=_EARLY_POSITIONS)

    sums = torch.zeros(2, _EARLY_POSITIONS + 1, device=device)
    for weights in known.values():
        sums.index_add_(1, positions(len(weights)), torch.stack([weights, torch.ones_like(weights)]))
    usual = (sharing.total(sums)[0] / sums[1]).nan_to_num_(1)
    return torch.cat(
        [usual[:0], *(known[n] if n in known else usual[positions(length)] for n, length in lengths.items())]
    )


def _random_gradient(signs: Tensor, random: torch.Generator, logits: Tensor, span: slice) -> Tensor:
    """A draw whose covariance is the softmax's Fisher matrix, diag(p) - ppᵀ, with lighter tails than a label's."""
    probabilities = logits.softmax(-1)
    draw = probabilities.sqrt()
    for rows in draw.split(len(signs)):
        # A sign for each token keeps the draws uncorrelated, though the table is reused.
        flips = torch.randint(2, (len(rows), 1), generator=random) * 2.0 - 1
        rows.mul_(signs[: len(rows)]).mul_(flips.to(rows.device))
    return draw.addcmul_(probabilities, draw.sum(-1, keepdim=True), value=-1)


def measure_sensitivity(
    model: FloatModel,
    windows: Sequence[Tensor],
    precision: Precision,
    recipe: Recipe,
    memory: MemoryPlan,
    *,
    sharing: Sharing = ALONE,
    states: list[Tensor] | None = None,
    tables: TableStatistics | None = None,
    stride: int = 1,
) -> Sensitivities:
    """Run one window in `stride` backwards. The same pass fills `tables`, and adds the head's inputs to `states`."""
    stages, tokens = model.structure.stages, sum(map(len, windows[::stride])) if recipe.shrinkage else None
    lengths = {number: len(windows[number]) for number in sharing.part(range(len(windows)))}
    seen = [number for number in lengths if number % stride == 0]
    rows = sum(layer.rows for layer in model.layers if not layer.is_expert)
    widest = max(32, min(WIDEST_BLOCK, memory.spare // 5 // (4 * max(rows, 1)))) if recipe.fisher else 0
    watched = [_Gradients(stage, widest, model.device, precision, tokens) for stage in stages]
    random, signs = torch.Generator().manual_seed(recipe.seed), None
    with ExitStack() as stack:
        stack.enter_context(differentiable(model, memory.fits_whole))
        stack.enter_context(model.in_precision(precision, memory.fits_whole))
        for gradients in watched:
            for layer in gradients.stage:
                stack.enter_context(layer.module.register_forward_hook(partial(gradients.watch, layer)))
        if tables is not None:
            stack.enter_context(tables.watching())
        head = Head(model, precision)
        for window in track([windows[number] for number in seen], "Measuring sensitivity"):
            hidden = head.inputs(window[None])
            if states is not None:
                states.append(hidden.detach().cpu())
            if signs is None:
                shape = (64, head.logits(hidden[:1].detach()).shape[1])
                signs = (torch.randint(2, shape, generator=random) * 2.0 - 1).to(model.device)
            draw = partial(_random_gradient, signs, random)
            head.backward(hidden, draw if tables is None else tables.noting(draw))
            if tables is not None:
                tables.finish_window(hidden)
    has_last = sharing.has_last(len(windows))
    return {each.stage[0].name: each.sensitivity(seen, lengths, has_last, sharing) for each in watched}
