"""Calibration windows on their way through the model, held back until the layer ahead of them is quantized.

Each batch runs the model's own forward pass in a greenlet that pauses at every block's entry, so each block gets the
arguments that the model means it to have. A second greenlet, a `Visit`, runs the block and pauses at a layer's input.
When all batches wait at one layer its Hessian is complete; it is quantized, and they go on. So each block runs once.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from greenlet import getcurrent, greenlet
from torch import Tensor
from torch.utils._pytree import tree_leaves

from tightgrid.kernels.precision import FP32, Precision
from tightgrid.model.float_model import FloatModel
from tightgrid.model.mixture import Mixture
from tightgrid.model.pages import trim_heap
from tightgrid.model.patching import patched
from tightgrid.model.structure import Block, Layer, first_tensor
from tightgrid.runtime.memory import MemoryPlan
from tightgrid.runtime.needs import BATCH_TOKENS
from tightgrid.runtime.sharing import ALONE, Sharing
from tightgrid.runtime.spill import NoSpill, Spill
from tightgrid.runtime.visits import BlockCall, BlockWeights, Visit, local_tensors, stand_ins
from tightgrid.text.windows import batches


class Sample(NamedTuple):
    """One batch at one layer. Each tensor is [tokens, width]."""

    inputs: Tensor
    float_inputs: Tensor | None  # in the model with no quantized layer
    residual_drift: Tensor | None  # the float model's residual stream minus ours, if the layer adds to it
    float_outputs: Tensor | None = None  # of such a layer, without its bias, where they are exact and were asked for
    window: int = 0  # the length of the batch's windows


class Routing(NamedTuple):
    """One batch at a block's experts."""

    inputs: Tensor  # [tokens, width]
    chosen: Tensor  # [tokens, experts a token]
    gates: Tensor  # likewise
    wanted: Tensor | None  # [tokens, width], the output that would leave no drift from the float model
    window: int  # the length of the batch's windows


class _Key(NamedTuple):
    batch: int
    is_float: bool  # whether it is the float twin's


def _pause_at_block(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return getcurrent().parent.switch(BlockCall(forward, arguments, options))  # type: ignore[union-attr]


def _attention_masks(forward_pass: greenlet, window: int) -> list[Tensor]:
    """A model makes the masks for all its blocks at the start. With long windows they outweigh the hidden states."""
    return list({id(t): t for t in local_tensors(forward_pass) if t.shape[2:] == (window, window)}.values())


def _abandon(paused: dict[_Key, Any]) -> None:
    while paused:
        paused.popitem()[1].throw()


class Streams:
    """Use it as a context, and inside that take `through` every block in order.

    `with_float_twin` adds a second stream that meets no quantized weight, and with `restarts_from_float` ours starts
    from that one at each block. Activations that `memory` has no room for wait in the folder `scratch`. Only one window
    in `stride` takes part. The `held_out` windows go along, and are seen only within `showing_held_out`.
    """

    def __init__(
        self,
        model: FloatModel,
        windows: Sequence[Tensor],
        *,
        memory: MemoryPlan,
        precision: Precision = FP32,
        with_float_twin: bool = False,
        restarts_from_float: bool = False,
        sharing: Sharing = ALONE,
        scratch: Path | None = None,
        stride: int = 1,
        held_out: Sequence[Tensor] = (),
    ) -> None:
        self.model, self.memory, self.precision, self.sharing = model, memory, precision, sharing
        self.stride, self.held_out, self.scratch = stride, held_out, scratch
        self.mean_length = sum(map(len, windows)) / len(windows)
        self.with_float_twin, self._restarts_from_float = with_float_twin, restarts_from_float
        ours = sharing.part(windows)
        self.window_count = int(sharing.total(torch.tensor(len(ours[::stride]), device=model.device)))
        self._lengths, self._batches = [len(window) for window in ours], batches(ours[::stride], BATCH_TOKENS)
        self._shown = range(len(self._batches))
        self._batches += batches(held_out, BATCH_TOKENS)
        self._spill = Spill(scratch) if scratch is not None and memory.spilled_bytes else NoSpill()
        self._stack = ExitStack()
        self._forward_passes: dict[_Key, greenlet] = {}
        self._calls: dict[_Key, BlockCall] = {}
        self._paused_visits: dict[_Key, Visit] = {}
        self._paused_bytes: dict[_Key, int] = {}
        self._fetched = ExitStack()  # the layers that are on the device, if the whole block is not

    def of_our_tokens(self, values: Tensor) -> Tensor:
        """From one value for each token of this process's windows, pick those of the windows that take part."""
        return values if self.stride == 1 else torch.cat(values.split(self._lengths)[:: self.stride])

    @contextmanager
    def showing_held_out(self) -> Iterator[None]:
        before = self._shown, self.window_count
        self._shown, self.window_count = range(self._shown.stop, len(self._batches)), len(self.held_out)
        try:
            yield
        finally:
            self._shown, self.window_count = before

    def __enter__(self) -> "Streams":
        model, blocks = self.model, [block.module for block in self.model.blocks]
        kinds = [False, True] if self.with_float_twin else [False]
        if self._restarts_from_float:
            kinds = [True]
        with self._stack as stack:
            stack.enter_context(torch.no_grad())
            stack.enter_context(model.residency.streaming(u for u in model.residency.units if u not in blocks))
            stack.enter_context(patched({block: partial(_pause_at_block, block.forward) for block in blocks}))
            stack.callback(_abandon, self._forward_passes)
            for batch, ids in enumerate(self._batches):
                for key in (_Key(batch, is_float) for is_float in kinds):
                    forward_pass = self._forward_passes[key] = greenlet(model.module)
                    call = forward_pass.switch(input_ids=ids.to(model.device), use_cache=False)
                    if self.memory.spilled_bytes:
                        for mask in _attention_masks(forward_pass, ids.shape[1]):
                            self._spill.put_away(key, mask, changes=False)
                    self._wait(key, call)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._calls.clear()
        self._stack.close()

    def _wait(self, key: _Key, call: BlockCall) -> None:
        """Keep a batch at a block's entry."""
        self._calls[key] = call
        self._spill.put_away(key, first_tensor(call.arguments, call.options))

    def _entry(self, key: _Key) -> _Key:
        """The stream from whose input a visit starts."""
        return _Key(key.batch, key.is_float or self._restarts_from_float)

    def _visit(self, key: _Key, leaving: bool = False) -> Visit:
        """A batch that is `leaving` the block goes back to the model, which needs more than the block's arguments."""
        if key in self._paused_visits:
            del self._paused_bytes[key]
            return self._paused_visits.pop(key)
        entry = self._entry(key)
        self._spill.bring_back(entry, None if leaving else tree_leaves(self._calls[entry]))
        weights = self._float_weights if key.is_float else self.weights
        return Visit(self._calls[entry], weights, self.model.device)

    def _keep_or_drop(self, key: _Key, visit: Visit) -> None:
        """A visit that there is no room for is made again for the next stage."""
        room = self.memory.paused_bytes - sum(self._paused_bytes.values())
        if room > 0 and (held := visit.held_bytes()) <= room:
            self._paused_visits[key], self._paused_bytes[key] = visit, held
        else:
            visit.throw()
            self._spill.release(self._entry(key))

    def _drop_paused(self) -> None:
        _abandon(self._paused_visits)
        self._paused_bytes.clear()

    def _fetch_up_to(self, stage: list[Layer] | None) -> None:
        """Where a block is taken a stage at a time, bring the layers that run up to `stage`, or all but the experts."""
        self._make_room()
        if not self.memory.holds_block:
            stages = self.block.stages
            stages = stages[: stages.index(stage) + 1] if stage in stages else stages
            modules = (layer.module for each in stages for layer in each)
            self._fetched.enter_context(self.model.residency.resident(*modules))

    def _make_room(self) -> None:
        """Running and solving take turns. Give back what the one before has left."""
        self._fetched.close()
        if self.memory.is_tight:
            trim_heap()

    @contextmanager
    def through(self, block: Block) -> Iterator[None]:
        """Inside, the block's stages can be sampled in order and its `weights` changed. Then all windows pass it."""
        self.block = block
        residency, later = self.model.residency, self.model.blocks[self.model.blocks.index(block) + 1 :]
        with (
            residency.resident(block.module, room=None if self.memory.holds_block else 0),
            residency.reading_ahead(later[0].module if later and self.memory.holds_block else None),
            patched(stand_ins(block, self.with_float_twin)),
        ):
            self.weights = BlockWeights(block, self.precision, self.memory.widens_block)
            self._float_weights = self.weights.float_twin() if self.with_float_twin else self.weights
            try:
                yield
                if later:
                    self._fetch_up_to(None)
                    for key, forward_pass in self._forward_passes.items():
                        self._wait(key, forward_pass.switch(self._visit(key, leaving=True).finish()))
            finally:
                self._drop_paused()
                self.weights.clear()
                self._float_weights.clear()
                self._make_room()

    def samples(self, stage: list[Layer], with_outputs: bool = False) -> Iterator[Sample]:
        """The input that the layers of `stage` share, batch by batch."""
        self._fetch_up_to(stage)
        for batch in self._shown:
            yield self._sample(batch, stage[0], with_outputs and not self.precision.is_coarse)
        self._make_room()

    def _sample(self, batch: int, layer: Layer, with_outputs: bool) -> Sample:
        ours = self._visit(_Key(batch, False))
        sample = Sample(ours.run_up_to(layer), None, None, window=self._batches[batch].shape[1])
        if self.with_float_twin:
            twin = self._visit(_Key(batch, True))
            float_inputs = twin.run_up_to(layer)
            drift = self._residual_drift(twin, ours) if layer.writes_residual else None
            outputs = twin.target_product() if with_outputs and drift is not None else None
            sample = Sample(sample.inputs, float_inputs, drift, outputs, sample.window)
            self._keep_or_drop(_Key(batch, True), twin)
        self._keep_or_drop(_Key(batch, False), ours)
        return sample

    def _residual_drift(self, twin: Visit, ours: Visit) -> Tensor:
        """In the units of what a layer adds to the stream."""
        return (twin.residual - ours.residual).flatten(0, -2).div_(self.block.residual_gain)

    def routings(self, mixture: Mixture, with_wanted: bool) -> Iterator[Routing]:
        """What the block's experts are given, batch by batch."""
        self._fetch_up_to(None)
        for batch in self._shown:
            yield self._routing(batch, mixture, with_wanted)
        self._make_room()

    def _routing(self, batch: int, mixture: Mixture, with_wanted: bool) -> Routing:
        ours, wanted = self._visit(_Key(batch, False)), None
        routed = ours.run_up_to_experts(mixture)
        if with_wanted:
            twin = self._visit(_Key(batch, True))
            twin.run_up_to_experts(mixture)
            wanted = twin.target_product()
            if mixture.writes_residual:
                wanted = wanted + self._residual_drift(twin, ours)
            self._keep_or_drop(_Key(batch, True), twin)
        self._keep_or_drop(_Key(batch, False), ours)
        return Routing(*routed, wanted, self._batches[batch].shape[1])

    def observe(self, layers: Collection[Layer]) -> Iterator[tuple[Layer, Tensor]]:
        """Run the whole block once more for the inputs of experts that are no `Mixture`, in no fixed order."""
        self._drop_paused()
        self._fetch_up_to(None)
        for key in (_Key(batch, False) for batch in self._shown):
            visit = self._visit(key)
            visit.observed = layers
            visit.finish()
            self._spill.release(self._entry(key))
            yield from visit.observations
        self._make_room()
