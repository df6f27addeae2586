"""Shrinking a Gram matrix that was summed over few tokens.

A small sample's lowest eigenvalues are too low, and error feedback pushes its error into just those directions. So the
matrix is shrunk towards its diagonal, by the amount that does best on tokens that are held out of it.
"""

import math
from functools import cache

import torch
from torch import Tensor

from tightgrid.solver.hessian import submatrix

HELD_OUT_TOKENS = 512  # at most so many of a sample's last tokens are held out
_MIN_HELD_OUT = 4
_BASE, _MIN_POWER, _MAX_POWER = 4.0, -4, 2  # the strengths that are tried are these powers of the base
_SAFETY_FACTOR = 2.0  # held-out tokens are more like the sample than the model's real input will be
_DAMPING = 0.01  # the sweep's usual damping, as a fraction of the mean diagonal
_WIDEST_KEPT = 4096  # a wider matrix is computed anew for each strength, so that only one copy of it is held


class LastRows:
    """Keeps the last HELD_OUT_TOKENS of all the rows that are added."""

    def __init__(self, width: int, device: torch.device) -> None:
        self.rows = torch.zeros(0, width, device=device)

    def add(self, rows: Tensor) -> None:
        self.rows = torch.cat(
            [self.rows[max(0, len(self.rows) + len(rows) - HELD_OUT_TOKENS) :], rows[-HELD_OUT_TOKENS:]]
        )

    def padded(self, wanted: bool) -> Tensor:
        """The rows as [HELD_OUT_TOKENS, width], padded with zeros at the start.

        Unless `wanted` all are zeros, so that a sum over processes gives the rows of the one that wants them.
        """
        rows = self.rows if wanted else self.rows[:0]
        return torch.nn.functional.pad(rows, (0, 0, HELD_OUT_TOKENS - len(rows), 0))


def held_out_rows(last: Tensor, tokens: int) -> Tensor:
    """The last rows of a sample of `tokens` tokens, up to a third of the sample."""
    return last[len(last) - min(len(last), tokens // 3) :]


def _addition(diagonal: Tensor, flat: float) -> Tensor:
    return diagonal + flat * diagonal.mean()


def shrinkage(gram: Tensor, held_out: Tensor, tokens: int, flat: float) -> Tensor:
    """What to add to the diagonal of `gram`, a sum over `tokens` tokens that include `held_out` [n, width].

    The result is a multiple of the diagonal plus `flat` times its mean. A sweep's rounding errors are uncorrelated, so
    its loss on a token is the residual of each input after regression on the inputs that are swept later.
    """
    addition = _addition(gram.diagonal(), flat)
    if int(held_out.any(1).sum()) < _MIN_HELD_OUT:
        return addition * _BASE**_MAX_POWER
    order = gram.diagonal().argsort(stable=True)  # the reverse of the sweep's order
    held_out = held_out[:, order]

    def without_held_out(out: Tensor | None = None) -> Tensor:
        return submatrix(gram, order, out).addmm_(held_out.T, held_out, alpha=-1)

    shrunk = without_held_out()
    diagonal, kept = shrunk.diagonal().clamp(min=0), shrunk.clone() if len(gram) <= _WIDEST_KEPT else None
    failed = torch.empty((), dtype=torch.int32, device=gram.device)

    @cache
    def loss(power: int) -> float:
        fitted = without_held_out(shrunk) if kept is None else shrunk.copy_(kept)
        fitted.diagonal().copy_(diagonal + _BASE**power * _addition(diagonal, flat) + _DAMPING * diagonal.mean())
        factor, _ = torch.linalg.cholesky_ex(shrunk.T, out=(shrunk.T, failed))  # in place: it may take gigabytes
        residuals = torch.linalg.solve_triangular(factor, held_out[::2].T, upper=False).mul_(factor.diagonal()[:, None])
        total = float(residuals.square_().sum())
        return total if not failed and math.isfinite(total) else math.inf

    power = min(max(round(math.log(len(gram) / tokens, _BASE)), _MIN_POWER + 1), _MAX_POWER - 1)
    for step in (1, -1):
        while _MIN_POWER <= power + step <= _MAX_POWER and loss(power + step) < loss(power):
            power += step
    between = _vertex(loss(power - 1), loss(power), loss(power + 1)) if _MIN_POWER < power < _MAX_POWER else 0
    # The power is rounded to quarters, so that floating-point noise does not change the result.
    return addition * _SAFETY_FACTOR * _BASE ** (power + round(4 * between) / 4)


def _vertex(before: float, least: float, after: float) -> float:
    """Where the parabola through three evenly spaced values is lowest, in steps from the middle one."""
    bend = before - 2 * least + after
    return (before - after) / (2 * bend) if 0 < bend < math.inf else 0
