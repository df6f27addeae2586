"""How a kernel is compiled, cached and called."""

import threading
from collections.abc import Callable
from typing import Any

import numba
import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.levels import Integers

# Enough freedom to vectorise sums and fuse multiplies, but NaN and division keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_told = threading.local()  # what Numba was last told, which it too keeps for each thread

inlined = numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")


def is_compiled_for(tensor: Tensor, grid: Grid) -> bool:
    return tensor.is_cpu and isinstance(grid.levels, Integers)


def kernel(loop: Callable[..., None]) -> Callable[..., None]:
    """Compile `loop` on first use, to be called with CPU tensors on as many threads as torch has.

    Numba keys its cache by the CPU's model and features, so machines can share one, and it falls back to the user's
    cache folder when the package is read-only.
    """
    options: dict[str, Any] = {"parallel": True, "nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # nowhere at all to write a cache
        compiled = numba.njit(**options)(loop)

    def call(*arguments: Any) -> None:
        if (threads := torch.get_num_threads()) != getattr(_told, "threads", None):
            numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
            _told.threads = threads
        compiled(*[value.numpy(force=True) if isinstance(value, Tensor) else value for value in arguments])
        if torch.get_num_threads() != threads:  # both use one OpenMP pool, and Numba's start-up resizes it
            torch.set_num_threads(threads)

    return call
