"""Effective rank, the quantity of the paper's assumption H2."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import eigsh

from tightgrid.errors import TightgridError


def effective_rank(gram: ArrayLike) -> float:
    """Trace over largest eigenvalue, of a non-zero positive semi-definite matrix."""
    matrix = np.asarray(gram, dtype=np.float64)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not 0 < np.trace(matrix) < np.inf:
        raise TightgridError("Effective rank needs a square, non-zero, positive semi-definite matrix.")
    if len(matrix) <= 256:
        largest = np.linalg.eigvalsh(matrix)[-1]
    else:
        start = np.random.default_rng(0).standard_normal(len(matrix))
        largest = eigsh(matrix, k=1, v0=start, tol=1e-10, return_eigenvectors=False)[0]
    return float(np.trace(matrix) / largest)
