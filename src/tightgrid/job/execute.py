"""The passes, in order."""

from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.job.plan import Plan
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes.allocation import allocate
from tightgrid.passes.distill import distill, schedule, split_held_out, teacher_states
from tightgrid.passes.fusing import write_fused
from tightgrid.passes.sensitivity import Sensitivities, measure_sensitivity
from tightgrid.passes.statistics import gather_statistics
from tightgrid.passes.student import Student
from tightgrid.passes.sweep import SolvedLayers, substitute_solved, sweep_stages
from tightgrid.passes.text import missing_windows, own_windows, shortage_warnings
from tightgrid.progress import log, track
from tightgrid.runtime.streams import Streams
from tightgrid.runtime.workspace import Workspace, numbered
from tightgrid.solver.matrix import engine_of, reads_float_inputs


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
    model: FloatModel  # with the rotation fused, if it is
    text: Calibrated
    layers: SolvedLayers  # memory-mapped, and with the floats that were tuned
    notes: list[str]


def execute(plan: Plan, workspace: Workspace) -> Quantized | None:
    """None on all ranks but the first."""
    model = _fuse(plan, workspace) if plan.recipe.rotate == "fused" else plan.model
    text, steps = _gather_text(plan, workspace, model), [f"block-{index}" for index in range(len(model.blocks))]
    if not workspace.finished(steps):
        windows = text.fitted + text.added
        sensitivities = _measure(plan, workspace, model, windows) if plan.recipe.needs_sensitivity else {}
        with workspace.timed("allocation"):
            widths = _allocate(plan, workspace, model, windows, sensitivities) if plan.recipe.is_budget else {}
        with workspace.timed("blocks"):
            _sweep(plan, workspace, model, windows, widths, sensitivities, steps)
    if not workspace.ranks.leads:
        return None
    quantized = Quantized(model, text, SolvedLayers(*workspace.journal.merged(steps)), [])
    return _distill(plan, workspace, quantized) if plan.recipe.distill else quantized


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


def _measure(plan: Plan, workspace: Workspace, model: FloatModel, windows: list[Tensor]) -> Sensitivities:
    """The teacher's states come free with this pass, so they are kept for distillation."""
    states = list[Tensor]() if plan.recipe.distill and workspace.ranks.leads and not plan.memory.spilled_bytes else None
    with workspace.timed("sensitivity"):
        found = measure_sensitivity(model, windows, plan.dtype, plan.recipe, plan.memory, workspace.ranks, states)
    if states:
        workspace.keep("teacher-start", numbered(states))
    return found


def _allocate(
    plan: Plan, workspace: Workspace, model: FloatModel, windows: list[Tensor], sensitivities: Sensitivities
) -> dict[str, int]:
    def measure() -> tuple[dict[str, Tensor], dict[str, int]]:
        ranks, scratch = workspace.ranks, workspace.journal.folder
        with Streams(model, windows, plan.memory, plan.dtype, sharing=ranks, scratch=scratch) as streams:
            return {}, allocate(streams, plan.recipe, plan.target.widths, sensitivities)

    widths = workspace.jointly("widths", measure).facts
    return workspace.ranks.from_leader(lambda: widths)  # a rounding may tip another rank's choice


def _sweep(
    plan: Plan,
    workspace: Workspace,
    model: FloatModel,
    windows: list[Tensor],
    widths: dict[str, int],
    sensitivities: Sensitivities,
    steps: list[str],
) -> None:
    recipe, ranks, scratch = plan.recipe, workspace.ranks, workspace.journal.folder
    paired, reset = reads_float_inputs(recipe), engine_of(recipe).reset
    with Streams(model, windows, plan.memory, plan.dtype, paired, reset, ranks, scratch) as streams:
        for step, block in zip(steps, track(model.blocks, "Quantizing blocks"), strict=True):
            with streams.through(block):
                stages = gather_statistics(block, streams, recipe, sensitivities)
                solved = workspace.jointly(step, partial(sweep_stages, stages, streams, recipe, widths, sensitivities))
                substitute_solved(block, streams, SolvedLayers(*solved))


def _teacher_states(plan: Plan, workspace: Workspace, model: FloatModel, windows: list[Tensor]) -> list[Tensor]:
    known = {} if (start := workspace.journal.find("teacher-start")) is None else start.tensors
    run = partial(teacher_states, model, windows[len(known) :], plan.dtype, plan.memory.fits_whole)
    known |= workspace.once(f"teacher-from-{len(known)}", lambda: numbered(run(), len(known))).tensors
    return [known[str(index)] for index in range(len(windows))]


def _distill(plan: Plan, workspace: Workspace, quantized: Quantized) -> Quantized:
    model, text, layers, recipe = quantized.model, quantized.text, quantized.layers, plan.recipe
    if not text.held:
        note = "Distillation was skipped: it needs two windows, one of them to check itself on."
        return replace(quantized, notes=[note])

    def tune() -> tuple[dict[str, Tensor], list[str]]:
        windows = text.fitted + text.added + text.held
        pool = list(zip(windows, _teacher_states(plan, workspace, model, windows), strict=True))
        lessons = [pool[index] for index in schedule(recipe.distill, len(text.fitted), len(text.added), recipe.seed)]
        tunes_codes = plan.memory.tunes_codes
        student = Student(model, layers.tensors, layers.schemes, recipe, tunes_codes, plan.dtype)
        steps = workspace.steps("tuning-codes" if tunes_codes else "tuning-scales", "Distilling", len(lessons), student)
        return distill(student, lessons, pool[-len(text.held) :], plan.memory.fits_whole, steps)

    with workspace.timed("distillation"):
        tensors, notes = workspace.once("tuned", tune)
    return replace(quantized, layers=SolvedLayers(layers.tensors | tensors, layers.facts), notes=notes)
