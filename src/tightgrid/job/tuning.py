"""`--distill` as steps of a run, which can be stopped and taken up again."""

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from tightgrid.job.plan import Plan
from tightgrid.job.solving import Quantized, step_name
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.shelf import Shelf
from tightgrid.passes.distill import Tuned, distill, schedule, split_held_out, teacher_states
from tightgrid.passes.solved import SolvedLayers
from tightgrid.passes.student import Student
from tightgrid.runtime.journal import Entry
from tightgrid.runtime.workspace import Workspace


def distilled(plan: Plan, workspace: Workspace, quantized: Quantized) -> Quantized:
    if not quantized.text.held_out:
        note = "Distillation was skipped: it needs two windows, one of them to check itself on."
        return replace(quantized, notes=[note])
    room = math.inf if plan.memory.tunes_in_memory else plan.memory.backward_room // 2
    with workspace.timed("distillation"), Shelf(workspace.journal.folder, room) as shelf:
        step = step_name(plan, quantized.goal, "tuned")
        tensors, notes = workspace.once(step, partial(_tune, plan, workspace, quantized, shelf))
    layers = quantized.layers
    return replace(quantized, layers=SolvedLayers(layers.tensors | tensors, layers.facts), notes=notes)


def _tune(plan: Plan, workspace: Workspace, quantized: Quantized, shelf: Shelf) -> Tuned:
    model, text, layers, recipe = quantized.model, quantized.text, quantized.layers, quantized.goal.recipe
    further, judges = split_held_out(text.tuning)
    written, held_out = text.teachers + further, text.held_out + judges
    windows = text.fitted + written + held_out
    examples = list(zip(windows, _teacher_states(plan, workspace, model, windows), strict=True))
    order = schedule(recipe.distill, len(text.fitted), len(written), recipe.seed)
    student = Student(model, layers.tensors, layers.schemes, recipe, plan.precision, shelf)
    steps = workspace.steps(step_name(plan, quantized.goal, "tuning"), "Distilling", len(order), student)
    return distill(student, [examples[index] for index in order], examples[-len(held_out) :], plan.memory, steps)


def _teacher_states(plan: Plan, workspace: Workspace, model: FloatModel, windows: list[Tensor]) -> list[Tensor]:
    """All outputs share them."""
    names = [str(index) for index in range(len(windows))]
    with Shelf(workspace.journal.folder, plan.memory.backward_room // 2) as shelf:
        run = partial(teacher_states, model, windows, plan.precision, plan.memory, shelf)
        states = workspace.once("teacher", lambda: Entry(dict(zip(names, run(), strict=True)), None)).tensors
    return [states[name] for name in names]
