"""What a block's experts read. Each expert meets its own tokens, and can borrow the block's."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.model.mixture import Mixture, Run
from tightgrid.model.running.shelf import Shelf, Shelved
from tightgrid.model.structure import Experts, Layer
from tightgrid.passes.sensitivity import Sensitivities
from tightgrid.passes.token_weights import DRIFT_CLIP, clipping
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams

_HELD_OUT_SHARE = 16  # one token in so many, and at most one batch, judges the drift correction
_LARGEST_FACTOR = 8  # on that correction. Two or three are usual when a token has eight experts


class Seen(NamedTuple):
    """Some tokens at one layer of each of some experts."""

    experts: list[int]
    numbers: Tensor  # [experts], the same numbers on the device
    inputs: Tensor  # [experts, tokens, columns]
    weights: Tensor  # [experts, tokens, 1], how much each token counts. They are zero in the padding
    is_first: Tensor | None = None  # [experts, tokens, 1], whether a token opens its window
    lacking: Tensor | None = None  # [experts, tokens, rows], what each expert should add to its output


def _of_one(expert: int, x: Tensor, weights: Tensor | None = None) -> Seen:
    """Without `weights` [tokens, 1], all tokens count alike."""
    weights = x.new_ones(len(x), 1) if weights is None else weights
    return Seen([expert], torch.tensor([expert], device=x.device), x[None], weights[None])


class ExpertInputs:
    """For experts that only the model's own code can run. Nothing is known of their tokens but the inputs."""

    def __init__(self, streams: Streams) -> None:
        self.streams = streams

    def corrects(self, stack: list[Layer]) -> bool:
        """Whether the stack's tokens come with what is `lacking`."""
        return False

    def share_an_input(self, stack: list[Layer]) -> bool:
        """Whether a column means the same to all experts, so that they can borrow one Hessian."""
        return True

    def own(self, stack: list[Layer], experts: Sequence[int]) -> Iterator[Seen]:
        """The tokens that go to these experts."""
        numbers = {stack[expert]: expert for expert in experts}
        for layer, x in self.streams.observe(numbers):
            if len(x := x[x.any(1)].float()):  # some models run every expert on every token, zeroed where not wanted
                yield _of_one(numbers[layer], x)

    def borrowed(self, stack: list[Layer], experts: Sequence[int]) -> Iterator[Seen]:
        """Tokens of the whole block, as if they went to these experts. Where they share an input, give one expert."""
        for seen in self.own(stack, range(len(stack))):
            yield _of_one(experts[0], seen.inputs[0])


class _Batch(NamedTuple):
    inputs: Shelved
    chosen: Tensor
    gates: Tensor
    importance: Tensor  # [tokens, 1]
    window: int


class RoutedInputs(ExpertInputs):
    """For a `Mixture`. Its tokens are taken from the streams once, and wait on the shelf for each batch of experts."""

    def __init__(
        self, streams: Streams, mixture: Mixture, recipe: Recipe, importance: Tensor | None, shelf: Shelf
    ) -> None:
        super().__init__(streams)
        self._mixture, self._shelf, self._by_gate = mixture, shelf, recipe.clip_tokens or recipe.fisher
        self._corrects = bool(recipe.drift) and streams.with_float_twin
        self._batches, self._wanted, self._lacking = list[_Batch](), list[Shelved](), list[Shelved]()
        start = 0
        for x, chosen, gates, wanted, window in streams.routings(mixture, self._corrects):
            own = x.new_ones(len(x)) if importance is None else importance[start : start + len(x)]
            self._batches.append(_Batch(shelf.put(x), chosen, gates, own[:, None], window))
            self._wanted += [] if wanted is None else [shelf.put(wanted)]
            start += len(x)
        count = min(start // _HELD_OUT_SHARE, len(self._batches[0].chosen)) if self._batches else 0
        # What the output of the first tokens lacks. They take no part in the cross-covariances.
        self.held_out = torch.zeros(count, mixture.rows, device=streams.model.device)

    def corrects(self, stack: list[Layer]) -> bool:
        """Only the down layers make up for drift. The experts' response to a drifted input often cancels a part of
        that drift, so it loses more to bring their first layers back to the float model's outputs.
        """
        return self._corrects and stack is self._mixture.down

    def share_an_input(self, stack: list[Layer]) -> bool:
        return stack is self._mixture.up

    def _find_lacking(self) -> None:
        """What the block's output lacks once the first layers are quantized. A token's experts share it by gate."""
        while self._wanted:
            batch = self._batches[len(self._lacking)]
            ours = self._mixture.output(self.streams.weights.multiply, batch.inputs.get(), batch.chosen, batch.gates)
            lacking = self._wanted.pop(0).get().sub_(ours)
            lacking *= clipping(lacking, DRIFT_CLIP)[:, None]
            if not self._lacking:
                self.held_out.copy_(lacking[: len(self.held_out)])
                lacking[: len(self.held_out)] = 0
            squares = batch.gates.float().square().sum(1, keepdim=True).clamp_(min=1e-12)
            self._lacking.append(self._shelf.put(lacking.div_(squares)))

    def predict_held_out(self, experts: list[int], corrections: Tensor, total: Tensor) -> None:
        """Add to `total` what these experts' `corrections` would add to the held-out tokens' output."""
        for batch in self._batches[:1]:
            x, places = batch.inputs.get(), {expert: place for place, expert in enumerate(experts)}
            for run in self._mixture.runs(batch.chosen[: len(total)], batch.gates[: len(total)], experts):
                own = corrections[[places[expert] for expert in run.experts]]
                run.add_gated(self._read_by(self._mixture.down, run, x) @ own.mT, total)

    def best_factor(self, predicted: Tensor) -> float:
        """The multiple of `predicted` that best matches what the held-out tokens lack, in all processes."""
        sums = predicted.new_zeros(2)
        for batch in self._batches[:1]:
            weighted = predicted * batch.importance[: len(predicted)] * clipping(predicted, DRIFT_CLIP)[:, None] ** 2
            sums += torch.stack([(weighted * self.held_out).sum(), (weighted * predicted).sum()])
        matched, size = self.streams.sharing.total(sums).tolist()
        # It is rounded, so that floating-point noise does not change the result.
        return round(min(max(matched / size, 0), _LARGEST_FACTOR), 1) if size > 0 else 0.0

    def _read_by(self, stack: list[Layer], run: Run, x: Tensor) -> Tensor:
        weights = self.streams.weights
        inputs = run.rows_of(x) if stack is self._mixture.up else self._mixture.inner(run, x, weights.multiply)
        return weights.rounded_input(stack[0], inputs).float()

    def own(self, stack: list[Layer], experts: Sequence[int]) -> Iterator[Seen]:
        if corrects := self.corrects(stack):
            self._find_lacking()
        for number, batch in enumerate(self._batches):
            x, lacking = batch.inputs.get(), self._lacking[number].get() if corrects else None
            for run in self._mixture.runs(batch.chosen, batch.gates, experts):
                yield Seen(
                    run.experts,
                    run.numbers,
                    self._read_by(stack, run, x),
                    run.rows_of(batch.importance) * (run.gates.abs() if self._by_gate else run.gates != 0),
                    (run.tokens % batch.window == 0)[..., None],
                    None if lacking is None else run.rows_of(lacking).mul_(run.gates),
                )

    def borrowed(self, stack: list[Layer], experts: Sequence[int]) -> Iterator[Seen]:
        """Each expert has inner units of its own, so it runs on a sample of about as many tokens as it has units."""
        tokens = self.streams.window_count * self.streams.mean_length
        step = int(tokens / stack[0].columns) | 1  # odd, so as not to keep meeting one place in each window
        for batch in self._batches:
            x = batch.inputs.get()
            if self.share_an_input(stack):
                yield _of_one(experts[0], self.streams.weights.rounded_input(stack[0], x).float(), batch.importance)
                continue
            x = x.flip(0)[::step]
            chosen = torch.tensor(experts, device=x.device).expand(len(x), -1)
            for run in self._mixture.runs(chosen, torch.ones_like(chosen)):
                yield Seen(run.experts, run.numbers, self._read_by(stack, run, x), run.gates)


@contextmanager
def expert_inputs(
    experts: Experts, streams: Streams, recipe: Recipe, sensitivities: Sensitivities
) -> Iterator[ExpertInputs]:
    if experts.mixture is None:
        yield ExpertInputs(streams)
        return
    importance = sensitivities[experts.mixture.down[0].name].tokens if recipe.fisher else None
    if importance is not None:
        importance = streams.of_our_tokens(importance).to(streams.model.device)
    with Shelf(streams.scratch, 0 if streams.memory.spilled_bytes else math.inf) as shelf:
        yield RoutedInputs(streams, experts.mixture, recipe, importance, shelf)
