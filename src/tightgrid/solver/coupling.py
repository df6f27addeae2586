"""Error feedback between rows, for when the model's loss couples a layer's outputs (YAQA, Tseng et al. 2025).

The loss is tr(G·Δ·A·Δᵀ), with G the outputs' Fisher matrix, kept as blocks along its diagonal. Rows are solved in a few
waves, each aiming at weights that make up for the earlier waves' errors; within a wave, any engine works as usual.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.kernels.batches import diagonal_of, take_columns
from tightgrid.solver.gptq import factorize
from tightgrid.solver.hessian import Factor

WAVES = 8
SHRINKAGE = 0.3  # G's diagonal is raised by this fraction, since G comes from few, heavy-tailed samples
_DAMPING = 1e-3


class _Block(NamedTuple):
    """The rows of one of G's blocks, in the order in which they are solved."""

    rows: Tensor  # [..., n]
    feedback: Tensor  # [..., n, n]
    errors: Tensor  # [..., n, columns], in units of each row's RMS, for the rows that are solved

    def span(self, wave: int) -> slice:
        size = self.rows.shape[-1]
        return slice(size * wave // WAVES, size * (wave + 1) // WAVES)

    def shifts(self, span: slice) -> Tensor:
        """How far these rows' targets move to make up for the rows of earlier waves."""
        carried = self.feedback[..., span, : span.start] @ self.errors[..., : span.start, :]
        return torch.linalg.solve_triangular(self.feedback[..., span, span], carried, upper=False, unitriangular=True)


def _factorized(square: Tensor) -> tuple[Factor, Tensor]:
    """The factor of a block of G, once it is scaled and shrunk, and its diagonal then."""
    scaled = square / diagonal_of(square).mean(-1).clamp(min=1e-37)[..., None, None]
    diagonal = diagonal_of(scaled).mul_(1 + SHRINKAGE)
    return factorize(scaled, _DAMPING), diagonal


def remaining_shares(square: Tensor) -> Tensor:
    """For each row of a block of G, the share of its error's cost that the later rows cannot make up for."""
    factor, diagonal = _factorized(square)
    return (factor.column_cost[factor.steps] / (diagonal + _DAMPING * diagonal.mean())).clamp_(max=1)


def solve_in_waves(weights: Tensor, fisher: Sequence[Tensor], solve: Callable[[Tensor, Tensor], Tensor]) -> None:
    """`weights` is [..., columns, rows]. `solve(rows, targets)` quantizes those rows and returns their new values.

    The members of a batch may share a block of `fisher`, but each takes its rows in an order of its own.
    """
    row_rms = weights.square().mean(-2).sqrt().clamp(min=1e-12)
    blocks, start = [], 0
    for square in fisher:
        size = square.shape[-1]
        rms = row_rms[..., start : start + size]
        # A row's error is in proportion to its RMS.
        factor, _ = _factorized(square.to(weights) * rms[..., None, :] * rms[..., None])
        errors = weights.new_empty(*rms.shape, weights.shape[-2])
        blocks.append(_Block(factor.order + start, factor.feedback, errors))
        start += size
    for wave in range(WAVES):
        parts = [(block, span) for block in blocks if (span := block.span(wave)).stop > span.start]
        if not parts:
            continue
        rows = torch.cat([block.rows[..., span] for block, span in parts], -1)
        original, rms = take_columns(weights, rows), row_rms.gather(-1, rows)[..., None, :]
        targets = original + torch.cat([block.shifts(span) for block, span in parts], -2).mT * rms
        errors = (original - solve(rows, targets)).div_(rms).mT
        sizes = [span.stop - span.start for _, span in parts]
        for (block, span), own in zip(parts, errors.split(sizes, -2), strict=True):
            block.errors[..., span, :] = own
