"""Which of a row's many rounding errors e has the least eHeᵀ + e·pull, without working all of them out."""

import torch
from torch import Tensor

_STRIP = 96  # the first of a factor's strips; each later one is as wide as all before it
_LIFT = 0.01  # λ, over the mean diagonal


class Quadratic:
    """With H + λI = LLᵀ, each strip of L adds squares to a loss, so one that has passed a known loss is dropped.

    A real Hessian's first strips hold most of it, and few errors outlast them. The choice is still exact.
    """

    def __init__(self, hessian: Tensor) -> None:
        self.hessian, width = hessian, len(hessian)
        self.edges = [0, *(_STRIP << step for step in range(width.bit_length()) if _STRIP << step < width / 1.5), width]
        if len(self.edges) > 2:
            self.lift = _LIFT * hessian.diagonal().mean()
            lifted = hessian.clone()
            lifted.diagonal().add_(self.lift)
            self.factor, failed = torch.linalg.cholesky_ex(lifted)
            if failed:  # it is zero or indefinite, so every loss is worked out
                self.edges = [0, width]

    def _losses(self, errors: Tensor, pull: Tensor) -> Tensor:
        return (errors @ self.hessian).add_(pull).mul_(errors).sum(-1)

    def least(self, errors: Tensor, pull: Tensor) -> Tensor:
        """[rows], for errors [rows, candidates, columns] and a pull [rows, columns]. The first, in a tie."""
        if len(self.edges) == 2:
            return self._losses(errors, pull[:, None]).argmin(1)
        sums = (errors @ pull[:, :, None])[..., 0] - self.lift * torch.linalg.vector_norm(errors, dim=2).square_()
        rows, bound = torch.arange(len(errors), device=errors.device), sums.new_full((len(errors),), torch.inf)
        running, left = torch.arange(sums.numel(), device=errors.device), errors.flatten(0, 1)
        for start, stop in zip(self.edges, self.edges[1:], strict=False):
            sums.view(-1).index_add_(0, running, (left @ self.factor[start:, start:stop]).square_().sum(1))
            if stop < self.edges[-1]:
                leaders = sums.argmin(1)
                if start in (0, 2 * _STRIP):  # later leaders seldom lower it, and each costs a reading of H
                    bound = bound.minimum(self._losses(errors[rows, leaders], pull))
                is_out = sums > bound[:, None] + 1e-3 * bound[:, None].abs()  # the two are rounded differently
                is_out[rows, leaders] = False
                kept = ~sums.masked_fill_(is_out, torch.inf).view(-1)[running].isinf()
                running, left = running[kept], left[:, stop - start :][kept]
        return sums.argmin(1)
