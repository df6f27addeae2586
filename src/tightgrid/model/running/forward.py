"""Taking many windows through a model that does not fit, so that each block is loaded once for all of them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from greenlet import getcurrent, greenlet
from torch import Tensor

from tightgrid.model.float_model import FloatModel
from tightgrid.model.patching import patched
from tightgrid.model.running.head import head_inputs
from tightgrid.model.running.replay import tensors_in
from tightgrid.model.structure import Block

_LEAST_ROOM = 2**26  # bytes


def _pause(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Stands in for a block. Hands the call to the main greenlet, and returns the result that comes back."""
    return getcurrent().parent.switch(partial(forward, *arguments, **options))  # type: ignore[union-attr]


def _waiting_bytes(call: partial) -> int:
    """What a paused window holds: its block's arguments, and as much again for the model's own variables."""
    return 2 * sum((t if t._base is None else t._base).nbytes for t in tensors_in((call.args, call.keywords)))


def run_by_block(
    model: FloatModel,
    windows: Sequence[Tensor],
    room: float,
    run_block: Callable[[Block, partial], Any],
    at_head: Callable[[Tensor], None],
) -> None:
    """Use it within `Residency.runnable`. Windows go side by side, as many at a time as fit in `room` bytes.

    `run_block` is to make each call of a block, and return its result. `at_head` gets each window's `head_inputs`.
    """
    residency, started = model.residency, 0
    following = [*(block.module for block in model.blocks[1:]), None]
    waiting: dict[greenlet, Any] = {}  # each window's forward pass, and the call that it waits at
    with patched({block.module: partial(_pause, block.module.forward) for block in model.blocks}):
        try:
            while started < len(windows):
                held = 0
                while started < len(windows) and held < max(room, _LEAST_ROOM):
                    forward_pass = greenlet(head_inputs)
                    waiting[forward_pass] = forward_pass.switch(model, windows[started][None])
                    held, started = held + _waiting_bytes(waiting[forward_pass]), started + 1
                for block, ahead in zip(model.blocks, following, strict=True):
                    with residency.resident(block.module), residency.reading_ahead(ahead):
                        for forward_pass in list(waiting):
                            waiting[forward_pass] = forward_pass.switch(run_block(block, waiting[forward_pass]))
                            if forward_pass.dead:
                                at_head(waiting.pop(forward_pass))
        finally:
            for forward_pass in waiting:
                forward_pass.throw()
