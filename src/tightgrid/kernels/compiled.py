"""How a Numba kernel is compiled, cached and called, and how it rounds to a grid's levels."""

import hashlib
import inspect
import os
import sys
import threading
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import intrinsic
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.levels import Floats, Integers, Table

# These flags let LLVM vectorise sums and fuse multiplies, while NaN and division keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_last_set = threading.local()  # the number of threads last given to Numba, which keeps one for each calling thread
_workqueue = threading.Lock()  # that threading layer aborts the process if two threads launch kernels at once

# Decorators for the helpers of kernels. Both kinds are cached as part of the kernel that uses them.
inlined = numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")
called = numba.njit(fastmath=_FAST_MATH, error_model="numpy")


def choose_threading_layer(platform: str) -> None:
    """On macOS, keep Numba from loading a second OpenMP beside torch's, which crashes. The user's choice stands."""
    if platform == "darwin" and "NUMBA_THREADING_LAYER" not in os.environ:
        numba.config.THREADING_LAYER = "workqueue"  # type: ignore[attr-defined]


choose_threading_layer(sys.platform)


def has_scalar_kernels(grid: Grid) -> bool:
    """Whether the kernels that round one weight at a time know this grid's kind of levels."""
    return isinstance(grid.levels, Integers | Table | Floats)


def edges_and_entries(grid: Grid, like: Tensor) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The grid's levels as two tuples, for `nearest_level` and `code_of`.

    Integers have their shift as the one edge. Floats have two: their smallest normal number, and their relative
    spacing. Both have their lowest and highest level as entries. A table has its own edges and entries.

    The lengths tell the kinds apart. Numba makes a tuple's length part of its type, so each kind gets a loop of its own
    with no branch in it.
    """
    number = np.float64 if like.dtype == torch.float64 else np.float32
    levels: Any = grid.levels
    if isinstance(levels, Table):
        return tuple(map(number, levels.edges)), tuple(map(number, levels.entries))
    edges = (levels.normal, 0.5**levels.mantissa) if isinstance(levels, Floats) else (levels.shift,)
    return tuple(map(number, edges)), (number(grid.low), number(grid.high))


@intrinsic
def _look_up(context: Any, steps: Any, edges: Any, entries: Any) -> Any:
    """The entry above the last edge that `steps` passes. It is unrolled: LLVM would not vectorise a tuple's loop."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        level = builder.extract_value(arguments[2], 0)
        for k in range(len(entries) - 1):
            passed = builder.fcmp_ordered(">", arguments[0], builder.extract_value(arguments[1], k))
            level = builder.select(passed, builder.extract_value(arguments[2], k + 1), level)
        return level

    return entries.dtype(entries.dtype, edges, entries), emit


@intrinsic
def _count_passed(context: Any, level: Any, edges: Any) -> Any:
    """How many of the edges lie below `level`. It is unrolled as `_look_up` is."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        count = context.get_constant(numba.int32, 0)
        for k in range(len(edges)):
            passed = builder.fcmp_ordered(">", arguments[0], builder.extract_value(arguments[1], k))
            count = builder.add(count, builder.zext(passed, count.type))
        return count

    return numba.int32(edges.dtype, edges), emit


@inlined
def _exponent_bits(value: float, normal: float) -> np.int32:
    """The bits of the largest power of two that is at most max(|value|, normal)."""
    return np.int32(np.float32(max(abs(value), normal)).view(np.int32) & 0x7F800000)


@inlined
def nearest_level(steps: float, edges: tuple[float, ...], entries: tuple[float, ...]) -> float:
    """The level nearest to `steps`, which is a weight divided by its scale."""
    if len(edges) == 1:  # integers
        return min(max(np.rint(steps), entries[0]), entries[1])
    if len(edges) == len(entries):  # floats
        inside = min(max(steps, entries[0]), entries[1])
        spacing = np.int32(_exponent_bits(inside, edges[0])).view(np.float32) * edges[-1]
        return np.rint(inside / spacing) * spacing
    return _look_up(steps, edges, entries)


@inlined
def code_of(level: float, edges: tuple[float, ...], entries: tuple[float, ...]) -> np.int8:
    if len(edges) == 1:  # integers
        return np.int8(level - edges[0])
    if len(edges) == len(entries):  # floats
        exponent = np.int32(_exponent_bits(level, edges[0]))
        binades = np.float32((exponent - _exponent_bits(edges[0], edges[0])) >> 23)
        count = (abs(level) / np.int32(exponent).view(np.float32) + binades) / edges[-1]
        return np.int8(np.rint(count if level > 0 else -count))
    return np.int8(_count_passed(level, edges) - (len(edges) + 1) // 2)


@cache
def _source_digest(folder: Path) -> str:
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))).hexdigest()[:12]


def kernel(loop: Callable[..., None]) -> Callable[..., None]:
    """Compile `loop` on first use, to be called with CPU tensors on as many threads as torch has.

    Numba keys its cache by the CPU's model and features, so machines can share one, and it falls back to the user's
    cache folder when the package is read-only.
    """
    # Numba watches only the loop's own file, but compiles helpers from the files beside it into the loop. It names its
    # cache after the function, so a digest of all those files in the name makes an edit to any of them count.
    loop.__qualname__ += f"_{_source_digest(Path(inspect.getfile(loop)).parent)}"
    options: dict[str, Any] = {"parallel": True, "nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy"}
    try:
        compiled = numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # nowhere at all to write a cache
        compiled = numba.njit(**options)(loop)

    def call(*arguments: Any) -> None:
        if (threads := torch.get_num_threads()) != getattr(_last_set, "threads", None):
            numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
            _last_set.threads = threads
        arrays = [value.numpy(force=True) if isinstance(value, Tensor) else value for value in arguments]
        with _workqueue if numba.threading_layer() == "workqueue" else nullcontext():
            compiled(*arrays)
        if torch.get_num_threads() != threads:  # both use one OpenMP pool, and Numba's start-up resizes it
            torch.set_num_threads(threads)

    return call
