"""What a squared error in each of a layer's outputs costs. A grid's damage is its errors at these costs."""

import torch
from torch import Tensor

# The gradient at an attention sink's keys and values may outweigh all other tokens' together. But the sink is the same
# in every window, so error feedback leaves it almost no error, and counting it prices those layers ten times too high.
_MOST_ENERGY = 64  # times the median token's
# Tokens of one passage have like inputs and so like errors, which add up where attention averages over them.
_CORRELATION, _PASSAGE = 0.2, 512


def row_costs(gradients: Tensor, squares: Tensor) -> Tensor:
    """The costs [rows], summed over one window, from its `gradients` [tokens, rows] and their `squares`."""
    energy = squares.sum(1)
    median = energy.where(energy > 0, torch.nan).nanmedian()
    shares = (_MOST_ENERGY * median / energy).nan_to_num_(1.0).clamp_(max=1)
    costs = (shares @ squares).mul_(1 - _CORRELATION)
    for factors, passage in zip(shares.sqrt().split(_PASSAGE), gradients.split(_PASSAGE), strict=True):
        costs.add_((factors @ passage).square_(), alpha=_CORRELATION)
    return costs
