"""Finding which of a row's many rounding errors e has the least eHeᵀ + e·linear, without computing all in full."""

import torch
from torch import Tensor

_STRIP = 96  # columns in the factor's first strip; each later strip is as wide as all before it
_RIDGE = 0.01  # λ, as a fraction of the mean diagonal


class Quadratic:
    """With H + λI = LLᵀ, a loss is a sum of squares over strips of L's columns, so it only grows from strip to strip.

    A candidate is dropped once its partial sum exceeds another's whole loss. The first strips of a real Hessian hold
    most of the loss, so few candidates outlast them, and the choice is still exact.
    """

    def __init__(self, hessian: Tensor) -> None:
        self.hessian, width = hessian, len(hessian)
        self.edges = [0, *(_STRIP << step for step in range(width.bit_length()) if _STRIP << step < width / 1.5), width]
        if len(self.edges) > 2:
            self.ridge = _RIDGE * hessian.diagonal().mean()
            damped = hessian.clone()
            damped.diagonal().add_(self.ridge)
            self.factor, failed = torch.linalg.cholesky_ex(damped)
            if failed:  # the Hessian is zero or indefinite, so every loss is computed in full
                self.edges = [0, width]

    def _losses(self, errors: Tensor, linear: Tensor) -> Tensor:
        return (errors @ self.hessian).add_(linear).mul_(errors).sum(-1)

    def least(self, errors: Tensor, linear: Tensor) -> Tensor:
        """The index of each row's best of `errors` [rows, candidates, columns]. A tie goes to the first."""
        if len(self.edges) == 2:
            return self._losses(errors, linear[:, None]).argmin(1)
        sums = (errors @ linear[:, :, None])[..., 0] - self.ridge * torch.linalg.vector_norm(errors, dim=2).square_()
        rows, bound = torch.arange(len(errors), device=errors.device), sums.new_full((len(errors),), torch.inf)
        running, remaining = torch.arange(sums.numel(), device=errors.device), errors.flatten(0, 1)
        for start, stop in zip(self.edges, self.edges[1:], strict=False):
            sums.view(-1).index_add_(0, running, (remaining @ self.factor[start:, start:stop]).square_().sum(1))
            if stop < self.edges[-1]:
                leaders = sums.argmin(1)
                if start in (0, 2 * _STRIP):  # later leaders seldom lower the bound, and each costs a pass over H
                    bound = bound.minimum(self._losses(errors[rows, leaders], linear))
                is_out = sums > bound[:, None] + 1e-3 * bound[:, None].abs()  # the margin allows for rounding
                is_out[rows, leaders] = False
                kept = ~sums.masked_fill_(is_out, torch.inf).view(-1)[running].isinf()
                running, remaining = running[kept], remaining[:, stop - start :][kept]
        return sums.argmin(1)
