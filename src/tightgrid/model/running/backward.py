"""Running a model backwards: window by window if it fits in memory, and otherwise block by block."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.utils.checkpoint import checkpoint

from tightgrid.errors import TightgridError, first_line
from tightgrid.kernels.precision import Precision
from tightgrid.model.float_model import FloatModel
from tightgrid.model.pages import trim_heap
from tightgrid.model.patching import patched
from tightgrid.model.running.forward import run_by_block
from tightgrid.model.running.head import Head, blocks_skipped, head_inputs
from tightgrid.model.running.replay import Recorder, Recording, send_back, tracked
from tightgrid.model.running.shelf import Shelf, Shelved
from tightgrid.model.structure import Block, first_tensor, probe_ids
from tightgrid.progress import task

_BACKWARD_COST = 3  # of running a block again and backwards, in forward passes
_STEPS_BETWEEN_TRIMS = 16


def _recomputed(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    return checkpoint(partial(tracked, forward, **options), *arguments, use_reentrant=False)


@contextmanager
def differentiable(model: FloatModel, whole: bool) -> Iterator[None]:
    """A context in which one window's gradients reach every block.

    Unless the `whole` model fits in memory, only each block's input is kept, and the backward pass runs it again.
    """
    with model.residency.runnable(whole), torch.enable_grad():
        wrap = tracked if whole else _recomputed
        with patched({block.module: partial(wrap, block.module.forward) for block in model.blocks}):
            yield


@contextmanager
def _trimming_task(title: str, steps: int) -> Iterator[Callable[[], None]]:
    """A `task` that trims the heap now and then.

    Each step leaves a few small objects in the space of its freed activations, which then fits no others.
    """
    with task(title, steps) as advance:
        done = itertools.count(1)

        def step() -> None:
            if next(done) % _STEPS_BETWEEN_TRIMS == 0:
                trim_heap()
            advance()

        yield step


@dataclass
class BackwardPass:
    """Takes many windows forwards and backwards. Each block meets their gradients in the windows' order."""

    model: FloatModel
    precision: Precision
    title: str  # of the progress display
    room: float  # bytes of memory for the head, or for the windows that go forwards side by side
    at_head: Callable[[Head, Tensor], Tensor]  # from a window's input to the head, to the gradient there
    watching: Callable[[Block], AbstractContextManager[None]]  # open while all windows' gradients cross the block

    def by_window(self, windows: Sequence[Tensor], after_window: Callable[[], None]) -> None:
        """The fastest way, for which all blocks are in memory and watched at once. The last block is left first."""
        model = self.model
        with ExitStack() as watched:
            for block in model.blocks:
                watched.enter_context(self.watching(block))
            with (
                differentiable(model, whole=True),
                model.in_precision(self.precision, True),
                task(self.title, len(windows)) as advance,
            ):
                head = Head(model, self.precision, self.room)
                for window in windows:
                    hidden = head_inputs(model, window[None])
                    hidden.backward(self.at_head(head, hidden.detach()))
                    after_window()
                    advance()
                del head

    def by_block(self, windows: Sequence[Tensor], shelf: Shelf) -> None:
        """One block is in memory and watched at a time, from the last. Inputs and gradients wait on the `shelf`."""
        model, residency = self.model, self.model.residency
        calls = len(windows) * len(model.blocks)
        steps = calls // _BACKWARD_COST + len(windows) + calls  # of like length, so that they tell the time left
        with (
            model.residency.runnable(whole=False),
            model.in_precision(self.precision, False),
            torch.enable_grad(),
            _trimming_task(self.title, steps) as advance,
        ):
            recordings, ends = self._forwards(windows, shelf, advance)
            self._through_head(ends, advance)
            for block, ahead in zip(model.blocks[::-1], [*model.blocks[-2::-1], None], strict=True):
                with (
                    self.watching(block),
                    residency.resident(block.module),
                    residency.reading_ahead(ahead.module if ahead else None),
                ):
                    while recordings[block]:
                        recordings[block].pop(0).run_backwards()
                        advance()

    def _forwards(
        self, windows: Sequence[Tensor], shelf: Shelf, advance: Callable[[], None]
    ) -> tuple[dict[Block, list[Recording]], list[tuple[Shelved, GradientEdge]]]:
        """Each block's calls, and each window's input to the head with its place in the graph."""
        recordings: dict[Block, list[Recording]] = {block: [] for block in self.model.blocks}
        recorder, ends = Recorder(shelf), []

        def record(block: Block, call: partial) -> Any:
            result, recording = recorder.record(call.func, *call.args, **call.keywords)
            recordings[block].append(recording)
            if sum(map(len, recordings.values())) % _BACKWARD_COST == 0:
                advance()
            return result

        def keep(hidden: Tensor) -> None:
            ends.append((shelf.put(hidden), get_gradient_edge(hidden)))

        with recorder.between_blocks():
            run_by_block(self.model, windows, self.room, record, keep)
        return recordings, ends

    def _through_head(self, ends: list[tuple[Shelved, GradientEdge]], advance: Callable[[], None]) -> None:
        head = Head(self.model, self.precision, self.room)
        while ends:
            hidden, edge = ends.pop(0)
            send_back([edge], [self.at_head(head, hidden.get())])
            advance()


def _kind(block: nn.Module) -> Hashable:
    return frozenset(map(type, block.modules()))


def _try_backwards(model: FloatModel, kind_of: Callable[[nn.Module], Hashable]) -> None:
    """Run one block of each kind forwards and at once backwards, and then what lies between them and the head."""
    ids, recorder = probe_ids(model.source.cutter.vocabulary)[:1], Recorder(Shelf())

    def there_and_back(block: nn.Module, forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        with model.residency.resident(block):
            result, recording = recorder.record(forward, *arguments, **options)
            first_tensor(result).sum().backward()
            recording.run_backwards()
        return result

    with model.residency.runnable(whole=False), torch.enable_grad():
        blocks = {each.module: partial(there_and_back, each.module, each.module.forward) for each in model.blocks}
        with patched(blocks), blocks_skipped(model, {}, kind_of):
            hidden = head_inputs(model, ids)
        if hidden.shape[:-1] != (ids.numel(),):
            raise ValueError("its head does not get one vector a token")
        hidden.sum().backward()


def check_differentiable(model: FloatModel, remedy: str) -> None:
    """Refuse a model that cannot be split at its head and run backwards."""
    with suppress(Exception):  # a block may need one that was skipped, so a failure is confirmed on all of them
        return _try_backwards(model, _kind)
    try:
        _try_backwards(model, id)
    except Exception as error:  # a model's own code may raise anything
        kind = type(model.module).__name__
        raise TightgridError(f"{kind} cannot be run backwards ({first_line(error)}). {remedy}.") from error
