"""Error feedback between rows, for when the model's loss couples a layer's outputs (YAQA, Tseng et al. 2025).

The loss is tr(G·Δ·A·Δᵀ), with G the outputs' Fisher matrix, kept as blocks along its diagonal. Rows are solved in a few
waves, each aiming at weights that make up for the earlier waves' errors; within a wave, any engine works as usual.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from tightgrid.solver.gptq import factorize

WAVES = 8
SHRINKAGE = 0.3  # G's diagonal is raised by this fraction, since G comes from few, heavy-tailed samples


def solve_in_waves(weights: Tensor, fisher: Sequence[Tensor], solve: Callable[[Tensor, Tensor], Tensor]) -> None:
    """`weights` is [columns, rows]. `solve(rows, targets)` quantizes those rows and returns their new values."""
    row_rms = weights.square().mean(0).sqrt().clamp(min=1e-12)
    blocks, start = [], 0
    for block in fisher:
        rms = row_rms[start : start + len(block)]
        scaled = block.to(weights) * rms * rms[:, None]  # a row's rounding error is in proportion to its RMS
        scaled /= scaled.diagonal().mean().clamp(min=1e-37)
        scaled.diagonal().mul_(1 + SHRINKAGE)
        factor = factorize(scaled, 1e-3)
        blocks.append((factor.order + start, factor.feedback, weights.new_zeros(len(block), len(weights))))
        start += len(block)
    for wave in range(WAVES):
        spans = [slice(len(order) * wave // WAVES, len(order) * (wave + 1) // WAVES) for order, _, _ in blocks]
        rows = torch.cat([order[span] for (order, _, _), span in zip(blocks, spans, strict=True)])
        if not len(rows):
            continue
        # How far each row's target moves to make up for the rows of earlier waves.
        shifts = [
            torch.linalg.solve_triangular(
                feedback[span, span],
                feedback[span, : span.start] @ errors[: span.start],
                upper=False,
                unitriangular=True,
            )
            for (_, feedback, errors), span in zip(blocks, spans, strict=True)
        ]
        original = weights[:, rows]
        new_errors = (original - solve(rows, original + torch.cat(shifts).T * row_rms[rows])).div_(row_rms[rows]).T
        for (_, _, errors), span, part in zip(blocks, spans, new_errors.split([len(s) for s in shifts]), strict=True):
            errors[span] = part
