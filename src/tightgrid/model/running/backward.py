"""Running a model backwards, whole or with one block in memory at a time."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only
from torch.utils.checkpoint import checkpoint

from tightgrid.errors import TightgridError, first_line
from tightgrid.kernels.precision import FP32
from tightgrid.model.float_model import FloatModel
from tightgrid.model.patching import patched
from tightgrid.model.running.head import Head
from tightgrid.model.structure import first_tensor, probe_ids


def _tracked(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Run a block so that autograd records it, although its weights are frozen."""
    hidden = first_tensor(arguments, options)
    if torch.is_grad_enabled():
        start = (hidden if hidden.requires_grad else hidden.detach().requires_grad_()).clone()
        arguments, options = tree_map_only(Tensor, lambda t: start if t is hidden else t, (arguments, options))
    return forward(*arguments, **options)


def _recomputed(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return checkpoint(partial(_tracked, forward, **options), *arguments, use_reentrant=False)


@contextmanager
def differentiable(model: FloatModel, whole: bool) -> Iterator[None]:
    """A context in which gradients reach every block.

    Unless the `whole` model fits in memory, only each block's input is kept, and the backward pass runs it again.
    """
    with model.residency.runnable(whole), torch.enable_grad():
        wrap = _tracked if whole else _recomputed
        with patched({block.module: partial(wrap, block.module.forward) for block in model.blocks}):
            yield


def check_differentiable(model: FloatModel, remedy: str) -> None:
    """Refuse a model that cannot be split at its head and run backwards."""
    ids = probe_ids(model.source.cutter.vocabulary)[:1]
    try:
        with differentiable(model, whole=False):
            head = Head(model, FP32)
            hidden = head.inputs(ids)
            if hidden.shape[:-1] != (ids.numel(),):
                raise ValueError("its head does not get one vector a token")
            head.backward(hidden, lambda logits, span: torch.ones_like(logits))
    except Exception as error:  # a model's own code may raise anything
        kind = type(model.module).__name__
        raise TightgridError(f"{kind} cannot be run backwards ({first_line(error)}). {remedy}.") from error
