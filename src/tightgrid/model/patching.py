"""Replacing the forward pass of some modules for a while."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import nn


@contextmanager
def patched(forwards: Mapping[nn.Module, Callable[..., Any]]) -> Iterator[None]:
    """Within the context, calling one of these modules runs the function given for it. Contexts may nest."""
    before = {module: module.__dict__.get("forward") for module in forwards}
    try:
        for module, forward in forwards.items():
            module.__dict__["forward"] = forward
        yield
    finally:
        for module, previous in before.items():
            module.__dict__.pop("forward", None)
            if previous is not None:
                module.__dict__["forward"] = previous
