"""`--distill` as steps of a run, which can be stopped and taken up again."""

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from tightgrid.job.plan import Plan
from tightgrid.job.solving import Quantized, step_name
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.shelf import Shelf
from tightgrid.passes.distill import Tuned, distill, schedule, teacher_states
from tightgrid.passes.solved import SolvedLayers
from tightgrid.passes.student import Student
from tightgrid.runtime.workspace import Workspace, numbered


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
    windows = text.fitted + text.teachers + text.held_out
    examples = list(zip(windows, _teacher_states(plan, workspace, model, windows, len(text.teachers)), strict=True))
    order = schedule(recipe.distill, len(text.fitted), len(text.teachers), recipe.seed)
    student = Student(model, layers.tensors, layers.schemes, recipe, plan.precision, shelf)
    steps = workspace.steps(step_name(plan, quantized.goal, "tuning"), "Distilling", len(order), student)
    held_out = examples[-len(text.held_out) :]
    return distill(student, [examples[index] for index in order], held_out, plan.memory, steps)


def _teacher_states(
    plan: Plan, workspace: Workspace, model: FloatModel, windows: list[Tensor], teachers: int
) -> list[Tensor]:
    """The backward pass may have kept those of the first windows. Outputs may differ in their number of `teachers`."""
    kept = workspace.journal.find(f"teacher-start-of-{teachers}")
    states = {} if kept is None else kept.tensors
    name = f"teacher-from-{len(states)}-of-{teachers}"
    with Shelf(workspace.journal.folder, plan.memory.backward_room // 2) as shelf:
        run = partial(teacher_states, model, windows[len(states) :], plan.precision, plan.memory, shelf)
        states |= workspace.once(name, lambda: numbered(run(), len(states))).tensors
    return [states[str(index)] for index in range(len(windows))]
