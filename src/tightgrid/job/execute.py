"""The passes, in order."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from tightgrid import progress
from tightgrid.errors import TightgridError
from tightgrid.grids import Grid
from tightgrid.job.costs import phase_costs
from tightgrid.job.goals import Goal
from tightgrid.job.plan import Plan
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes.allocation import Damages, allocate, measure_damage
from tightgrid.passes.distill import distill, schedule, split_held_out, teacher_states
from tightgrid.passes.fusing import write_fused
from tightgrid.passes.sensitivity import Sensitivities, measure_sensitivity
from tightgrid.passes.statistics import gather_statistics
from tightgrid.passes.student import Student
from tightgrid.passes.sweep import SolvedLayers, substitute_solved, sweep_stages
from tightgrid.passes.tables import TableStatistics, solve_table, table_damages
from tightgrid.passes.text import missing_windows, own_windows, shortage_warnings
from tightgrid.progress import log, track
from tightgrid.runtime.streams import Streams
from tightgrid.runtime.workspace import Workspace, numbered
from tightgrid.solver.matrix import engine_of, reads_float_inputs

_FEWEST_WINDOWS, _FEWEST_BACKWARDS, _THINNEST = 8, 16, 4


@dataclass(frozen=True)
class Calibrated:
    """The windows of a run, by what they are for."""

    given: list[Tensor]  # the user's, in the order of the text, then the model's own in place of those that are missing
    fitted: list[Tensor]  # those of them that are quantized on
    held: list[Tensor]  # the rest, which only judge
    added: list[Tensor]  # the teacher's
    warnings: list[str]


@dataclass(frozen=True)
class Quantized:
    goal: Goal
    model: FloatModel  # with the rotation fused, if it is
    text: Calibrated
    layers: SolvedLayers  # memory-mapped, and with the floats that were tuned
    tables: SolvedLayers
    notes: list[str]


class _Measured(NamedTuple):
    """What all outputs share."""

    model: FloatModel
    windows: list[Tensor]
    sensitivities: Sensitivities
    table_hessians: dict[str, Tensor]


def execute(plan: Plan, workspace: Workspace) -> list[Quantized]:
    """One for each goal; none on all ranks but the first."""
    model = _fuse(plan, workspace) if plan.recipe.rotate == "fused" else plan.model
    count = len(plan.windows) + missing_windows(plan.windows, plan.recipe) + plan.recipe.teacher_samples
    strides = _backward_thinning(plan, workspace, count), _thinning(plan, workspace, count)
    progress.schedule().phases = phase_costs(plan, workspace.ranks.count, *strides)
    text = _gather_text(plan, workspace, model)
    if unfinished := [goal for goal in plan.goals if not workspace.finished(sum(_steps(plan, goal), []))]:
        measured = _measure(plan, workspace, model, text.fitted + text.added)
        with workspace.timed("allocation"):
            damages = _damages(plan, workspace, measured) if plan.recipe.is_budget else {}
        for goal in unfinished:
            grids = allocate(goal.choices, damages, goal.budget, bool(goal.tables))
            _solve_tables(plan, workspace, measured, goal, grids)
            with workspace.timed("blocks"):
                _sweep(plan, workspace, measured, goal, grids)
    results = []
    for goal in plan.goals if workspace.ranks.leads else ():
        layers, tables = (SolvedLayers(*workspace.journal.merged(steps)) for steps in _steps(plan, goal))
        quantized = Quantized(goal, model, text, layers, tables, [])
        results.append(_distill(plan, workspace, quantized) if plan.recipe.distill else quantized)
    return results


def _step(plan: Plan, goal: Goal, name: str) -> str:
    return f"{name}-of-{plan.goals.index(goal)}" if plan.request.is_several else name


def _steps(plan: Plan, goal: Goal) -> tuple[list[str], list[str]]:
    """The journal's names for the blocks, and for the tables."""
    blocks = [_step(plan, goal, f"block-{index}") for index in range(len(plan.model.blocks))]
    return blocks, [_step(plan, goal, f"table-{index}") for index in range(len(goal.tables))]


def _fuse(plan: Plan, workspace: Workspace) -> FloatModel:
    folder = workspace.folder("fused", partial(write_fused, plan.model, plan.recipe.rotation_seed))
    return FloatModel(Source(folder, None, plan.request.trust_remote_code), plan.model.device, plan.request.ignore)


def _gather_text(plan: Plan, workspace: Workspace, model: FloatModel) -> Calibrated:
    recipe, write = plan.recipe, partial(own_windows, model, plan.recipe, plan.memory)
    given = plan.windows
    try:
        if missing := missing_windows(given, recipe):
            given = given + workspace.windows("text", partial(write, missing, recipe.seed))
    except TightgridError:
        if not given:
            raise
        log.warning("The model cannot write more text, so the text given must do.")
    for warning in (warnings := shortage_warnings(model, given, recipe)):
        log.warning("%s", warning)
    fitted, held = split_held_out(given) if recipe.distill else (given, [])
    # A sweep fits its Hessians so closely that their sampling error limits it, so more text pays.
    more = partial(write, recipe.teacher_samples, recipe.seed + 1, fitted)
    added = workspace.windows("teacher-text", more) if recipe.teacher_samples else []
    return Calibrated(given, fitted, held, added, warnings)


def _thinning(plan: Plan, workspace: Workspace, windows: int) -> int:
    """Only every n-th window is needed to price the grids of a size or a type, and for the tables' Hessians."""
    enough = windows // max(_FEWEST_WINDOWS, workspace.ranks.count)
    return 1 if plan.recipe.bits % 1 else max(1, min(enough, _THINNEST))


def _backward_thinning(plan: Plan, workspace: Workspace, windows: int) -> int:
    """A backward pass costs as much as the sweep, and Fisher blocks from half of it lose no more."""
    if plan.recipe.distill:
        return 1
    if plan.recipe.fisher:
        return 2 if windows >= 2 * max(_FEWEST_BACKWARDS, workspace.ranks.count) else 1
    return _thinning(plan, workspace, windows)


def _measure(plan: Plan, workspace: Workspace, model: FloatModel, windows: list[Tensor]) -> _Measured:
    """The teacher's states come free with this pass, so they are kept for distillation."""
    recipe, ranks = plan.recipe, workspace.ranks
    if not recipe.needs_sensitivity:
        return _Measured(model, windows, {}, {})
    every = _backward_thinning(plan, workspace, len(windows))
    states = list[Tensor]() if recipe.distill and ranks.leads and not plan.memory.spilled_bytes else None
    tables = TableStatistics(model, plan.goals[0].tables)
    with workspace.timed("sensitivity"):
        found = measure_sensitivity(model, windows, plan.dtype, recipe, plan.memory, ranks, states, tables, every)
    if states:
        workspace.keep("teacher-start", numbered(states))
    return _Measured(model, windows, found, tables.hessians(len(windows[::every]), ranks))


def _damages(plan: Plan, workspace: Workspace, measured: _Measured) -> Damages:
    (model, windows, sensitivities, hessians), goal, ranks = measured, plan.goals[0], workspace.ranks

    def measure() -> tuple[dict[str, Tensor], Damages]:
        every, scratch = _thinning(plan, workspace, len(windows)), workspace.journal.folder
        with Streams(model, windows, plan.memory, plan.dtype, sharing=ranks, scratch=scratch, every=every) as streams:
            means = [each.mean_bits for each in plan.goals]
            damages = measure_damage(streams, goal.recipe, goal.choices, sensitivities, means)
        return {}, damages | table_damages(model, goal.tables, hessians, goal.recipe, goal.choices, windows)

    damages = workspace.jointly("damages", measure).facts
    return ranks.from_leader(lambda: damages)  # a rounding may tip another rank's choice


def _solve_tables(plan: Plan, workspace: Workspace, measured: _Measured, goal: Goal, grids: dict[str, Grid]) -> None:
    for step, table in zip(_steps(plan, goal)[1], goal.tables, strict=True):
        hessian, grid = measured.table_hessians[table.name], grids[table.name]
        solve = partial(solve_table, measured.model, table, hessian, goal.recipe, grid, workspace.ranks)
        with workspace.timed("tables"):
            workspace.jointly(step, solve)


def _sweep(plan: Plan, workspace: Workspace, measured: _Measured, goal: Goal, grids: dict[str, Grid]) -> None:
    (model, windows, sensitivities, _), recipe = measured, goal.recipe
    paired, reset, scratch = reads_float_inputs(recipe), engine_of(recipe).reset, workspace.journal.folder
    title = f"Quantizing blocks for {goal.label}" if plan.request.is_several else "Quantizing blocks"
    for_gguf = plan.request.format == "gguf"
    with Streams(model, windows, plan.memory, plan.dtype, paired, reset, workspace.ranks, scratch) as streams:
        for step, block in zip(_steps(plan, goal)[0], track(model.blocks, title), strict=True):
            with streams.through(block):
                stages = gather_statistics(block, streams, recipe, sensitivities)
                sweep = partial(sweep_stages, stages, streams, recipe, grids, sensitivities, for_gguf)
                substitute_solved(block, streams, SolvedLayers(*workspace.jointly(step, sweep)))


def _teacher_states(plan: Plan, workspace: Workspace, model: FloatModel, windows: list[Tensor]) -> list[Tensor]:
    known = {} if (start := workspace.journal.find("teacher-start")) is None else start.tensors
    run = partial(teacher_states, model, windows[len(known) :], plan.dtype, plan.memory.fits_whole)
    known |= workspace.once(f"teacher-from-{len(known)}", lambda: numbered(run(), len(known))).tensors
    return [known[str(index)] for index in range(len(windows))]


def _distill(plan: Plan, workspace: Workspace, quantized: Quantized) -> Quantized:
    model, text, layers, recipe = quantized.model, quantized.text, quantized.layers, quantized.goal.recipe
    if not text.held:
        note = "Distillation was skipped: it needs two windows, one of them to check itself on."
        return replace(quantized, notes=[note])

    def tune() -> tuple[dict[str, Tensor], list[str]]:
        windows = text.fitted + text.added + text.held
        pool = list(zip(windows, _teacher_states(plan, workspace, model, windows), strict=True))
        lessons = [pool[index] for index in schedule(recipe.distill, len(text.fitted), len(text.added), recipe.seed)]
        tunes_codes = plan.memory.tunes_codes
        student = Student(model, layers.tensors, layers.schemes, recipe, tunes_codes, plan.dtype)
        name = _step(plan, quantized.goal, "tuning-codes" if tunes_codes else "tuning-scales")
        steps = workspace.steps(name, "Distilling", len(lessons), student)
        return distill(student, lessons, pool[-len(text.held) :], plan.memory.fits_whole, steps)

    with workspace.timed("distillation"):
        tensors, notes = workspace.once(_step(plan, quantized.goal, "tuned"), tune)
    return replace(quantized, layers=SolvedLayers(layers.tensors | tensors, layers.facts), notes=notes)
