"""A model's logits for a few windows, of which only some tokens' are in memory at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from tightgrid.errors import TightgridError
from tightgrid.evaluation.runner import runnable
from tightgrid.model.source import Source


class Predictions:
    """The blocks run once. If the logits do not all fit, the head runs again for each span of tokens."""

    def __init__(
        self, model: Any, windows: list[Tensor], tokens_at_once: int, device: torch.device, name: str = "the model"
    ) -> None:
        self._model, self._step, self._start, self._name = model, tokens_at_once, 0, name
        self._head: Any = getattr(model, "get_output_embeddings", lambda: None)()  # a model in MLX shows no head
        self.lengths = [len(window) - 1 for window in windows]  # a window's last token predicts nothing
        self._firsts = [0, *accumulate(self.lengths)]
        ids = pad_sequence(windows, batch_first=True).to(device)  # what follows a window changes none of its logits
        self._one_token = ids[:1, :1]
        if ids.numel() <= tokens_at_once or self._head is None:
            self._firsts = [index * ids.shape[1] for index in range(len(windows))]
            self._held = self._logits(ids)
            return

        def keep_input(head: Any, arguments: tuple[Tensor, ...]) -> tuple[Tensor]:
            self._hidden = torch.cat([row[:length] for row, length in zip(arguments[0], self.lengths, strict=True)])
            return (self._span(0),)

        outputs: list[Tensor] = []
        with (
            self._head.register_forward_pre_hook(keep_input),
            self._head.register_forward_hook(lambda head, arguments, output: outputs.append(output[0].clone())),
        ):
            self._held = self._logits(ids)
        # Padding may give logits of zero, which no cap or scale changes.
        self._is_plain = torch.equal(outputs[0], self._held) and bool(self._held.any())

    def _logits(self, ids: Tensor) -> Tensor:
        return self._model(input_ids=ids, use_cache=False).logits.flatten(0, 1)

    def _span(self, start: int) -> Tensor:
        """The head's input. With other strides torch would take a batched product, which reads the whole head."""
        return self._hidden[start : start + self._step].unsqueeze(0)

    def _compute_from(self, start: int) -> None:
        del self._held
        self._start, hidden = start, self._span(start)
        if self._is_plain:
            self._held = self._head(hidden)[0]
            return
        # The model caps or scales its logits, so run all of it on one token and swap in `hidden` at the head.
        with self._head.register_forward_pre_hook(lambda head, arguments: (hidden,)):
            self._held = self._logits(self._one_token)

    def last(self, window: int, tokens: int, step: int, device: torch.device | str = "cpu") -> Iterator[Tensor]:
        """The predictions of a window's last `tokens`, in pieces of [step, vocabulary] on `device`."""
        end = self._firsts[window] + self.lengths[window]
        for start in range(end - tokens, end, step):
            stop = min(start + step, end)
            if start < self._start or stop > self._start + len(self._held):
                self._compute_from(start)
            logits = self._held[start - self._start : stop - self._start].to(device, torch.float32, copy=True)
            if logits.isnan().any():
                raise TightgridError(f"The logits of {self._name} hold NaN.")
            yield logits


@contextmanager
def predicting(
    source: Source, windows: list[Tensor], tokens_at_once: int, device: torch.device
) -> Iterator[Predictions]:
    """The model is read a layer at a time. No piece that is asked for may be longer than `tokens_at_once`."""
    with torch.no_grad(), runnable(source, device, 0) as model:
        yield Predictions(model, windows, tokens_at_once, device)
