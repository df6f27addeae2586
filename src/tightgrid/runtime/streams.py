"""Calibration windows on their way through the model, held back until the layer ahead of them is quantized.

Each batch runs the model's own forward pass in a greenlet that pauses at every block's entry, so each block gets the
arguments that the model means it to have. A second greenlet runs the block and pauses at a layer's input. When all
batches wait at one layer its Hessian is complete; it is quantized, and they go on. So each block runs only once.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from greenlet import getcurrent, greenlet
from torch import Tensor
from torch.utils._pytree import tree_map_only

from tightgrid.errors import TightgridError
from tightgrid.grids.inputs import Rounding
from tightgrid.kernels.precision import factor_dtype, linear
from tightgrid.model.float_model import FloatModel
from tightgrid.model.patching import patched
from tightgrid.model.structure import Block, Layer, first_tensor
from tightgrid.runtime.memory import BATCH_TOKENS, MemoryPlan
from tightgrid.runtime.sharing import ALONE, Sharing
from tightgrid.runtime.spill import Spill
from tightgrid.text.windows import batches


class _Call(NamedTuple):
    forward: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]


class _Visit(greenlet):
    """One batch inside one block."""

    def __init__(
        self,
        call: _Call,
        weights: dict[Layer, Tensor],
        roundings: dict[Layer, Rounding],
        device: torch.device,
        dtype: torch.dtype,
    ) -> None:
        super().__init__()
        self.call, self.weights, self.roundings = call, weights, roundings
        self.residual = first_tensor(call.arguments, call.options).to(device)
        self.dtype = dtype
        self.target: Layer | None = None
        self._input: Any = None  # the target's
        self._product: Tensor | None = None  # of that input and the target's weight, if it was asked for early
        self.observer: Callable[[Layer, Tensor], None] | None = None

    def run(self) -> Any:  # type: ignore[override]
        hidden = first_tensor(self.call.arguments, self.call.options)
        # A copy of the hidden states, since some blocks add to them in place and a visit may be made again.
        arguments, options = tree_map_only(
            Tensor, lambda t: self.residual.clone() if t is hidden else t, (self.call.arguments, self.call.options)
        )
        return self.call.forward(*arguments, **options)

    def reach(self, layer: Layer) -> Tensor:
        """Run up to `layer`, and return its input as [tokens, width]."""
        if self.target is not layer:  # else it waits there already
            self.target, self._input = layer, None
            self._input = self.switch()
        if self.dead:
            raise TightgridError(
                f"{layer.name} runs for some windows and not for others; leave it float with --ignore."
            )
        return self.rounded(layer, self._input).reshape(-1, layer.columns)

    def rounded(self, layer: Layer, x: Tensor) -> Tensor:
        return self.roundings[layer](x) if layer in self.roundings else x

    def product(self) -> Tensor:
        """The target's output without its bias, [tokens, width]. It is not computed again when the visit goes on."""
        assert self.target is not None
        self._product = linear(self._input, self.weights[self.target], None, self.dtype)
        return self._product.reshape(-1, self.target.rows)

    def output(self, layer: Layer, x: Tensor) -> Tensor:
        known, self._product, bias = self._product, None, layer.module.bias
        if known is None:
            return linear(x, self.weights[layer], bias, self.dtype)
        return known if bias is None else known + bias

    def finish(self) -> Any:
        self.target = self._input = None
        return self.switch()


class Sample(NamedTuple):
    """One batch at one layer: [tokens, width] each."""

    inputs: Tensor
    float_inputs: Tensor | None  # in the model with no quantized layer
    residual_drift: Tensor | None  # the float model's residual stream minus ours, if the layer adds to it
    float_outputs: Tensor | None = None  # of such a layer, without its bias, where they are exact and were asked for
    window: int = 0  # the tokens of each window, where they come in order


def _pause_at_block(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return getcurrent().parent.switch(_Call(forward, arguments, options))  # type: ignore[union-attr]


def _pause_at_layer(layer: Layer, track_residual: bool, x: Tensor) -> Tensor:
    current: Any = getcurrent()
    if current.target is layer:
        current.parent.switch(x)
    x = current.rounded(layer, x)
    if current.observer is not None:
        current.observer(layer, x.reshape(-1, layer.columns))
    y = current.output(layer, x)
    if track_residual and layer.writes_residual:
        current.residual = current.residual + y.view_as(current.residual)
    return y


class Streams:
    """Use as a context, and inside it take `through` every block in order.

    `paired` adds a second stream that meets no quantized weight. With `reset`, ours restarts from it at each block.
    Activations that `memory` has no room for wait in the folder `scratch`, if there is one. Only `every` n-th
    window of each process takes part. Windows that are kept `apart` go along, and are seen only in `showing_apart`.
    """

    def __init__(
        self,
        model: FloatModel,
        windows: Sequence[Tensor],
        memory: MemoryPlan,
        dtype: torch.dtype = torch.float32,
        paired: bool = False,
        reset: bool = False,
        sharing: Sharing = ALONE,
        scratch: Path | None = None,
        every: int = 1,
        apart: Sequence[Tensor] = (),
    ) -> None:
        self.model, self.memory, self.dtype, self.paired, self.reset = model, memory, dtype, paired, reset
        self.sharing, self.every, ours = sharing, every, sharing.part(windows)
        self._lengths, self._batches = [len(window) for window in ours], batches(ours[::every], BATCH_TOKENS)
        self.window_count = int(sharing.total(torch.tensor(len(ours[::every]), device=model.device)))
        self.apart, self._shown = apart, range(len(self._batches))
        self._batches += batches(apart, BATCH_TOKENS)
        self._spill = Spill(scratch) if scratch is not None and memory.spilled_bytes else None
        self._stack = ExitStack()
        self._journeys: dict[tuple[int, bool], greenlet] = {}  # by batch, and whether it is the float stream
        self._calls: dict[tuple[int, bool], _Call] = {}
        self._visits: dict[tuple[int, bool], _Visit] = {}
        self._weights: dict[bool, dict[Layer, Tensor]] = {}
        self._roundings: dict[Layer, Rounding] = {}
        self.substituted: set[Layer] = set()

    def of_our_tokens(self, values: Tensor) -> Tensor:
        """Of one value for each token of this process's windows, those of the windows that take part."""
        return values if self.every == 1 else torch.cat(values.split(self._lengths)[:: self.every])

    @contextmanager
    def showing_apart(self) -> Iterator[None]:
        before = self._shown, self.window_count
        self._shown, self.window_count = range(self._shown.stop, len(self._batches)), len(self.apart)
        try:
            yield
        finally:
            self._shown, self.window_count = before

    def __enter__(self) -> "Streams":
        model, blocks = self.model, [block.module for block in self.model.blocks]
        with self._stack as stack:
            stack.enter_context(torch.no_grad())
            stack.enter_context(model.residency.streaming(u for u in model.residency.units if u not in blocks))
            stack.enter_context(patched({block: partial(_pause_at_block, block.forward) for block in blocks}))
            stack.callback(self._abandon, self._journeys)
            for index, ids in enumerate(self._batches):
                for is_float in (True,) if self.reset else (False, True) if self.paired else (False,):
                    journey = self._journeys[index, is_float] = greenlet(model.module)
                    self._arrive((index, is_float), journey.switch(input_ids=ids.to(model.device), use_cache=False))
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
        if self._spill is not None:
            self._spill.put_away(key, first_tensor(call.arguments, call.options))

    def _visit(self, index: int, is_float: bool) -> _Visit:
        if (index, is_float) in self._visits:
            return self._visits.pop((index, is_float))
        if self._spill is not None:
            self._spill.bring_back((index, is_float or self.reset))
        call, roundings = self._calls[index, is_float or self.reset], {} if is_float else self._roundings
        return _Visit(call, self._weights[is_float], roundings, self.model.device, self.dtype)

    def _rest(self, key: tuple[int, bool], paused: _Visit) -> None:
        if key[0] < self.memory.held:
            self._visits[key] = paused
        else:
            paused.throw()
            self._release(key)

    def _release(self, key: tuple[int, bool]) -> None:
        if self._spill is not None:
            self._spill.release((key[0], key[1] or self.reset))

    @contextmanager
    def through(self, block: Block) -> Iterator[None]:
        """Inside, the block is resident and its stages can be sampled in order. On leaving, all windows pass it."""
        self.block = block
        layers = {layer.module: partial(_pause_at_layer, layer, self.paired) for layer in block.layers}
        residency, later = self.model.residency, self.model.blocks[self.model.blocks.index(block) + 1 :]
        with (
            residency.resident(block.module),
            residency.reading_ahead(later[0].module if later else None),
            patched(layers),
        ):
            self._weights[False] = {layer: layer.weight.to(factor_dtype(self.dtype)) for layer in block.layers}
            self._weights[True] = dict(self._weights[False]) if self.paired else {}
            try:
                yield
                if block is not self.model.blocks[-1]:
                    for key, journey in self._journeys.items():
                        self._arrive(key, journey.switch(self._visit(*key).finish()))
            finally:
                self._abandon(self._visits)
                self._weights.clear()
                self._roundings.clear()

    def substitute(self, layer: Layer, weight: Tensor) -> None:
        """From now on our stream multiplies by this [out, in] weight."""
        self._weights[False][layer] = weight.to(factor_dtype(self.dtype))
        self.substituted.add(layer)

    def round_inputs(self, layer: Layer, rounding: Rounding) -> None:
        """From now on our stream's input to this layer is rounded, also as it is sampled."""
        self._roundings[layer] = rounding

    def samples(self, stage: list[Layer], with_outputs: bool = False) -> Iterator[Sample]:
        """The input that the layers of `stage` share, batch by batch."""
        layer, is_exact = stage[0], self.dtype != torch.bfloat16
        for index in self._shown:
            ours = self._visit(index, False)
            sample = Sample(ours.reach(layer), None, None, window=self._batches[index].shape[1])
            if self.paired:
                theirs = self._visit(index, True)
                float_inputs = theirs.reach(layer)
                drift = (theirs.residual - ours.residual).reshape(-1, layer.rows) if layer.writes_residual else None
                outputs = theirs.product() if with_outputs and drift is not None and is_exact else None
                sample = Sample(sample.inputs, float_inputs, drift, outputs, sample.window)
                self._rest((index, True), theirs)
            self._rest((index, False), ours)
            yield sample

    def observe(self, observer: Callable[[Layer, Tensor], None]) -> None:
        """Run the whole block once more, showing every layer's input. Experts get their tokens in no fixed order."""
        self._abandon(self._visits)
        for index in self._shown:
            whole = self._visit(index, False)
            whole.observer = observer
            whole.finish()
            self._release((index, False))
