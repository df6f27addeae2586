"""The model split at its head, so that a window's logits can be had a few tokens at a time, or later."""

import math
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor, nn

from tightgrid.kernels.precision import FP32, Precision
from tightgrid.model.float_model import FloatModel
from tightgrid.model.pages import release_pages
from tightgrid.model.patching import patched
from tightgrid.model.running.replay import replaced
from tightgrid.model.source.deferred import computed

_PIECE = 2**23  # numbers in one piece of the head, or of the logits
_PREPARING_BYTES = 8  # for each weight, beyond the result, while a piece is prepared
_LOGIT_BYTES = 32  # for each logit: eight fp32 copies, if the model caps them

GradientOf = Callable[
    [Tensor, slice], Tensor
]  # from a span of tokens' logits, which it may overwrite, to their gradient


class _Reached(Exception):
    """Stops a forward pass at the head, and carries the head's input."""


def _stop(module: Any, arguments: tuple[Tensor, ...]) -> None:
    raise _Reached(arguments[0])


def head_inputs(model: FloatModel, ids: Tensor) -> Tensor:
    """[tokens, width]: what reaches the head for a batch of windows. Use it within `Residency.runnable`."""
    try:
        with model.module.get_output_embeddings().register_forward_pre_hook(_stop):
            model.module(input_ids=ids.to(model.device), use_cache=False)
    except _Reached as reached:
        return reached.args[0].flatten(0, -2).float()
    raise ValueError("it does not call its head")


def blocks_skipped(
    model: FloatModel, results: dict[Hashable, Any], kind_of: Callable[[nn.Module], Hashable] = id
) -> AbstractContextManager[None]:
    """A context in which only the first block of a kind runs. Its result goes into `results`, and serves the others."""

    def call(block: nn.Module, forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        if (kind := kind_of(block)) not in results:
            results[kind] = forward(*arguments, **options)
        return replaced(results[kind], Tensor.clone, in_place=False)

    return patched({each.module: partial(call, each.module, each.module.forward) for each in model.blocks})


def _rows(weight: Tensor, rows: slice, device: torch.device) -> Tensor:
    found = weight[rows].to(device).to(torch.float32, copy=True)
    release_pages([weight])
    return found


class Head:
    """Use it within `Residency.runnable`.

    It holds the weight at up to 4 bytes a number. Unless there are `room` bytes for more than that, it takes the
    vocabulary in pieces.
    """

    def __init__(self, model: FloatModel, precision: Precision, room: float = math.inf) -> None:
        self.model, self.module = model, model.module.get_output_embeddings()
        self.is_plain = model.structure.plain_head
        self.precision = precision if self.is_plain else FP32
        self.pieces: list[tuple[slice, Any, Any]] = []  # rows, and their weights for going forwards and backwards
        self.vocabulary = model.source.cutter.vocabulary
        if self.is_plain or type(self.module) is nn.Linear:
            self._prepare(computed(model.residency.on_device(self.module.weight).stored), room)
        tokens = _PIECE // self.vocabulary
        if not self.is_plain:  # each span runs the model's own code, so they are as long as they can be
            tokens = max(tokens, int(min(room / (_LOGIT_BYTES * self.vocabulary), 2**30)))
            self._block_results: dict[Hashable, Any] = {}
            with torch.no_grad(), blocks_skipped(model, self._block_results):
                head_inputs(model, torch.zeros(1, 1, dtype=torch.long))
        self.span_length = max(64, tokens // 64 * 64)

    def _prepare(self, weight: Tensor, room: float) -> None:
        self.vocabulary, device = len(weight), self.model.device
        self.bias = None if self.module.bias is None else self.module.bias.to(device, torch.float32)
        step = len(weight) if _PREPARING_BYTES * weight.numel() <= room else max(1, _PIECE // weight.shape[1])
        spans = [slice(start, start + step) for start in range(0, len(weight), step)]
        mean = None
        if self.is_plain and len(spans) > 1:
            mean = torch.stack([_rows(weight, rows, weight.device).sum(0) for rows in spans]).sum(0) / len(weight)
        for rows in spans:
            piece = _rows(weight, rows, device)
            if self.is_plain:
                # The softmax ignores a shift that all logits share. GPT-2's is near -100, where bf16 steps by a half.
                piece = piece.sub_(piece.mean(0) if mean is None else mean.to(device)).to(self.precision.factor_dtype)
            self.pieces.append((rows, self.precision.prepared(piece), self.precision.prepared(piece.T)))

    def spans(self, tokens: int) -> list[slice]:
        return [slice(start, start + self.span_length) for start in range(0, tokens, self.span_length)]

    def _product(self, hidden: Tensor) -> Tensor:
        """The output of the head's module. If that is no linear layer, its input: `_finished` will run it."""
        if not self.pieces:
            return hidden
        parts = [self.precision.linear(hidden, weight, None) for _, weight, _ in self.pieces]
        product = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        return product if self.bias is None else product.add_(self.bias)

    def _finished(self, product: Tensor) -> Tensor:
        """The model may cap or scale its logits, so run it on one token, and swap in `product` at the head."""
        if self.is_plain:
            return product
        with (
            blocks_skipped(self.model, self._block_results),
            self.module.register_forward_pre_hook(lambda module, arguments: (product[None],)),
            patched({self.module: Tensor.clone} if self.pieces else {}),
        ):
            ids = torch.zeros(1, 1, dtype=torch.long, device=product.device)
            return self.model.module(input_ids=ids, use_cache=False).logits[0]

    @torch.no_grad()
    def logits(self, hidden: Tensor) -> Tensor:
        return self._finished(self._product(hidden))

    def _product_gradient(self, product: Tensor, span: slice, gradient_of: GradientOf) -> Tensor:
        if self.is_plain:
            return gradient_of(product, span)
        with torch.enable_grad():
            logits = self._finished(product.requires_grad_())
        return torch.autograd.grad(logits, product, gradient_of(logits.detach().clone(), span))[0]

    @torch.no_grad()
    def gradient(self, hidden: Tensor, gradient_of: GradientOf) -> tuple[Tensor, Tensor]:
        """The gradient at the head's input [tokens, width], and the norms [tokens] of that at its output."""
        hidden, gradients, norms = hidden.detach(), [], []
        for span in self.spans(len(hidden)):
            gradient = self._product_gradient(self._product(hidden[span]), span, gradient_of)
            norms.append(torch.linalg.vector_norm(gradient, dim=-1))
            if self.pieces:
                parts = (self.precision.linear(gradient[:, rows], back, None) for rows, _, back in self.pieces)
                gradient = reduce(Tensor.add_, parts)
            gradients.append(gradient)
        return torch.cat(gradients), torch.cat(norms)
