"""Tuning the quantized model to lower its KL divergence from the float one."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tightgrid.kernels.precision import Precision
from tightgrid.model.float_model import FloatModel
from tightgrid.model.pages import release_pages
from tightgrid.model.running.backward import differentiable
from tightgrid.model.running.forward import run_by_block
from tightgrid.model.running.head import Head, head_inputs
from tightgrid.model.running.shelf import Shelf
from tightgrid.model.structure import Block
from tightgrid.passes.student import Student
from tightgrid.progress import task
from tightgrid.runtime.memory import MemoryPlan

FULL_RATE_STEPS = 64  # a longer run takes smaller steps

Example = tuple[Tensor, Tensor]  # a window, and what reaches the float model's head for it


class Tuned(NamedTuple):
    tensors: dict[str, Tensor]  # none, if the untuned ones do better
    notes: list[str]


def split_held_out(windows: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Windows to work with, and a few that only judge the tuning. The sweep must not see those either: it would fit
    them, and the untuned model would seem better than it is."""
    if len(windows) < 2:
        return windows, []
    count = max(1, min(len(windows) // 16, 8))
    held = {(2 * index + 1) * len(windows) // (2 * count) for index in range(count)}
    return [w for index, w in enumerate(windows) if index not in held], [windows[index] for index in sorted(held)]


def _fetched(teacher: Tensor, head: Head) -> Tensor:
    """A copy of states that are mapped from a file, whose pages would otherwise add up over the text."""
    copy = teacher.to(head.model.device, copy=True)
    release_pages([teacher])
    return copy


def _gradient(head: Head, teacher: Tensor, logits: Tensor, span: slice) -> Tensor:
    return logits.softmax(-1).sub_(head.logits(teacher[span]).softmax(-1)).div_(len(teacher))


@torch.no_grad()
def _divergence(head: Head, examples: Sequence[Example]) -> float:
    total = 0.0
    for window, teacher in examples:
        hidden, teacher = head_inputs(head.model, window[None]), _fetched(teacher, head)
        for span in head.spans(len(hidden)):
            ours, theirs = (head.logits(each[span]).log_softmax(-1) for each in (hidden, teacher))
            total += float(
                (theirs - ours).nan_to_num_(math.nan, 0).mul_(theirs.exp()).masked_fill_(theirs == -math.inf, 0).sum()
            )
    return total / sum(len(window) for window, _ in examples)


def schedule(passes: int, real: int, written: int, seed: int) -> list[int]:
    """The window of each step: the calibration text `passes` times, and the teacher's own once, spread evenly."""
    random, order = torch.Generator().manual_seed(seed), []
    for extra in (real + torch.arange(written)).tensor_split(passes):
        pool = torch.cat([torch.arange(real), extra])
        order += pool[torch.randperm(len(pool), generator=random)].tolist()
    return order


def rate_factor(step: int, steps: int) -> float:
    """The learning rate, which decays linearly to zero.

    A real-valued code feels no pull until it rounds to its neighbour, so until then the gradients' noise walks it
    about freely, as far as rate·√steps. If that reaches half a step, codes flip at random and the model gets worse.
    So the rate falls with √steps: the walk stays as short, and a steady gradient still carries a code further.
    """
    return (1 - step / steps) * min(1.0, math.sqrt(FULL_RATE_STEPS / steps))


@torch.no_grad()
def teacher_states(
    model: FloatModel, windows: Sequence[Tensor], precision: Precision, memory: MemoryPlan, shelf: Shelf
) -> list[Tensor]:
    """What reaches the float model's head for each window. The tensors can be read while `shelf` is open."""
    states, whole, calls = [], memory.fits_whole, itertools.count(1)
    with (
        model.residency.runnable(whole),
        model.in_precision(precision, whole),
        task("Running the teacher", len(windows)) as advance,
    ):

        def run(block: Block, call: Callable[[], Any]) -> Any:
            result = call()
            if next(calls) % len(model.blocks) == 0:  # as much work as one window takes
                advance()
            return result

        def keep(hidden: Tensor) -> None:
            states.append(shelf.put(hidden.cpu()).lazily())

        run_by_block(model, windows, 0 if whole else memory.backward_room // 2, run, keep)
    return states


def distill(
    student: Student, examples: list[Example], held_out: list[Example], memory: MemoryPlan, steps: Iterable[int]
) -> Tuned:
    """Tune on `examples`, at each index that `steps` gives. The `held_out` ones only judge the result."""
    model = student.model
    with student.installed(), differentiable(model, memory.tunes_in_memory):
        head = Head(model, student.precision, memory.backward_room // 2)
        before = _divergence(head, held_out)
        for step in steps:
            student.learning_rate.step, student.learning_rate.factor = step + 1, rate_factor(step, len(examples))
            window, teacher = examples[step]
            hidden = head_inputs(model, window[None])
            hidden.backward(head.gradient(hidden, partial(_gradient, head, _fetched(teacher, head)))[0])
            student.finish_step()
        tuned = student.settle()
        after = _divergence(head, held_out)
    verdict = "" if after < before else ", so the untuned model was kept"
    notes = [f"Distillation took the KL on held-out windows from {before:.4g} to {after:.4g}{verdict}."]
    return Tuned(tuned if after < before else {}, notes)
