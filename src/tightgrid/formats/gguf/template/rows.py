"""Finding a matrix's rows among those of others, by their values."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from tightgrid.formats.gguf.template.orders import regular_order
from tightgrid.formats.placement import Origin, Run
from tightgrid.solver.rotation import random_signs

_PROBES = 8
_TIE = 1e-10  # of squared relative distances
_PAIRS_AT_ONCE = 2**24


@dataclass(frozen=True)
class Candidate:
    """One of the model's matrices, among whose rows those of the template are looked for."""

    origin: Origin
    shape: tuple[int, int]
    pieces: Callable[[], Iterable[Tensor]]  # gives its rows, a few at a time
    tolerance: float  # the relative error at which a row still counts as found
    is_quantized: bool = False  # then a few rows may be further off


@cache
def _signs(columns: int) -> Tensor:
    return random_signs(columns, 0, "template").float()


def sketch(pieces: Iterable[Tensor], width: int) -> Tensor:
    """Fold each row to `width` sums under random signs. Those keep distances, and notice a column that has moved."""

    def folded(rows: Tensor) -> Tensor:
        rows = rows.float().cpu() * _signs(rows.shape[1])
        if rows.shape[1] <= width:
            return rows
        return torch.nn.functional.pad(rows, (0, -rows.shape[1] % width)).unflatten(1, (-1, width)).sum(1)

    return torch.cat([folded(rows) for rows in pieces])


def _squared_distances(rows: Tensor, others: Tensor) -> Tensor:
    return (rows @ others.T).mul_(-2).add_(rows.square().sum(1)[:, None]).add_(others.square().sum(1))


def _energy(rows: Tensor) -> Tensor:
    """Each row's squared norm, which errors are relative to. A small row gets a floor, as its error is no smaller."""
    energy = rows.square().sum(1)
    return energy.clamp(min=float(energy.mean()) / 4 + 1e-30)


class Pool:
    """The rows of the candidates of one width. Each can be taken once, and among equal rows the first is taken."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        self.candidates = candidates
        is_quantized = any(each.is_quantized for each in candidates)
        self.width, self._slack = (256, 0.02) if is_quantized else (64, 0.0)
        counts = torch.tensor([each.shape[0] for each in candidates])
        self._starts = [0, *counts.cumsum(0).tolist()]
        self._owners = torch.repeat_interleave(counts)
        self._rows = sketch((rows for each in candidates for rows in each.pieces()), self.width)
        self._tolerances = torch.tensor([each.tolerance for each in candidates])
        self.free = torch.ones(len(self._rows), dtype=torch.bool)

    def _span(self, owner: int) -> Tensor:
        return torch.arange(self._starts[owner], self._starts[owner + 1])

    def take(
        self, stack: Iterable[Tensor], rounding: float, named: Collection[str] = (), may_move: bool = True
    ) -> list[Run] | None:
        """Find and take the rows of a stack of sketched matrices, or none of them if any is missing.

        The template's values have the relative error `rounding`. Among equal tensors, one that is `named` is
        preferred. If the rows `may_move`, they may be in any order that `regular_order` accepts.
        """
        before, places = self.free.clone(), list[Tensor]()
        for rows in stack:
            found, is_expert = None, len(rows) > 1  # experts come at even steps, and stacked vectors in any order
            if is_expert and places[1:]:
                found = guess if self._fits(rows, guess := 2 * places[-1] - places[-2], rounding) else None
            elif rows.isfinite().all():
                found = self._find(rows, rounding, named, may_move)
            if found is None or is_expert and places and found[0] < places[-1][0]:
                self.free = before
                return None
            self.free[found] = False
            places.append(found)
        return [run for found in places for run in self._runs(found)]

    def _runs(self, found: Tensor) -> list[Run]:
        owners, counts = self._owners[found].unique_consecutive(return_counts=True)
        runs = []
        for owner, part in zip(owners.tolist(), found.split(counts.tolist()), strict=True):
            first = int((part := part - self._starts[owner])[0])
            in_order = bool((part.diff() == 1).all())
            runs.append(Run(self.candidates[owner].origin, range(first, first + len(part)) if in_order else part))
        return runs

    def _missed(self, rows: Tensor, found: Tensor, rounding: float) -> Tensor:
        tolerances = self._tolerances[self._owners[found]].clamp(min=rounding)
        return ~((rows - self._rows[found]).square().sum(1) <= tolerances.square() * _energy(rows))

    def _fits(self, rows: Tensor, found: Tensor, rounding: float) -> bool:
        if found.min() < 0 or found.max() >= len(self.free) or not self.free[found].all():
            return False
        missed = int(self._missed(rows, found, rounding).sum())
        return len(found.unique()) == len(rows) and missed <= self._slack * len(rows)

    def _find(self, rows: Tensor, rounding: float, named: Collection[str], may_move: bool) -> Tensor | None:
        """The index of each row in the pool. Candidates that hold some of the rows are added until they hold all."""
        energy = _energy(rows)
        open_rows, left, found = self.free.clone(), torch.arange(len(rows)), None
        while len(left) and open_rows.any():
            probes = left[:: -(-len(left) // _PROBES)]
            distances = torch.cdist(rows[probes], self._rows, compute_mode="donot_use_mm_for_euclid_dist")
            distances.square_().div_(energy[probes, None])
            distances.nan_to_num_(torch.inf).masked_fill_(~open_rows, torch.inf)
            if (owner := self._likeliest(distances, rounding, named)) is None:
                break
            span = self._span(owner)
            if found is None:
                starts = {int(self.free[span].int().argmax()), *(distances[:, span].argmin(1) - probes).tolist()}
                for start in sorted(start for start in starts if 0 <= start <= len(span) - len(rows)):
                    if self._fits(rows, guess := span[start : start + len(rows)], rounding):
                        return guess
            open_rows[span] = False
            if not may_move:
                continue
            chosen = (self.free & ~open_rows).nonzero()[:, 0]
            parts = rows.split(max(1, _PAIRS_AT_ONCE // len(chosen)))
            found = chosen[torch.cat([_squared_distances(part, self._rows[chosen]).argmin(1) for part in parts])]
            left = self._missed(rows, found, rounding).nonzero()[:, 0]
        if found is None or len(left) > self._slack * len(rows):
            return None
        # Among equal rows, such as pruned ones, any may have been found. The order of the other rows decides.
        _, kinds, counts = self._rows[chosen].sum(1).unique(return_inverse=True, return_counts=True)
        unsure = torch.isin(found, chosen[counts[kinds] > 1]) | (torch.bincount(found)[found] > 1)
        found = self._regular(found, unsure.index_fill_(0, left, True))
        return found if found is not None and self._fits(rows, found, rounding) else None

    def _likeliest(self, distances: Tensor, rounding: float, named: Collection[str]) -> int | None:
        """Among the candidates that hold one of the probe rows, the one that is nearest to all of them."""
        least = torch.full((len(distances), len(self.candidates)), torch.inf)
        least.scatter_reduce_(1, self._owners.expand_as(distances), distances, "amin")
        holds = (least <= self._tolerances.clamp(min=rounding).square() + _TIE).any(0)
        costs = least.clamp(max=1).mean(0).masked_fill_(~holds, torch.inf)
        nearest = (costs <= costs.min() + _TIE).nonzero()[:, 0].tolist() if holds.any() else []
        return min(nearest, key=lambda owner: self.candidates[owner].origin.tensor not in named, default=None)

    def _regular(self, found: Tensor, unsure: Tensor) -> Tensor | None:
        """Fill in the `unsure` rows, if within each candidate the others lie in an order that a converter makes."""
        sure = (~unsure).nonzero()[:, 0]
        owners, counts = self._owners[found[sure]].unique_consecutive(return_counts=True)
        if not len(owners) or len(owners) > len(owners.unique()):
            return None
        order, parts, start = found.double().masked_fill_(unsure, torch.nan).numpy(), [], 0
        for owner, following in zip(owners.tolist(), [*sure[counts.cumsum(0)[:-1]].tolist(), None], strict=True):
            end = len(order) if following is None else min(following, start + int(self.free[self._span(owner)].sum()))
            if end == start or (part := regular_order(order[start:end])) is None:
                return None
            parts.append(torch.from_numpy(part).long())
            start = end
        return torch.cat(parts)
