"""How much each token counts in a second moment, so that a few extreme ones do not decide it."""

import torch
from torch import Tensor

DRIFT_CLIP = 2.0  # an attention sink's residual drifts a thousand times further than others', and norms undo that
_CLIP = 4.0  # times the median norm. Without it a few tokens with huge activations own the Hessian
_FAINT = 0.1  # of the median norm: a smaller input counts for less
_PRIOR = 0.1  # of the mean diagonal, at one token for each column


def clipping(x: Tensor, limit: float) -> Tensor:
    """The factors [tokens] that bring each token's norm under `limit` times the median."""
    norms = torch.linalg.vector_norm(x, dim=1)
    return (limit * norms.nanmedian() / norms).nan_to_num_(1.0).clamp_(max=1)


def token_factors(x: Tensor, importance: Tensor | None) -> Tensor:
    """The factors [tokens, 1] that clip each token's norm and weight it by `importance`."""
    factors = clipping(x, _CLIP).clamp_(min=1e-3)
    return (factors if importance is None else factors * importance.sqrt())[:, None]


def batch_clipping(x: Tensor, is_real: Tensor) -> Tensor:
    """The factors [members, tokens, 1] that clip the tokens of each member of a batch. Padding is not real."""
    norms = torch.linalg.vector_norm(x, dim=2, keepdim=True).masked_fill_(~is_real, torch.nan)
    return (_CLIP * norms.nanmedian(1, keepdim=True).values / norms).nan_to_num_(1.0).clamp_(1e-3, 1)


def faint_input_factors(x: Tensor) -> Tensor:
    """Factors [tokens, 1] for gradients. No error in the weights reaches a token whose input `x` is zero, yet a norm
    gives that token a huge gradient.
    """
    norms = torch.linalg.vector_norm(x, dim=1, keepdim=True)
    return (norms / norms.nanmedian() / _FAINT).nan_to_num_(0).clamp_(max=1)


def flat_prior(diagonal: Tensor, tokens: int) -> Tensor:
    """What to add to a Hessian's diagonal. An input that a few tokens did not show is not dead, so fewer add more."""
    return _PRIOR * min(len(diagonal) / max(tokens, 1), 10) * diagonal.mean()
