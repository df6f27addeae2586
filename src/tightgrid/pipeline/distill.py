"""Tuning the quantized model to lower its KL divergence from the float one."""

import math
import time
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from tightgrid.model.backward import differentiable
from tightgrid.model.float_model import FloatModel
from tightgrid.model.head import Head
from tightgrid.pipeline.student import Student
from tightgrid.pipeline.work import Piece, Work
from tightgrid.progress import task, track

SAVE_EVERY = 120.0  # seconds
SAVE_SHARE = 0.02  # of the time, at most, goes to saving
FULL_RATE_STEPS = 64  # a longer run takes smaller steps


def split_held_out(windows: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Windows to work with, and a few that only judge the tuning. The sweep must not see those either: it would fit
    them, and the untuned model would seem better than it is."""
    if len(windows) < 2:
        return windows, []
    count = max(1, min(len(windows) // 16, 8))
    held = {(2 * index + 1) * len(windows) // (2 * count) for index in range(count)}
    return [w for index, w in enumerate(windows) if index not in held], [windows[index] for index in sorted(held)]


def _gradient(head: Head, teacher: Tensor, logits: Tensor, span: slice) -> Tensor:
    return logits.softmax(-1).sub_(head.logits(teacher[span]).softmax(-1)).div_(len(teacher))


@torch.no_grad()
def _divergence(head: Head, windows: Sequence[Tensor], teacher: Sequence[Tensor]) -> float:
    total = 0.0
    for window, wanted in zip(windows, teacher, strict=True):
        hidden, wanted = head.inputs(window[None]), wanted.to(head.subject.device)
        for span in head.spans(len(hidden)):
            ours, theirs = (head.logits(each[span]).log_softmax(-1) for each in (hidden, wanted))
            total += float(
                (theirs - ours).nan_to_num_(math.nan, 0).mul_(theirs.exp()).masked_fill_(theirs == -math.inf, 0).sum()
            )
    return total / sum(map(len, windows))


def schedule(passes: int, real: int, written: int, seed: int) -> list[int]:
    """The window of each step: the calibration text `passes` times, and the teacher's own once, spread evenly."""
    random, order = torch.Generator().manual_seed(seed), []
    for extra in (real + torch.arange(written)).tensor_split(passes):
        pool = torch.cat([torch.arange(real), extra])
        order += pool[torch.randperm(len(pool), generator=random)].tolist()
    return order


def rate_factor(step: int, steps: int) -> float:
    """Decays linearly to nothing.

    A real-valued code feels no pull until it rounds to its neighbour, so until then the gradients' noise walks it
    about freely, as far as rate·√steps. If that reaches half a step, codes flip at random and the model gets worse.
    So the rate falls with √steps: the walk stays as short, and a steady gradient still carries a code further.
    """
    return (1 - step / steps) * min(1.0, math.sqrt(FULL_RATE_STEPS / steps))


def keep_targets(work: Work, states: Sequence[Tensor]) -> None:
    """Keep what reached the float model's head for the first windows, so that the teacher need not run on them."""
    work.save("teacher-start", Piece({str(index): state for index, state in enumerate(states)}, None))


def _targets(subject: FloatModel, windows: list[Tensor], dtype: torch.dtype, whole: bool, work: Work) -> list[Tensor]:
    """What reaches the float model's head for each window; memory-mapped."""
    known = {} if (start := work.find("teacher-start")) is None else start.tensors
    if (rest := work.find("teacher")) is None or len(known | rest.tensors) < len(windows):
        with (
            torch.no_grad(),
            subject.residency.runnable(whole),
            subject.in_precision(dtype if whole else torch.float32),
        ):
            head, missing = Head(subject, dtype), track(range(len(known), len(windows)), "Running the teacher")
            work.save(
                "teacher", Piece({str(index): head.inputs(windows[index][None]).cpu() for index in missing}, None)
            )
        rest = work.load("teacher")
    known |= rest.tensors
    return [known[str(index)] for index in range(len(windows))]


def distill(
    subject: FloatModel,
    student: Student,
    windows: list[Tensor],
    order: list[int],
    held: list[Tensor],
    whole: bool,
    work: Work,
) -> Piece:
    """The tuned tensors, or none if the untuned ones do better on the `held` windows; and both divergences."""
    targets = _targets(subject, windows + held, student.dtype, whole, work)
    with student.installed(), differentiable(subject, whole):
        head = Head(subject, student.dtype)
        if (saved := work.find("tuning")) is None:
            done, before = 0, _divergence(head, held, targets[len(windows) :])
        else:
            student.restore(saved.tensors)
            done, before = saved.facts
            del saved
        next_save = time.monotonic() + SAVE_EVERY
        with task("Distilling", len(order) - done) as advance:
            for step in range(done, len(order)):
                student.pace.step, student.pace.factor = step + 1, rate_factor(step, len(order))
                wanted = targets[order[step]].to(subject.device)
                head.backward(head.inputs(windows[order[step]][None]), partial(_gradient, head, wanted))
                student.finish_step()
                if (now := time.monotonic()) > next_save:
                    work.save("tuning", Piece(student.state(), [step + 1, before]))
                    next_save = time.monotonic() + max(SAVE_EVERY, (time.monotonic() - now) / SAVE_SHARE)
                advance()
        tuned = student.settle()
        after = _divergence(head, held, targets[len(windows) :])
    return Piece(tuned if after < before else {}, {"before": before, "after": after if math.isfinite(after) else None})
