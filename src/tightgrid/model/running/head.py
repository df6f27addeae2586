"""The model split at its head, so that a window's logits can be had a few tokens at a time, or later."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from tightgrid.kernels.precision import Precision
from tightgrid.model.float_model import FloatModel


class _Reached(Exception):
    """Stops a forward pass at the head."""


class Head:
    """Use it only within `Residency.runnable` or `differentiable`."""

    def __init__(self, model: FloatModel, precision: Precision) -> None:
        self.model, self.module = model, model.module.get_output_embeddings()
        self.precision, self.weight = precision, None
        if model.structure.plain_head:
            # The softmax ignores a shift that all logits share. GPT-2's is near -100, where bf16 steps by a half.
            weight = self.module.weight.to(model.device, torch.float32, copy=True)
            self.weight = precision.prepared(weight.sub_(weight.mean(0)), backwards=True)
            self.bias = None if self.module.bias is None else self.module.bias.to(model.device, torch.float32)

    @property
    def chunk(self) -> int:
        """How many tokens' logits to compute at once."""
        return 2**30 if self.weight is None else max(64, 2**23 // self.weight.shape[0] // 64 * 64)

    def inputs(self, ids: Tensor) -> Tensor:
        """[tokens, width]: what reaches the head for a batch of windows."""
        found = []

        def stop(module: Any, arguments: tuple[Tensor, ...]) -> None:
            found.append(arguments[0])
            raise _Reached

        with self.module.register_forward_pre_hook(stop), suppress(_Reached):
            self.model.module(input_ids=ids.to(self.model.device), use_cache=False)
        return found[0].flatten(0, -2).float()

    def spans(self, tokens: int) -> list[slice]:
        return [slice(start, start + self.chunk) for start in range(0, tokens, self.chunk)]

    def backward(self, hidden: Tensor, gradient_of: Callable[[Tensor, slice], Tensor]) -> None:
        """Send back through the model the gradient that `gradient_of(logits, span)` gives each span of tokens."""
        gradients = []
        for span in self.spans(len(hidden)):
            part = hidden[span].detach().requires_grad_()
            logits = self.logits(part)
            with torch.no_grad():
                gradient = gradient_of(logits.detach(), span)
            gradients.append(torch.autograd.grad(logits, part, gradient)[0])
        hidden.backward(torch.cat(gradients))

    def logits(self, hidden: Tensor) -> Tensor:
        if self.weight is not None:
            return self.precision.linear(hidden, self.weight, self.bias)
        # The model may cap or scale its logits, so run all of it on one token and swap in `hidden` at the head.
        with self.module.register_forward_pre_hook(lambda module, arguments: (hidden[None],)):
            ids = torch.zeros(1, 1, dtype=torch.long, device=hidden.device)
            return self.model.module(input_ids=ids, use_cache=False).logits[0]
