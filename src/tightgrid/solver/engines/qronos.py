"""Qronos (Zhang et al. 2025): GPTQ on the weights that best make up for the drift in the inputs."""

from torch import Tensor

from tightgrid.solver.engines import Engine, Problem
from tightgrid.solver.gptq import sweep_groups


def _qronos(problem: Problem) -> Tensor:
    factor, weights = problem.factor, problem.weights
    cross_covariance = weights.T @ factor.drift()
    # The first column is rounded with the others held at their float values, and undamped.
    first = (weights[0] + cross_covariance[:, 0] / factor.hessian(slice(1))[0]).masked_fill(factor.dead[0], 0)
    return sweep_groups(problem, problem.live(weights + factor.solve(cross_covariance).T), first)


qronos = Engine(_qronos, paired=True, reset=True)
