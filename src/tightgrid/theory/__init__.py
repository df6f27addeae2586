"""The paper's limiting landscape: the error of rounding a standard Gaussian to s·{-m..m} or a table of levels."""

from tightgrid.theory.gaussian import (
    curvature,
    largest_code,
    limiting_loss,
    loss_derivative,
    optimal_scale,
    optimal_scale_slope,
)
from tightgrid.theory.levels import Table, type_levels
from tightgrid.theory.rank import effective_rank

__all__ = [
    "Table",
    "curvature",
    "effective_rank",
    "largest_code",
    "limiting_loss",
    "loss_derivative",
    "optimal_scale",
    "optimal_scale_slope",
    "type_levels",
]
