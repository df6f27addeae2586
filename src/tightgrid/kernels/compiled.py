"""How a kernel is compiled, cached and called."""

import hashlib
import inspect
import threading
from collections.abc import Callable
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

# Enough freedom to vectorise sums and fuse multiplies, but NaN and division keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz"}
_told = threading.local()  # what Numba was last told, which it too keeps for each thread

inlined = numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")
called = numba.njit(fastmath=_FAST_MATH, error_model="numpy")  # by kernels, whose cache holds it


def has_kernels(grid: Grid) -> bool:
    """Whether Numba's and Triton's kernels for single weights know its levels. Any others are left to torch."""
    return isinstance(grid.levels, Integers | Table | Floats)


def ladder(grid: Grid, like: Tensor) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The levels as a kernel takes them: a table's edges and entries, or else the two ends as entries. Integers then
    have one edge, their shift, and floats two: their smallest normal number, and its spacing relative to itself.

    A tuple's length is part of its type, so each kind of levels gets a loop of its own with no branch in it.
    """
    number = np.float64 if like.dtype == torch.float64 else np.float32
    levels: Any = grid.levels
    if isinstance(levels, Table):
        return tuple(map(number, levels.edges)), tuple(map(number, levels.entries))
    edges = (levels.normal, 0.5**levels.mantissa) if isinstance(levels, Floats) else (levels.shift,)
    return tuple(map(number, edges)), (number(grid.low), number(grid.high))


@intrinsic
def _climb(context: Any, steps: Any, edges: Any, entries: Any) -> Any:
    """The entry above the last edge that is passed. Written out, since a loop over a tuple is not vectorised."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        level = builder.extract_value(arguments[2], 0)
        for k in range(len(entries) - 1):
            passed = builder.fcmp_ordered(">", arguments[0], builder.extract_value(arguments[1], k))
            level = builder.select(passed, builder.extract_value(arguments[2], k + 1), level)
        return level

    return entries.dtype(entries.dtype, edges, entries), emit


@inlined
def _octave(value: float, normal: float) -> np.int32:
    """The bits of the power of two that its size lies above, or of `normal`."""
    return np.int32(np.float32(max(abs(value), normal)).view(np.int32) & 0x7F800000)


@inlined
def nearest_level(steps: float, edges: tuple[float, ...], entries: tuple[float, ...]) -> float:
    if len(edges) == 1:
        return min(max(np.rint(steps), entries[0]), entries[1])
    if len(edges) == len(entries):
        inside = min(max(steps, entries[0]), entries[1])
        spacing = np.int32(_octave(inside, edges[0])).view(np.float32) * edges[-1]
        return np.rint(inside / spacing) * spacing
    return _climb(steps, edges, entries)


@inlined
def code_of(level: float, edges: tuple[float, ...], entries: tuple[float, ...]) -> np.int8:
    if len(edges) == 1:
        return np.int8(level - edges[0])
    if len(edges) == len(entries):
        octave = np.int32(_octave(level, edges[0]))
        octaves = np.float32((octave - _octave(edges[0], edges[0])) >> 23)
        count = (abs(level) / np.int32(octave).view(np.float32) + octaves) / edges[-1]
        return np.int8(np.rint(count if level > 0 else -count))
    code = -((len(edges) + 1) // 2)
    for k in range(len(edges)):
        code += level > edges[k]
    return np.int8(code)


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
        if (threads := torch.get_num_threads()) != getattr(_told, "threads", None):
            numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
            _told.threads = threads
        compiled(*[value.numpy(force=True) if isinstance(value, Tensor) else value for value in arguments])
        if torch.get_num_threads() != threads:  # both use one OpenMP pool, and Numba's start-up resizes it
            torch.set_num_threads(threads)

    return call
