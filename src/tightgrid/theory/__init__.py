"""The paper's limiting landscape: the error of rounding a standard Gaussian to the grid s·{-m..m}."""

from tightgrid.theory.gaussian import (
    curvature,
    largest_code,
    limiting_loss,
    loss_derivative,
    optimal_scale,
    optimal_scale_slope,
)
from tightgrid.theory.rank import effective_rank

__all__ = [
    "curvature",
    "effective_rank",
    "largest_code",
    "limiting_loss",
    "loss_derivative",
    "optimal_scale",
    "optimal_scale_slope",
]
