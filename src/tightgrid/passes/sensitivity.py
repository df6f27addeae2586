"""How much the model's predictions depend on each layer's outputs, from one backward pass through the float model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid.kernels.precision import Precision
from tightgrid.model.float_model import FloatModel
from tightgrid.model.mixture import Mixture, Run
from tightgrid.model.running.backward import BackwardPass
from tightgrid.model.running.head import Head
from tightgrid.model.running.shelf import Shelf
from tightgrid.model.structure import Block, Layer
from tightgrid.passes.row_costs import row_costs
from tightgrid.passes.table_statistics import TableStatistics
from tightgrid.passes.token_weights import faint_input_factors
from tightgrid.recipe import Recipe
from tightgrid.runtime.memory import MemoryPlan
from tightgrid.runtime.sharing import ALONE, Sharing
from tightgrid.solver.coupling import remaining_shares
from tightgrid.solver.hessian import Gram
from tightgrid.solver.shrinkage import HELD_OUT_TOKENS, LastRows, held_out_rows, shrinkage

WIDEST_BLOCK = 1024
TOKEN_POWER = 0.5  # a token counts by this power of its squared gradient; at 1, a few tokens would decide everything
GRAM_POWER = 0.5
_SIGNED_AT_ONCE = 2**15  # columns of the logits, since a CPU makes a float copy of the signs that it multiplies by
_ENOUGH_TOKENS = 5  # for each row of a Fisher block, from which it is not shrunk here
_EARLY_POSITIONS = 8  # of a window, to which all later tokens attend. The positions after them count as one


@dataclass
class Sensitivity:
    """What an error costs in the layers that share an input, whose rows follow one another, or in a stack of experts.

    Of the stacks, only a mixture's down layers have more than `rows`: they share what was measured at its output.
    """

    rows: Tensor  # [rows] or [experts, rows], twice the KL divergence for a mean squared error of 1 in each output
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


Sensitivities = dict[str, Sensitivity]  # by the name of each stage's or stack's first layer


class _Gradients:
    """Sums up the gradients at one stage's outputs, as the backward pass delivers them."""

    def __init__(
        self,
        stage: Sequence[Layer | Mixture],
        widest: int,
        device: torch.device,
        precision: Precision,
        tokens: int | None,
    ) -> None:
        """`widest` is the width of a Fisher block, or 0 for none. Give the `tokens` to come to have blocks shrunk."""
        rows = sum(layer.rows for layer in stage)
        self.stage, self.arrived = stage, dict[Layer | Mixture, Tensor]()
        parts = torch.arange(rows).tensor_split(-(-rows // widest)) if widest else ()
        self.widths = [len(part) for part in parts]
        self.grams = [Gram(width, device, precision) for width in self.widths]
        is_short = self.grams and tokens is not None and tokens < _ENOUGH_TOKENS * self.widths[-1]
        self.last = LastRows(rows, device) if is_short else None
        self.energies: list[Tensor] = []
        self.rows = torch.zeros(rows, device=device)

    def attach(self, hooks: ExitStack) -> None:
        for layer in self.stage:
            hooks.enter_context(layer.module.register_forward_hook(partial(self._watch, layer)))

    def _watch(self, layer: Layer | Mixture, module: Any, arguments: Any, output: Tensor) -> None:
        if output.requires_grad:
            factors = faint_input_factors(arguments[0].detach().reshape(-1, layer.columns))
            output.register_hook(partial(self._arrive, layer, factors))

    def _arrive(self, layer: Layer | Mixture, factors: Tensor, gradient: Tensor) -> None:
        self.arrived[layer] = gradient.reshape(-1, layer.rows) * factors
        if len(self.arrived) < len(self.stage):
            return
        joined = torch.cat([self.arrived.pop(member) for member in self.stage], 1)
        squares = joined.square()
        energy = squares.sum(1)
        self.rows += row_costs(joined, squares)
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
        rows = rows * torch.cat([remaining_shares(block) for block in blocks])
        known = dict(zip(seen, weights.mul_(count / total).split(counts_met), strict=True))
        return Sensitivity(rows, _with_unseen(known, lengths, weights.device, sharing), blocks)


class _ExpertGradients:
    """Sums up the squared gradients at the outputs of a block's experts."""

    def __init__(self, block: Block, device: torch.device) -> None:
        self.stacks, self.mixture = block.stacks, block.mixture
        self.rows = {stack[0].name: torch.zeros(len(stack), stack[0].rows, device=device) for stack in self.stacks}
        self._factors = torch.ones(())  # for the tokens that are going through the mixture

    def attach(self, hooks: ExitStack) -> None:
        if self.mixture is None:
            for stack in self.stacks:
                for layer, total in zip(stack, self.rows[stack[0].name], strict=True):
                    hooks.enter_context(layer.module.register_forward_hook(partial(self._watch_layer, total)))
            return
        hooks.enter_context(self.mixture.module.register_forward_pre_hook(self._watch_tokens))
        hooks.callback(setattr, self.mixture, "watcher", None)
        self.mixture.watcher = self._watch_run

    def _watch_layer(self, total: Tensor, module: Any, arguments: Any, output: Tensor) -> None:
        def add(gradient: Tensor) -> None:
            total.add_((gradient.flatten(0, -2) * factors).square_().sum(0))

        if output.requires_grad and output.numel():
            factors = faint_input_factors(arguments[0].detach().flatten(0, -2))
            output.register_hook(add)

    def _watch_tokens(self, module: Any, arguments: Any) -> None:
        self._factors = faint_input_factors(arguments[0].detach())

    def _watch_run(self, stack: list[Layer], run: Run, outputs: Tensor) -> None:
        def add(gradient: Tensor) -> None:
            self.rows[stack[0].name].index_add_(0, run.numbers, (gradient * factors).square_().sum(1))

        if outputs.requires_grad:
            factors = run.rows_of(self._factors)
            outputs.register_hook(add)

    def sensitivities(self, tokens: int, sharing: Sharing) -> Sensitivities:
        return {name: Sensitivity(sharing.total(rows).nan_to_num_(0, 0) / tokens) for name, rows in self.rows.items()}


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


class _RandomGradients:
    """Draws whose covariance is the softmax's Fisher matrix, diag(p) - ppᵀ, with lighter tails than a label's."""

    def __init__(self, seed: int) -> None:
        self.random = torch.Generator().manual_seed(seed)
        self.signs: Tensor | None = None

    def _signs(self, rows: int, columns: int, device: torch.device) -> Tensor:
        return torch.randint(2, (rows, columns), generator=self.random, dtype=torch.int8).mul_(2).sub_(1).to(device)

    def __call__(self, logits: Tensor, span: slice) -> Tensor:
        if self.signs is None:
            self.signs = self._signs(64, logits.shape[1], logits.device)
        probabilities = torch.softmax(logits, -1, out=logits)
        draw = probabilities.sqrt()
        for rows in draw.split(len(self.signs)):
            parts = (each.split(_SIGNED_AT_ONCE, 1) for each in (rows, self.signs[: len(rows)]))
            for part, signs in zip(*parts, strict=True):
                part.mul_(signs)
            # A sign for each token keeps the draws uncorrelated, though the table is reused.
            rows.mul_(self._signs(len(rows), 1, rows.device))
        return draw.addcmul_(probabilities, draw.sum(-1, keepdim=True), value=-1)


def _goes_by_window(model: FloatModel, recipe: Recipe, memory: MemoryPlan) -> bool:
    """Whether there is room for all blocks at once, with their Fisher blocks. Then no block has to run twice."""
    rows = [sum(layer.rows for layer in stage) for block in model.blocks for stage in block.stages]
    fisher_bytes = sum(4 * count * (min(count, WIDEST_BLOCK) + HELD_OUT_TOKENS) for count in rows)
    return memory.fits_whole and (not recipe.fisher or fisher_bytes <= 0.3 * memory.spare)


def scratch_bytes(model: FloatModel, recipe: Recipe, memory: MemoryPlan, tokens: int) -> int:
    """About the most disk that running `tokens` backwards takes: each block's input, and what the last norm saves."""
    if _goes_by_window(model, recipe, memory):
        return 0
    return max(0, 4 * tokens * model.structure.width * (len(model.blocks) + 5) - memory.backward_room // 2)


def measure_sensitivity(
    model: FloatModel,
    windows: Sequence[Tensor],
    precision: Precision,
    recipe: Recipe,
    memory: MemoryPlan,
    deliver: Callable[[Block, Sensitivities], None],
    *,
    sharing: Sharing = ALONE,
    scratch: Path | None = None,
    tables: TableStatistics | None = None,
    stride: int = 1,
) -> None:
    """Run one window in `stride` backwards, and `deliver` each block's sensitivities, from the last block to the first.

    The same pass fills `tables`. What memory has no room for waits in the folder `scratch`.
    """
    tokens = sum(map(len, windows[::stride])) if recipe.shrinkage else None
    lengths = {number: len(windows[number]) for number in sharing.part(range(len(windows)))}
    seen = [number for number in lengths if number % stride == 0]
    widest, has_last = WIDEST_BLOCK if recipe.fisher else 0, sharing.has_last(len(windows))
    draw, statistics = _RandomGradients(recipe.seed), tables or TableStatistics(model, [])

    def at_head(head: Head, hidden: Tensor) -> Tensor:
        gradient, norms = head.gradient(hidden, draw)
        statistics.add_predicted(hidden, norms)
        return gradient

    @contextmanager
    def watching(block: Block) -> Iterator[None]:
        stages: dict[str, Sequence[Layer | Mixture]] = {stage[0].name: stage for stage in block.stages}
        if block.mixture is not None:
            stages[block.mixture.down[0].name] = [block.mixture]
        sums = {name: _Gradients(stage, widest, model.device, precision, tokens) for name, stage in stages.items()}
        experts = _ExpertGradients(block, model.device)
        with ExitStack() as hooks:
            for gradients in sums.values():
                gradients.attach(hooks)
            experts.attach(hooks)
            yield
        found = {name: each.sensitivity(seen, lengths, has_last, sharing) for name, each in sums.items()}
        for name, own in experts.sensitivities(sum(map(len, windows[::stride])), sharing).items():
            found[name] = replace(found.get(name, own), rows=own.rows)
        deliver(block, found)

    room, ours = memory.backward_room // 2, [windows[number] for number in seen]
    backward_pass = BackwardPass(model, precision, "Measuring sensitivity", room, at_head, watching)
    with Shelf(scratch, room) as shelf, statistics.watching(shelf):
        if _goes_by_window(model, recipe, memory):
            backward_pass.by_window(ours, statistics.add_read)
        else:
            backward_pass.by_block(ours, shelf)
            statistics.add_read()
