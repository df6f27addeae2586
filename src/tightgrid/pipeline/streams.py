"""Calibration windows on their way through the model, held back until the layer ahead of them is quantized.

Each batch runs the model's own forward pass in a greenlet that pauses at every block's entry, so each block gets the
arguments that the model means it to have. A second greenlet runs the block and pauses at a layer's input. When all
batches wait at one layer its Hessian is complete; it is quantized, and they go on. So each block runs only once.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from greenlet import getcurrent, greenlet
from torch import Tensor
from torch.utils._pytree import tree_map_only

from tightgrid.errors import TightgridError
from tightgrid.model.float_model import FloatModel
from tightgrid.model.precision import linear
from tightgrid.model.residency import patched
from tightgrid.model.structure import Block, Layer, first_tensor
from tightgrid.pipeline.spill import Spill


class _Call(NamedTuple):
    forward: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]


class _Pass(greenlet):
    """One batch inside one block."""

    def __init__(self, call: _Call, weights: dict[Layer, Tensor], device: torch.device) -> None:
        super().__init__()
        self.call, self.weights = call, weights
        self.residual = first_tensor(call.arguments, call.options).to(device)
        self.device = device
        self.target: Layer | None = None
        self.observer: Callable[[Layer, Tensor], None] | None = None

    def run(self) -> Any:  # type: ignore[override]
        hidden = first_tensor(self.call.arguments, self.call.options)
        # A copy of the hidden states, since some blocks add to them in place and a pass may be run again.
        arguments, options = tree_map_only(
            Tensor, lambda t: self.residual.clone() if t is hidden else t, (self.call.arguments, self.call.options)
        )
        return self.call.forward(*arguments, **options)

    def reach(self, layer: Layer) -> Tensor:
        """Run up to `layer`, and return its input as [tokens, width]."""
        self.target = layer
        x = self.switch()
        if self.dead:
            raise TightgridError(
                f"{layer.name} runs for some windows and not for others; leave it float with --ignore."
            )
        return x.reshape(-1, layer.columns)

    def finish(self) -> Any:
        self.target = None
        return self.switch()


class Sample(NamedTuple):
    """One batch at one layer: [tokens, width] each."""

    inputs: Tensor
    float_inputs: Tensor | None  # in the model with no quantized layer
    residual_drift: Tensor | None  # the float model's residual stream minus ours, if the layer adds to it


def _pause_at_block(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return getcurrent().parent.switch(_Call(forward, arguments, options))  # type: ignore[union-attr]


def _pause_at_layer(layer: Layer, track_residual: bool, x: Tensor) -> Tensor:
    current: Any = getcurrent()
    if current.target is layer:
        current.parent.switch(x)
    if current.observer is not None:
        current.observer(layer, x.reshape(-1, layer.columns))
    y = linear(x, current.weights[layer], layer.module.bias)
    if track_residual and layer.writes_residual:
        current.residual = current.residual + y.view_as(current.residual)
    return y


class Streams:
    """Use as a context, and inside it take `through` every block in order.

    `paired` adds a second stream that meets no quantized weight. With `reset`, ours restarts from it at each block.
    Only `held` batches stay paused inside a block; the others run it again from its start for each stage.
    """

    def __init__(
        self,
        subject: FloatModel,
        batches: list[Tensor],
        dtype: torch.dtype = torch.float32,
        paired: bool = False,
        reset: bool = False,
        held: int | None = None,
        spill: Spill | None = None,
    ) -> None:
        self.subject, self.batches, self.dtype, self.paired, self.reset = subject, batches, dtype, paired, reset
        self.held, self.spill = len(batches) if held is None else held, spill
        self._stack = ExitStack()
        self._journeys: dict[tuple[int, bool], greenlet] = {}  # by batch, and whether it is the float stream
        self._calls: dict[tuple[int, bool], _Call] = {}
        self._passes: dict[tuple[int, bool], _Pass] = {}
        self._weights: dict[bool, dict[Layer, Tensor]] = {}

    def __enter__(self) -> "Streams":
        subject, blocks = self.subject, [block.module for block in self.subject.blocks]
        with self._stack as stack:
            stack.enter_context(torch.no_grad())
            stack.enter_context(subject.residency.streaming(u for u in subject.residency.units if u not in blocks))
            stack.enter_context(patched({block: partial(_pause_at_block, block.forward) for block in blocks}))
            stack.callback(self._abandon, self._journeys)
            for index, ids in enumerate(self.batches):
                for is_float in (True,) if self.reset else (False, True) if self.paired else (False,):
                    journey = self._journeys[index, is_float] = greenlet(subject.module)
                    self._arrive((index, is_float), journey.switch(input_ids=ids.to(subject.device), use_cache=False))
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._calls.clear()
        self._stack.close()

    @staticmethod
    def _abandon(paused: dict[tuple[int, bool], Any]) -> None:
        while paused:
            paused.popitem()[1].throw()

    def _arrive(self, key: tuple[int, bool], call: _Call) -> None:
        self._calls[key] = call
        if self.spill is not None:
            self.spill.put_away(first_tensor(call.arguments, call.options))

    def _pass(self, index: int, is_float: bool) -> _Pass:
        if (index, is_float) in self._passes:
            return self._passes.pop((index, is_float))
        return _Pass(self._calls[index, is_float or self.reset], self._weights[is_float], self.subject.device)

    def _rest(self, key: tuple[int, bool], paused: _Pass) -> None:
        if key[0] < self.held:
            self._passes[key] = paused
            return
        paused.throw()
        if self.spill is not None:
            self.spill.release(first_tensor(paused.call.arguments, paused.call.options))

    @contextmanager
    def through(self, block: Block) -> Iterator[None]:
        """Inside, the block is resident and its stages can be sampled in order. On leaving, all windows pass it."""
        layers = {layer.module: partial(_pause_at_layer, layer, self.paired) for layer in block.layers}
        with self.subject.residency.resident(block.module), patched(layers):
            self._weights[False] = {layer: layer.weight.to(self.dtype) for layer in block.layers}
            self._weights[True] = dict(self._weights[False]) if self.paired else {}
            try:
                yield
                if block is not self.subject.blocks[-1]:
                    for key, journey in self._journeys.items():
                        self._arrive(key, journey.switch(self._pass(*key).finish()))
            finally:
                self._abandon(self._passes)
                self._weights.clear()

    def substitute(self, layer: Layer, weight: Tensor) -> None:
        """From now on our stream multiplies by this [out, in] weight."""
        self._weights[False][layer] = weight.to(self.dtype)

    def samples(self, stage: list[Layer]) -> Iterator[Sample]:
        """The input that the layers of `stage` share, batch by batch."""
        layer = stage[0]
        for index in range(len(self.batches)):
            ours = self._pass(index, False)
            sample = Sample(ours.reach(layer), None, None)
            if self.paired:
                theirs = self._pass(index, True)
                float_inputs = theirs.reach(layer)
                drift = (theirs.residual - ours.residual).reshape(-1, layer.rows) if layer.writes_residual else None
                sample = Sample(sample.inputs, float_inputs, drift)
                self._rest((index, True), theirs)
            self._rest((index, False), ours)
            yield sample

    def observe(self, observer: Callable[[Layer, Tensor], None]) -> None:
        """Run the whole block once more, showing every layer's input. Experts get their tokens in no fixed order."""
        self._abandon(self._passes)
        for index in range(len(self.batches)):
            whole = self._pass(index, False)
            whole.observer = observer
            whole.finish()
