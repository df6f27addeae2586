"""RTN: each weight is rounded to its nearest level, with no error feedback."""

import torch
from torch import Tensor

from tightgrid.solver.engines import Engine, Problem


@Engine
def rtn(problem: Problem) -> Tensor:
    for span in problem.spans():
        problem.choose_scales(span, problem.weights[span])
    return problem.grid.codes(problem.weights.T, problem.scales[problem.groups].T).T.to(torch.int8)
