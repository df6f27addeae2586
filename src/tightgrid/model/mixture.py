"""A block's routed experts, run by our own code so that a pass knows which token meets which expert."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from tightgrid.model.stored import stack_weights

if TYPE_CHECKING:
    from tightgrid.model.structure import Layer

RUN_WEIGHTS = 2**27  # at most so many weights are stacked for one product
_MOST_PADDING = 4  # a run's busiest expert has at most so many times the tokens of any other,
_SHORT_RUN = 64  # unless it has under so many
_LENGTH_STEP = 16  # of a padded run, so that shapes recur, since cuBLAS plans anew for each


class Run(NamedTuple):
    """Experts that are multiplied in one product, and their tokens. Those with fewer tokens are padded."""

    experts: list[int]
    numbers: Tensor  # [experts], the same numbers on the device
    tokens: Tensor  # [experts, length], positions among the batch's tokens
    gates: Tensor  # [experts, length, 1], which are zero in the padding

    def of(self, stack: Sequence["Layer"]) -> list["Layer"]:
        return [stack[expert] for expert in self.experts]

    def rows_of(self, values: Tensor) -> Tensor:
        """From [tokens, width] for the whole batch, to [experts, length, width]."""
        return values.index_select(0, self.tokens.flatten()).unflatten(0, self.tokens.shape)

    def add_gated(self, outputs: Tensor, total: Tensor) -> None:
        """Add `outputs` [experts, length, width], each times its gate, to their tokens' rows of `total`."""
        tokens, outputs = self.tokens.flatten(), (outputs * self.gates).flatten(0, 1)
        if len(self.experts) == 1:
            total.index_add_(0, tokens, outputs)
        else:  # tokens repeat, and a GPU would add them in no fixed order with `index_add_`
            total.index_put_((tokens,), outputs, accumulate=True)


# Given one layer of each of some experts and their inputs [experts, length, in], returns [experts, length, out].
Multiply = Callable[[list["Layer"], Tensor], Tensor]


@dataclass(eq=False)
class Mixture:
    """Experts with transformers' common interface: their module is given tokens, their experts and their gates."""

    module: Any
    up: list["Layer"]  # each expert's first layer, which holds its gate too
    down: list["Layer"]
    writes_residual: bool = False  # as for a layer
    watcher: Callable[[list["Layer"], Run, Tensor], None] | None = None  # is shown each product

    def __post_init__(self) -> None:
        self.rows, self.columns = self.down[0].rows, self.up[0].columns

    def runs(self, chosen: Tensor, gates: Tensor, experts: Sequence[int] | None = None) -> Iterator[Run]:
        """Sort the tokens by expert. `chosen` and `gates` are [tokens, experts a token].

        A CPU takes one expert at a time and pads nothing. Another device takes those with a like number of tokens
        together, so that its launches do not grow with their number.
        """
        ranked, order = chosen.flatten().sort(stable=True)
        bounds = torch.searchsorted(ranked, torch.arange(len(self.up) + 1, device=ranked.device))
        counts = bounds.diff().tolist()
        tokens, sorted_gates = order // chosen.shape[1], gates.flatten()[order, None].float()
        reached = [expert for expert in (range(len(self.up)) if experts is None else experts) if counts[expert]]
        if chosen.is_cpu:
            ends = list(accumulate(counts))
            for expert in reached:
                own = slice(ends[expert] - counts[expert], ends[expert])
                yield Run([expert], torch.tensor([expert]), tokens[None, own], sorted_gates[None, own])
            return
        groups = list(self._alike(reached, counts))
        sent = chosen.new_tensor([expert for group in groups for expert in group], dtype=torch.long)  # each copy waits
        for together, numbers in zip(groups, sent.split([len(group) for group in groups]), strict=True):
            length = counts[together[0]] + -counts[together[0]] % _LENGTH_STEP
            places = bounds[numbers, None] + torch.arange(length, device=chosen.device)
            inside = places.minimum(bounds[numbers + 1, None] - 1)
            yield Run(together, numbers, tokens[inside], sorted_gates[inside] * (places == inside)[..., None])

    def _alike(self, experts: list[int], counts: list[int]) -> Iterator[list[int]]:
        """Groups of experts that may share a run, each led by its busiest."""
        waiting = sorted(experts, key=lambda expert: -counts[expert])
        most = max(1, RUN_WEIGHTS // (self.up[0].rows * self.up[0].columns))
        while waiting:
            longest = counts[waiting[0]]
            fewest = 0 if longest < _SHORT_RUN else longest / _MOST_PADDING
            group = [expert for expert in waiting[:most] if counts[expert] >= fewest]
            yield group
            del waiting[: len(group)]

    def _through(self, stack: list["Layer"], run: Run, x: Tensor, multiply: Multiply) -> Tensor:
        outputs = multiply(run.of(stack), x)
        if self.watcher is not None:
            self.watcher(stack, run, outputs)
        if not self.module.has_bias:
            return outputs
        name = stack[0].name.split(".")[-2]
        return outputs + getattr(self.module, f"{name}_bias")[run.numbers][:, None]

    def inner(self, run: Run, x: Tensor, multiply: Multiply) -> Tensor:
        """What the run's down layers read, [experts, length, inner]. `x` is the whole batch, [tokens, width]."""
        outputs = self._through(self.up, run, run.rows_of(x), multiply)
        activation = self.module._apply_gate if self.module.has_gate else self.module.act_fn
        return activation(outputs.flatten(0, 1)).unflatten(0, run.tokens.shape)

    def output(self, multiply: Multiply, x: Tensor, chosen: Tensor, gates: Tensor) -> Tensor:
        """What the module returns: for each token the sum of its experts' outputs, each times its gate."""
        total = x.new_zeros(len(x), self.rows, dtype=torch.float32)
        for run in self.runs(chosen, gates):
            run.add_gated(self._through(self.down, run, self.inner(run, x, multiply), multiply), total)
        return total


class _StackedProduct(torch.autograd.Function):
    """The weights are stacked again for the backward pass, so that no copy of them waits for it."""

    @staticmethod
    def forward(context: Any, x: Tensor, stack: Callable[[], Tensor]) -> Tensor:
        context.stack, weights = stack, stack()
        return (x.to(weights.dtype) @ weights.mT).float()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        weights = context.stack()
        return (gradients[0].to(weights.dtype) @ weights).float(), None


def stacked_product(x: Tensor, weights: list[Tensor], dtype: torch.dtype) -> Tensor:
    """x [experts, length, in] times each expert's weight [out, in], multiplied in `dtype`."""
    return _StackedProduct.apply(x, partial(stack_weights, weights, dtype))


def float_product(dtype: torch.dtype, layers: list["Layer"], x: Tensor) -> Tensor:
    """A `Multiply` by the float model's weights. A single layer multiplies in its own way."""
    return layers[0].module(x) if len(layers) == 1 else stacked_product(x, [layer.weight for layer in layers], dtype)
