"""GPTQ (Frantar et al. 2022): each column's rounding error is made up for by the columns still free."""

import torch
from torch import Tensor

from tightgrid.solver.engines import Engine, Problem
from tightgrid.solver.sweep import sweep


def sweep_groups(problem: Problem, weights: Tensor, first: Tensor | None = None) -> Tensor:
    """Given the compensation for all earlier columns, a span is a GPTQ problem of its own."""
    feedback, cost = problem.factor.feedback, problem.factor.column_cost
    codes, errors = torch.empty_like(weights, dtype=torch.int8), torch.empty_like(weights)
    for span in problem.spans():
        entry, inside = weights[span], feedback[span, span]
        if span.start:
            carried = feedback[span, : span.start] @ errors[: span.start]
            entry = entry + torch.linalg.solve_triangular(inside, carried, upper=False, unitriangular=True)
        problem.choose_scales(span, entry)
        centred = entry if problem.offsets is None else entry - problem.offsets[problem.groups[span]]
        swept = sweep(centred, inside, cost[span], problem.scales, problem.grid, problem.groups[span], first)
        codes[span], first = swept.codes, None
        if span.stop < len(weights):
            errors[span] = weights[span] - entry + swept.errors
    return codes


def _gptq(problem: Problem) -> Tensor:
    return sweep_groups(problem, problem.live(problem.weights))


gptq = Engine(_gptq, takes_offsets=True)
