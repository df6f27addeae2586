"""GPTAQ (Li et al. 2025) and ResComp (Li et al. 2026), as their reference code computes them.

After column j is rounded from z to q, every later column k gets

    -(z - q)·F[j, k] + drift_rate·y·T[j, k] + residual_rate·(w - y)·(T - F)[j, k]

where F is GPTQ's update, T regresses input j's drift on the inputs still free, and y is z inside j's block. Beyond
the block y is q, or z clipped to the grid's range in ResComp's `allw` mode. So the block width is part of the method.
"""

import torch
from torch import Tensor

from tightgrid.kernels.sweep import round_columns
from tightgrid.solver.engines import Engine, Problem
from tightgrid.solver.gptq import BLOCK

RATE = 0.25


def paired_sweep(problem: Problem, drift_rate: float, residual_rate: float, allw: bool, block: int = BLOCK) -> Tensor:
    """GPTAQ, or with a `residual_rate` ResComp: an engine of Figure 6 and Table 8."""
    inverse, grid = problem.factor.inverse_factor, problem.grid
    # Transposed like the weights: entry [k, j] acts on column k.
    update = (inverse / inverse.diagonal()[:, None]).triu(1).T
    regression = ((problem.factor.drift() @ inverse.T).triu(1) @ inverse).T
    residual = residual_rate * (regression - update)
    carry = drift_rate * regression - residual
    weights = problem.live(problem.weights)
    current, codes = weights.clone(), torch.empty_like(weights, dtype=torch.int8)
    block = min(block, problem.group_size)
    for span in problem.spans():
        problem.choose_scales(span, current[span])
        for start in range(span.start, span.stop, block):
            here = slice(start, min(start + block, span.stop))
            later = slice(here.stop, None)
            # Inside the block the recursion is linear in z. Solved for z, it is a sweep like GPTQ's.
            system, anchor = update[here, here] - carry[here, here], current[here].clone()
            known = anchor + residual[here, here] @ weights[here] + update[here, here] @ anchor
            values, feedback = (
                torch.linalg.solve_triangular(system, side, upper=False, unitriangular=True).contiguous()
                for side in (known, -update[here, here])
            )
            groups, cost = problem.groups[here], problem.factor.column_cost[here]
            round_columns(values, anchor, feedback, problem.scales, groups, grid, codes[here], cost)
            scales = problem.scales[groups]
            rounded = grid.values(codes[here], scales)
            passed = (values / scales).clamp(grid.low, grid.high) * scales if allw else rounded
            current[later].addmm_(update[later, here], rounded - values).addmm_(carry[later, here], passed)
            if residual_rate:
                current[later].addmm_(residual[later, here], weights[here])
    return codes


def _gptaq(problem: Problem) -> Tensor:
    return paired_sweep(problem, RATE, 0, allw=False)


def _rescomp(problem: Problem) -> Tensor:
    return paired_sweep(problem, RATE, RATE, allw=problem.grid.bits > 2)  # `allw` diverges at 2 bits


gptaq = Engine(_gptaq, paired=True)
rescomp = Engine(_rescomp, paired=True)
