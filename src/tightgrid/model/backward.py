"""Running a model backwards, whole or with one block in memory at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.checkpoint import checkpoint

from tightgrid.model.residency import patched
from tightgrid.model.structure import first_tensor
from tightgrid.model.subject import Subject


def _tracked(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    hidden = first_tensor(arguments, options)
    if torch.is_grad_enabled():
        start = (hidden if hidden.requires_grad else hidden.detach().requires_grad_()).clone()
        arguments, options = tree_map_only(Tensor, lambda t: start if t is hidden else t, (arguments, options))
    return forward(*arguments, **options)


def _recomputed(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return checkpoint(partial(_tracked, forward, **options), *arguments, use_reentrant=False)


@contextmanager
def differentiable(subject: Subject, whole: bool) -> Iterator[None]:
    """Gradients reach every block. Unless `whole`, only each block's input is kept, and the block is run again."""
    with subject.residency.runnable(whole), torch.enable_grad():
        wrap = _tracked if whole else _recomputed
        with patched({block.module: partial(wrap, block.module.forward) for block in subject.blocks}):
            yield
