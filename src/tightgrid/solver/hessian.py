"""Summing a layer's Hessian, ordering its columns, and holding the factorization that engines and rules read."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tightgrid.kernels.batches import take_columns, take_rows
from tightgrid.kernels.precision import FP32, Precision

STRIP = 1024  # rows that are moved at a time, so that rearranging a wide Hessian needs no further copy of it


def strip_of(width: int, device: torch.device) -> int:
    """How many rows of a Gram matrix are multiplied at a time. A GPU is filled only by large products."""
    if device.type != "cpu":
        return 1024
    return 128 if width <= 2048 else 512


class Gram:
    """Sums xᵀx over batches. Only strips of the lower triangle are multiplied, which nearly halves the work."""

    def __init__(self, width: int, device: torch.device, precision: Precision = FP32) -> None:
        self.precision = precision
        self.lower = torch.zeros(width, width, device=device)
        self.tokens = 0
        self._strip = strip_of(width, device)

    def add(self, x: Tensor) -> None:
        """x: [tokens, width]."""
        self.tokens += len(x)
        self.precision.add_gram(self.lower, x.float(), self._strip)

    def matrix(self) -> Tensor:
        """The whole symmetric sum, completed in place."""
        for start in range(0, len(self.lower), self._strip):
            stop = start + self._strip
            self.lower[:start, start:stop] = self.lower[start:stop, :start].T
            square = self.lower[start:stop, start:stop].tril_()
            square += square.tril(-1).T
        return self.lower


def sweep_order(importance: Tensor, keep_together: Iterable[int] = (), vector: int = 1) -> Tensor:
    """The columns by falling `importance` [..., columns], which is GPTQ's activation order.

    For each length in `keep_together`, groups of that many columns stay together, and go where their most important
    column would. Runs of `vector` columns also keep their inner order.
    """
    importance = importance.unflatten(-1, (-1, vector)).amax(-1).repeat_interleave(vector, -1)
    order, width = importance.argsort(descending=True, stable=True), importance.shape[-1]
    for length in sorted(keep_together):
        # The steps are floats, which hold them exactly, since MPS cannot scatter the least of integers.
        run, steps = order // length, torch.arange(width, dtype=torch.float32, device=order.device).expand_as(order)
        lead = steps.new_full(order.shape, width).scatter_reduce_(-1, run, steps, "amin")
        lead[..., width // length :] = width  # a short last group goes last, so that the others stay aligned
        order = order.gather(-1, lead.gather(-1, run).argsort(stable=True))
    return order


@dataclass
class Factor:
    """The damped Hessian A = H + λI = VVᵀ, with V upper triangular and the columns in sweep order.

    In a batch each tensor has a leading axis. The methods that give H, D, A or U are for one `member`.
    """

    order: Tensor  # [d], the original column at each step
    dead: Tensor  # bool [d], columns that no input reaches
    feedback: Tensor  # [d, d], unit lower triangular: feedback[j, i] = V[i, j] / V[j, j]
    column_cost: Tensor  # [d], V[j, j]² = 1 / U[j, j]², what a unit of squared rounding error costs at step j
    dampings: list[float]  # each member's λ, as a fraction of its mean diagonal
    original_hessian: Tensor
    original_drift: Tensor | None  # D = (X - X̃)X̃ᵀ

    @property
    def damping(self) -> float:
        """λ, or a batch's highest."""
        return max(self.dampings)

    def member(self, index: int) -> "Factor":
        order, dead, feedback, cost = (each[index] for each in (self.order, self.dead, self.feedback, self.column_cost))
        drift = None if self.original_drift is None else self.original_drift[index]
        return Factor(order, dead, feedback, cost, [self.dampings[index]], self.original_hessian[index], drift)

    def hessian(self, columns: Tensor | slice = slice(None)) -> Tensor:
        """The undamped H among these steps' columns."""
        return submatrix(self.original_hessian, self.order[columns])

    def drift(self, columns: Tensor | slice = slice(None)) -> Tensor:
        if self.original_drift is None:
            return torch.zeros_like(self.hessian(columns))
        return submatrix(self.original_drift, self.order[columns])

    @cached_property
    def steps(self) -> Tensor:
        """The step at which each original column is swept."""
        return self.order.argsort()

    @cached_property
    def has_dead(self) -> bool:
        return bool(self.dead.any())

    @cached_property
    def added_diagonal(self) -> Tensor:
        """The diagonal of A - H, in sweep order. A dead column's own entry counts as 1."""
        diagonal = self.original_hessian.diagonal()[self.order].masked_fill_(self.dead, 1)
        return self.damping * diagonal.mean() + self.dead

    @cached_property
    def damped(self) -> Tensor:
        """A, in sweep order."""
        damped = self.hessian()
        damped.diagonal().add_(self.added_diagonal)
        return damped

    @cached_property
    def inverse_factor(self) -> Tensor:
        """U, with A⁻¹ = UᵀU."""
        identity = torch.eye(len(self.order), dtype=self.feedback.dtype, device=self.feedback.device)
        unit = torch.linalg.solve_triangular(self.feedback.T, identity, upper=True, unitriangular=True)
        return unit * self.column_cost.rsqrt()[:, None]

    def solve(self, rows: Tensor) -> Tensor:
        """rows·A⁻¹."""
        half = torch.linalg.solve_triangular(self.feedback, rows, upper=False, left=False, unitriangular=True)
        half /= self.column_cost[..., None, :]
        return torch.linalg.solve_triangular(self.feedback.mT, half, upper=True, left=False, unitriangular=True)


def submatrix(matrix: Tensor, index: Tensor, out: Tensor | None = None) -> Tensor:
    """The rows and columns of `matrix` [..., d, d] at `index`."""
    count = index.shape[-1]
    out = matrix.new_empty(*matrix.shape[:-2], count, count) if out is None else out
    for rows, strip in zip(index.split(STRIP, -1), out.split(STRIP, -2), strict=True):
        take_columns(take_rows(matrix, rows), index, strip)
    return out


def reverse_in_place(matrix: Tensor) -> Tensor:
    """Reverse the order of the rows and of the columns."""
    width, half = matrix.shape[-1], -(-matrix.shape[-1] // 2)
    for start in range(0, half, STRIP // 2):
        stop = min(start + STRIP // 2, half)
        top, bottom = matrix[..., start:stop, :], matrix[..., width - stop : width - start, :]
        top[:], bottom[:] = bottom.flip(-2, -1), top.flip(-2, -1)
    return matrix
