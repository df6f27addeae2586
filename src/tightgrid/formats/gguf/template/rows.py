"""Finding a matrix's rows among those of others, by their values."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from tightgrid.model.packed.scheme import PIECE
from tightgrid.solver.rotation import random_signs

_PROBES = 8
_TIE = 1e-5  # of squared relative distances, which is above the rounding of the product that gives them
_PAIRS_AT_ONCE = 2**24


class Origin(NamedTuple):
    """A matrix of the model's, [out, in] if it is a layer's."""

    tensor: str
    member: int | None = None  # of a float stack
    transposed: bool = False


class Run(NamedTuple):
    origin: Origin
    rows: range | Tensor

    def pieces(self, columns: int) -> list[slice | Tensor]:
        """Indices of few enough rows to unpack at once."""
        step = max(1, PIECE // columns)
        parts = (self.rows[start : start + step] for start in range(0, len(self.rows), step))
        return [slice(part.start, part.stop) if isinstance(part, range) else part for part in parts]


@dataclass(frozen=True)
class Candidate:
    origin: Origin
    shape: tuple[int, int]
    pieces: Callable[[], Iterable[Tensor]]  # of its rows
    tolerance: float  # a row's relative error
    is_quantized: bool = False  # then a few rows may be further off


@cache
def _signs(columns: int) -> Tensor:
    return random_signs(columns, 0, "template").float()


def sketch(pieces: Iterable[Tensor], width: int) -> Tensor:
    """[rows, width]. Sums under random signs keep distances, and notice any column that has moved."""

    def folded(rows: Tensor) -> Tensor:
        rows = rows.float().cpu() * _signs(rows.shape[1])
        if rows.shape[1] <= width:
            return rows
        return torch.nn.functional.pad(rows, (0, -rows.shape[1] % width)).unflatten(1, (-1, width)).sum(1)

    return torch.cat([folded(rows) for rows in pieces])


def _squared_distances(rows: Tensor, others: Tensor) -> Tensor:
    return (rows @ others.T).mul_(-2).add_(rows.square().sum(1)[:, None]).add_(others.square().sum(1))


def _energy(rows: Tensor) -> Tensor:
    """What an error is relative to. That of a small row is like its neighbours'."""
    energy = rows.square().sum(1)
    return energy.clamp(min=float(energy.mean()) / 4 + 1e-30)


class Pool:
    """The rows of matrices of one width, each to be taken once. Of equal ones, the first is taken."""

    def __init__(self, candidates: Sequence[Candidate]) -> None:
        self.candidates = candidates
        is_rough = any(each.is_quantized for each in candidates)
        self.width, self._slack = (256, 0.02) if is_rough else (64, 0.0)
        counts = torch.tensor([each.shape[0] for each in candidates])
        self._starts = [0, *counts.cumsum(0).tolist()]
        self._owners = torch.repeat_interleave(counts)
        self._rows = sketch((rows for each in candidates for rows in each.pieces()), self.width)
        self._tolerances = torch.tensor([each.tolerance for each in candidates])
        self.free = torch.ones(len(self._rows), dtype=torch.bool)

    def _span(self, owner: int) -> Tensor:
        return torch.arange(self._starts[owner], self._starts[owner + 1])

    def taken(self) -> dict[Origin, int]:
        """How many rows of each."""
        counts = torch.bincount(self._owners[~self.free], minlength=len(self.candidates)).tolist()
        return {each.origin: count for each, count in zip(self.candidates, counts, strict=True)}

    def take(self, stack: Iterable[Tensor], rounding: float) -> list[Run] | None:
        """`stack` has the sketch of each matrix, whose values had that relative `rounding`. All are taken, or none."""
        before, places = self.free.clone(), list[Tensor]()
        for rows in stack:
            found = None
            if rows.isfinite().all():
                guess = 2 * places[-1] - places[-2] if places[1:] else None  # experts come at even steps
                found = guess if guess is not None and self._fits(rows, guess, rounding) else self._find(rows, rounding)
            if found is None:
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
        return len(found.unique()) == len(rows) and int(self._missed(rows, found, rounding).sum()) <= self._slack * len(
            rows
        )

    def _find(self, rows: Tensor, rounding: float) -> Tensor | None:
        """Gathers the candidates that hold some of the rows, until they hold all."""
        energy = _energy(rows)
        open_rows, left, found = self.free.clone(), torch.arange(len(rows)), None
        while len(left) and open_rows.any():
            probes = left[:: -(-len(left) // _PROBES)]
            distances = _squared_distances(rows[probes], self._rows).div_(energy[probes, None])
            distances.nan_to_num_(torch.inf).masked_fill_(~open_rows, torch.inf)
            if (owner := self._likeliest(distances, rounding)) is None:
                break
            span = self._span(owner)
            if found is None:
                starts = {int(self.free[span].int().argmax()), *(distances[:, span].argmin(1) - probes).tolist()}
                for start in sorted(start for start in starts if 0 <= start <= len(span) - len(rows)):
                    if self._fits(rows, guess := span[start : start + len(rows)], rounding):
                        return guess
            open_rows[span] = False
            chosen = (self.free & ~open_rows).nonzero()[:, 0]
            parts = rows.split(max(1, _PAIRS_AT_ONCE // len(chosen)))
            found = chosen[torch.cat([_squared_distances(part, self._rows[chosen]).argmin(1) for part in parts])]
            left = self._missed(rows, found, rounding).nonzero()[:, 0]
        if found is None or len(left) > self._slack * len(rows):
            return None
        found = self._each_once(rows, found, chosen)
        return found if found is not None and self._fits(rows, found, rounding) else None

    def _likeliest(self, distances: Tensor, rounding: float) -> int | None:
        """The candidate that is nearest to the probes, of those that hold one."""
        least = torch.full((len(distances), len(self.candidates)), torch.inf)
        least.scatter_reduce_(1, self._owners.expand_as(distances), distances, "amin")
        holds = (least <= self._tolerances.clamp(min=rounding).square() + _TIE).any(0)
        costs = least.clamp(max=1).mean(0).masked_fill_(~holds, torch.inf)
        return int((costs <= costs.min() + _TIE).int().argmax()) if holds.any() else None

    def _each_once(self, rows: Tensor, found: Tensor, chosen: Tensor) -> Tensor | None:
        """Rows that are alike, as pruned ones are, all found the same."""
        contested = torch.bincount(found)[found] > 1
        spare = chosen[~torch.isin(chosen, found[~contested])]
        if len(spare) < contested.sum():
            return None
        if contested.any():
            distances = _squared_distances(rows[contested], self._rows[spare])
            found[contested] = spare[linear_sum_assignment(distances.numpy())[1]]
        return found
