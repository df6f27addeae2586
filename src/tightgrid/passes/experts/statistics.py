"""The Hessians of a batch of experts.

An expert meets few tokens, so its Hessian is shrunk: towards that of the block's tokens, and towards its diagonal. The
strengths follow from its number of tokens. On Granite that does as well as the held-out tokens that choose them for a
dense layer, and it needs no factorization.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.kernels.batches import diagonal_of
from tightgrid.kernels.precision import pick_precision
from tightgrid.model.structure import Layer
from tightgrid.passes.experts.inputs import ExpertInputs, Seen
from tightgrid.passes.statistics import MEAN_SHARE, SINK_SHARE
from tightgrid.passes.token_weights import batch_clipping
from tightgrid.recipe import Recipe
from tightgrid.runtime.needs import expert_bytes
from tightgrid.solver.hessian import strip_of

# These count as so many tokens for each column: the block's Hessian, and the diagonal of a first and of a down layer.
_BORROWED, _DIAGONAL, _DOWN_DIAGONAL = 0.5, 1.0, 3.0


def is_short_of_text(tokens: int, columns: int) -> bool:
    """With fewer tokens than columns, a Hessian is singular."""
    return tokens < columns


class _Sums:
    """Weighted sums over the tokens of some experts."""

    def __init__(self, layer: Layer, experts: Sequence[int], device: torch.device, recipe: Recipe) -> None:
        self._places = {expert: place for place, expert in enumerate(experts)}
        self._places_on_device = torch.tensor([self._places.get(n, 0) for n in range(max(experts) + 1)], device=device)
        self._clips, self._precision = recipe.clip_tokens, pick_precision(device, recipe.mixed_precision)
        self.grams = torch.zeros(len(experts), layer.columns, layer.columns, device=device)
        self.cross_covariances: Tensor | None = None
        self.sinks = torch.zeros(len(experts), layer.columns, device=device)  # the windows' first inputs, normalized
        self.moments = torch.zeros(len(experts), 3, device=device)  # of the weights: their count, sum and squares

    def add(self, seen: Seen) -> None:
        x, weights, places = seen.inputs, seen.weights, [self._places[expert] for expert in seen.experts]
        index, is_real = self._places_on_device[seen.numbers], weights > 0
        factors = weights.sqrt() * batch_clipping(x, is_real) if self._clips else weights.sqrt()
        scaled = x * factors
        self.moments.index_add_(0, index, torch.cat([is_real, weights, weights.square()], 2).sum(1))
        if self._clips and seen.is_first is not None:
            lengths = torch.linalg.vector_norm(x, dim=2, keepdim=True).clamp_(min=1e-12)
            self.sinks.index_add_(0, index, (((seen.is_first & is_real) / lengths).mT @ x)[:, 0])
        if len(places) == 1:
            self._precision.add_gram(self.grams[places[0]], scaled[0], strip_of(x.shape[2], x.device))
        else:
            self.grams.index_add_(0, index, scaled.mT @ scaled)
        if seen.lacking is None:
            return
        assert self.cross_covariances is not None
        if len(places) == 1:
            self._precision.product(seen.lacking.mul_(factors)[0].T, scaled[0], self.cross_covariances[places[0]])
        else:
            self.cross_covariances.index_add_(0, index, self._precision.product(seen.lacking.mul_(factors).mT, scaled))

    def gather(self, tokens: Iterable[Seen], inputs: ExpertInputs) -> "_Sums":
        """Add up the tokens of all processes. The matrices become weighted means."""
        for seen in tokens:
            self.add(seen)
        total = inputs.streams.sharing.total
        total(self.sinks).div_(inputs.streams.window_count)
        weight = total(self.moments)[:, 1, None, None].clamp(min=1e-30)
        total(self.grams).div_(weight).tril_()
        self.grams += self.grams.tril(-1).mT
        if self.cross_covariances is not None:
            total(self.cross_covariances).div_(weight)
        return self


def _traces(matrices: Tensor) -> Tensor:
    return diagonal_of(matrices).sum(-1)[:, None, None]


@dataclass
class ExpertStatistics:
    """Each tensor has an entry for each expert, and is scaled as a dense stage's would be if all tokens went to it."""

    layers: list[Layer]
    tokens: list[int]  # that went to each
    hessians: Tensor
    cross_covariances: Tensor | None
    added: Tensor  # to the diagonals, by shrinking
    sinks: Tensor  # whose outer products were added
    corrections: Tensor | None = None  # to the weights, for drift

    def __getitem__(self, part: slice) -> "ExpertStatistics":
        return replace(self, **{name: each[part] for name, each in vars(self).items() if each is not None})

    def as_with_more_text(self, times: float) -> Tensor:
        """The Hessians to expect of unseen inputs, had `times` as many tokens been read."""
        expected = self.hessians.baddbmm(self.sinks[:, :, None], self.sinks[:, None], alpha=-1)
        traces = _traces(expected) - self.added.sum(1)[:, None, None]
        diagonal_of(expected).sub_(self.added, alpha=1 - 1 / times)
        return expected.mul_(traces / _traces(expected))


class StackStatistics:
    """Gathers the statistics of a stack's experts, as many at a time as there is room for."""

    def __init__(self, stack: list[Layer], inputs: ExpertInputs, recipe: Recipe) -> None:
        self.stack, self.inputs, self.recipe, self.streams = stack, inputs, recipe, inputs.streams

    def in_batches(self, experts: Sequence[int]) -> list[list[int]]:
        """All processes get the same batches."""
        room = self.streams.memory.solving_room // expert_bytes(self.stack[0], self.recipe)
        most = max(1, -int(self.streams.sharing.largest(torch.tensor(-room))))
        count, batches = len(experts), -(-len(experts) // most)
        return [list(experts[count * batch // batches : count * (batch + 1) // batches]) for batch in range(batches)]

    def _sums(self, experts: Sequence[int]) -> _Sums:
        return _Sums(self.stack[0], experts, self.streams.model.device, self.recipe)

    def _borrowed(self, experts: Sequence[int]) -> Tensor:
        return self._sums(experts).gather(self.inputs.borrowed(self.stack, experts), self.inputs).grams

    @cached_property
    def _of_the_block(self) -> Tensor:
        return self._borrowed([0])

    def _borrow(self, experts: Sequence[int], hessians: Tensor, tokens: list[int], counts: Tensor) -> Tensor:
        """Mix the block's tokens into the Hessians. Returns how many tokens they count as, [experts, 1, 1].

        For a down layer that pays only if its expert is short of text.
        """
        columns, is_shared = self.stack[0].columns, self.inputs.share_an_input(self.stack)
        all_borrow = is_shared and self.recipe.shrinkage
        borrows = [all_borrow or is_short_of_text(count, columns) for count in tokens]
        borrowed = counts.new_tensor(borrows)[:, None, None] * _BORROWED * columns
        if not any(borrows):
            return borrowed
        if is_shared:
            prior = self._of_the_block
        else:
            prior, places = torch.zeros_like(hessians), [place for place, each in enumerate(borrows) if each]
            prior[places] = self._borrowed([experts[place] for place in places])
        own, share = _traces(hessians), borrowed / (counts + borrowed)
        factors = (own / _traces(prior)).where(own > 0, 1).nan_to_num_(0, 0)  # an expert's inputs keep their size
        hessians.mul_(1 - share).addcmul_(prior, share * factors)
        return borrowed

    def of(self, experts: Sequence[int]) -> ExpertStatistics:
        first, layers, sums = self.stack[0], [self.stack[expert] for expert in experts], self._sums(experts)
        if self.inputs.corrects(self.stack):
            sums.cross_covariances = sums.grams.new_zeros(len(experts), first.rows, first.columns)
        sums.gather(self.inputs.own(self.stack, experts), self.inputs)
        hessians, diagonals, tokens = sums.grams, diagonal_of(sums.grams), sums.moments[:, 0].long().tolist()
        if not (are_finite := diagonals.isfinite().all(1)).all():
            name = layers[int(are_finite.int().argmin())].name
            raise TightgridError(f"The activations at {name} hold NaN or infinity, or overflow fp32.")
        counts = (sums.moments[:, 1].square() / sums.moments[:, 2]).nan_to_num_(0)[
            :, None, None
        ]  # if all weighed alike
        with_borrowed = counts + self._borrow(experts, hessians, tokens, counts)
        diagonals += ~diagonals.any(1, keepdim=True)  # nothing is known of these inputs, so all count alike

        scale = 2 * self.streams.mean_length
        hessians *= scale
        if sums.cross_covariances is not None:
            sums.cross_covariances *= scale * counts / with_borrowed
        added = torch.zeros_like(diagonals)
        if self.recipe.shrinkage or self.recipe.clip_tokens:
            is_first = self.inputs.share_an_input(self.stack) and first.columns == self.streams.model.structure.width
            strength = (_DIAGONAL if is_first else _DOWN_DIAGONAL) * first.columns / with_borrowed[:, 0]
            added = strength * (diagonals + MEAN_SHARE * diagonals.mean(1, keepdim=True))
        diagonals += added
        sinks = sums.sinks * (SINK_SHARE * _traces(hessians)[:, 0]).sqrt()
        hessians.baddbmm_(sinks[:, :, None], sinks[:, None])
        return ExpertStatistics(layers, tokens, hessians, sums.cross_covariances, added, sinks)
