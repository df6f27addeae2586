"""How much memory the solver needs."""

from tightgrid.recipe import Recipe
from tightgrid.solver.coupling import WAVES
from tightgrid.solver.hessian import STRIP

FISHER_BLOCK = 1024  # the most rows that a Fisher block is expected to have
_SEARCH_COPIES = 12  # tensors of [rows, candidates] that a search of scales and offsets holds at once


def solve_bytes(rows: int, columns: int, recipe: Recipe, members: int = 1) -> int:
    """The most that `drift.corrected`, `Solver` and its `solve` hold at once for weights [members, rows, columns].

    The corrected weights and the result are counted. The caller's weights, Hessians and cross-covariances are not.
    """
    hessians = 1 + min(STRIP / columns, 1)  # the factor, and the strip that is being moved
    copies = 2.5 if recipe.drift else 1.5  # of the weights: in sweep order, corrected, and as codes and scales
    swept = 5 if recipe.grid == "affine" else 3.5  # copies of the rows that are being swept, and of their errors
    if recipe.rotate in ("hadamard", "diagonal", "whiten"):
        hessians += 5 if recipe.rotate == "whiten" else 1 + 2 * min(STRIP / columns, 1)
    if recipe.engine not in ("gptq", "rtn"):
        hessians += 8
    if recipe.refine or recipe.rule in ("rtnh", "rtnh-cross", "true-loss"):
        hessians, swept = hessians + 3, swept + 5
    sweeping = rows * (swept * columns + _SEARCH_COPIES * recipe.candidates)
    if recipe.fisher:  # a wave's sweep and its targets, beside all rows' errors and the Fisher blocks' factors
        block = min(rows, FISHER_BLOCK)
        sweeping = (sweeping + 4 * rows * columns) / WAVES + rows * (columns + block) + 2 * block**2
    return int(4 * members * (hessians * columns**2 + copies * rows * columns + sweeping))
