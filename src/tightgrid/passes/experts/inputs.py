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

_SHARERS_POWER = 0.5  # see `_find_lacking`


class Seen(NamedTuple):
    """Some tokens at one layer of each of some experts."""

    experts: list[int]
    inputs: Tensor  # [experts, tokens, columns]
    weights: Tensor  # [experts, tokens, 1], how much each token counts. They are zero in the padding
    is_first: Tensor | None = None  # [experts, tokens, 1], whether a token opens its window
    lacking: Tensor | None = None  # [experts, tokens, rows], what each expert should add to its output


def _alike(expert: int, x: Tensor) -> Seen:
    return Seen([expert], x[None], x.new_ones(1, len(x), 1))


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
                yield _alike(numbers[layer], x)

    def borrowed(self, stack: list[Layer], experts: Sequence[int]) -> Iterator[Seen]:
        """Tokens of the whole block, as if they went to these experts. Where they share an input, give one expert."""
        for seen in self.own(stack, range(len(stack))):
            yield seen._replace(experts=list(experts))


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

    def corrects(self, stack: list[Layer]) -> bool:
        """Only the down layers make up for drift. The experts' response to a drifted input often cancels a part of
        that drift, so it loses more to bring their first layers back to the float model's outputs.
        """
        return self._corrects and stack is self._mixture.down

    def share_an_input(self, stack: list[Layer]) -> bool:
        return stack is self._mixture.up

    def _find_lacking(self) -> None:
        """What the block's output lacks once the first layers are quantized, for each unit of an expert's gate.

        A token's experts share it out by their gates. Each can predict only a part of its share, and their errors are
        independent, so the more they are, the more they are asked for together.
        """
        while self._wanted:
            batch = self._batches[len(self._lacking)]
            ours = self._mixture.output(self.streams.weights.multiply, batch.inputs.get(), batch.chosen, batch.gates)
            lacking, gates = self._wanted.pop(0).get().sub_(ours), batch.gates.float()
            squares = gates.square().sum(1).clamp(min=1e-12)
            sharers = gates.sum(1).square() / squares
            factors = clipping(lacking, DRIFT_CLIP) * sharers**_SHARERS_POWER / squares
            self._lacking.append(self._shelf.put(lacking.mul_(factors[:, None])))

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
                inputs = self.streams.weights.rounded_input(stack[0], x).float()
                yield Seen(list(experts), inputs[None], batch.importance[None])
                continue
            x = x.flip(0)[::step]
            chosen = torch.tensor(experts, device=x.device).expand(len(x), -1)
            for run in self._mixture.runs(chosen, torch.ones_like(chosen)):
                yield Seen(run.experts, self._read_by(stack, run, x), run.gates)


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
