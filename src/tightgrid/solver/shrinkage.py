"""Second moments that know how little they have seen.

A sample's smallest eigenvalues are too small, and error feedback hides its error just there. So a Gram matrix of few
tokens is shrunk towards its diagonal, by as much as serves some of its tokens best when they are left out of it.
"""

import math
from functools import cache

import torch
from torch import Tensor

HELD_OUT_TOKENS = 512  # the last tokens of a sample, which are left out to judge it
_FEWEST = 4
_STEP, _LEAST, _MOST = 4.0, -4, 2  # the strengths tried are these powers
_CAUTION = 2.0  # the judges are more like the sample than the model's real input will be
_FLOOR = 0.01  # of the mean diagonal, as the sweep's usual damping


class LastRows:
    """The last rows of a stream of them."""

    def __init__(self, width: int, device: torch.device) -> None:
        self.rows = torch.zeros(0, width, device=device)

    def add(self, rows: Tensor) -> None:
        self.rows = torch.cat(
            [self.rows[max(0, len(self.rows) + len(rows) - HELD_OUT_TOKENS) :], rows[-HELD_OUT_TOKENS:]]
        )

    def padded(self, wanted: bool) -> Tensor:
        """[HELD_OUT_TOKENS, width], padded with zeros at the start. All zeros unless `wanted`."""
        rows = self.rows if wanted else self.rows[:0]
        return torch.nn.functional.pad(rows, (0, 0, HELD_OUT_TOKENS - len(rows), 0))


def held_out_rows(last: Tensor, tokens: int) -> Tensor:
    """Of a sample's last rows, as many as it can spare."""
    return last[len(last) - min(len(last), tokens // 3) :]


def _addition(diagonal: Tensor, flat: float) -> Tensor:
    return diagonal + flat * diagonal.mean()


def shrinkage(gram: Tensor, judges: Tensor, tokens: int, flat: float) -> Tensor:
    """What to add to the diagonal of `gram`, a sum over `tokens` tokens of which `judges` [n, width] are some.

    It is a multiple of the diagonal plus `flat` times its mean. A sweep's rounding errors are white, so its loss on a
    token is what is left of each input once it is regressed on the inputs that are swept later.
    """
    addition = _addition(gram.diagonal(), flat)
    if int(judges.any(1).sum()) < _FEWEST:
        return addition * _STEP**_MOST
    order = gram.diagonal().argsort(stable=True)  # the sweep's, backwards
    judges = judges[:, order]
    fitted = gram.index_select(0, order).index_select(1, order).addmm_(judges.T, judges, alpha=-1)
    diagonal, shrunk = fitted.diagonal().clamp(min=0), torch.empty_like(fitted)
    failed = torch.empty((), dtype=torch.int32, device=gram.device)

    @cache
    def loss(power: int) -> float:
        shrunk.copy_(fitted).diagonal().copy_(
            diagonal + _STEP**power * _addition(diagonal, flat) + _FLOOR * diagonal.mean()
        )
        factor, _ = torch.linalg.cholesky_ex(shrunk.T, out=(shrunk.T, failed))  # in place: it may take gigabytes
        left = torch.linalg.solve_triangular(factor, judges[::2].T, upper=False).mul_(factor.diagonal()[:, None])
        return math.inf if failed or not (total := float(left.square_().sum())) < math.inf else total

    power = min(max(round(math.log(len(gram) / tokens, _STEP)), _LEAST + 1), _MOST - 1)
    for step in (1, -1):
        while _LEAST <= power + step <= _MOST and loss(power + step) < loss(power):
            power += step
    between = _vertex(loss(power - 1), loss(power), loss(power + 1)) if _LEAST < power < _MOST else 0
    return addition * _CAUTION * _STEP ** (power + round(4 * between) / 4)  # in steps, which no rounding moves


def _vertex(before: float, least: float, after: float) -> float:
    """Of the parabola through three evenly spaced values, from the middle one."""
    bend = before - 2 * least + after
    return (before - after) / (2 * bend) if 0 < bend < math.inf else 0
