"""The decorator of the kernels that the host launches."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


def launched(function: Callable[..., None]) -> Any:
    """`triton.jit`, with one binary for all sizes and addresses.

    By default Triton compiles a separate binary when an integer is 1, or when an integer or a pointer is a multiple of
    16. The self-check could then pass on a binary that the run does not use.
    """
    parameters = inspect.signature(function).parameters.values()
    return triton.jit(function, do_not_specialize=[p.name for p in parameters if p.annotation is not tl.constexpr])
