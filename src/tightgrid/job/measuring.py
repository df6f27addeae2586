"""What is learned of the float model before anything is quantized. All outputs of a run share it."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor

from tightgrid import progress
from tightgrid.amounts import Budget
from tightgrid.errors import TightgridError
from tightgrid.job.costs import phase_costs
from tightgrid.job.plan import Plan
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes.allocation import Damages
from tightgrid.passes.damage import measure_damage
from tightgrid.passes.distill import split_held_out
from tightgrid.passes.fusing import write_fused
from tightgrid.passes.sensitivity import Sensitivities, measure_sensitivity
from tightgrid.passes.table_statistics import TableStatistics
from tightgrid.passes.tables import table_damages
from tightgrid.passes.text import missing_windows, own_windows, shortage_warnings
from tightgrid.runtime.streams import Streams
from tightgrid.runtime.workspace import Workspace, numbered

_MIN_PRICING_WINDOWS, _MIN_BACKWARD_WINDOWS, _MAX_WINDOW_STRIDE = 8, 16, 4


@dataclass(frozen=True)
class CalibrationText:
    """The windows of a run, by what they are for."""

    given: list[Tensor]  # the user's, in the order of the text, then the model's own in place of any that are missing
    fitted: list[Tensor]  # the given ones that are quantized on
    held_out: list[Tensor]  # the other given ones, which only judge distillation
    teachers: list[Tensor]  # further ones to quantize on, from `--teacher-samples`
    warnings: list[str]


@dataclass(frozen=True)
class Measurements:
    model: FloatModel  # with the rotation fused, if it is
    windows: list[Tensor]
    sensitivities: Sensitivities
    table_hessians: dict[str, Tensor]
    damages: Damages


def fused_model(plan: Plan, workspace: Workspace) -> FloatModel:
    folder = workspace.folder("fused", partial(write_fused, plan.model, plan.recipe.rotation_seed))
    return FloatModel(Source(folder, None, plan.request.trust_remote_code), plan.model.device, plan.request.ignore)


def schedule_phases(plan: Plan, workspace: Workspace) -> None:
    """Tell the progress display what is to come."""
    count = len(plan.windows) + missing_windows(plan.windows, plan.recipe) + plan.recipe.teacher_samples
    strides = _backward_stride(plan, workspace, count), _pricing_stride(plan, workspace, count)
    progress.schedule().phases = phase_costs(plan, workspace.ranks.count, *strides)


def calibration_text(plan: Plan, workspace: Workspace, model: FloatModel) -> CalibrationText:
    recipe, given = plan.recipe, plan.windows
    write = partial(own_windows, model, recipe, plan.memory)
    try:
        if missing := missing_windows(given, recipe):
            given = given + workspace.windows("text", partial(write, missing, recipe.seed))
    except TightgridError:
        plan.check_inputs()
        if not given:
            raise
        progress.log.warning("The model cannot write more text, so the text given must do.")
    for warning in (warnings := shortage_warnings(model, given, recipe)):
        progress.log.warning("%s", warning)
    fitted, held_out = split_held_out(given) if recipe.distill else (given, [])
    # A sweep fits its Hessians so closely that their sampling error limits it, so more text pays.
    write_more = partial(write, recipe.teacher_samples, recipe.seed + 1, fitted)
    teachers = workspace.windows("teacher-text", write_more) if recipe.teacher_samples else []
    return CalibrationText(given, fitted, held_out, teachers, warnings)


def _pricing_stride(plan: Plan, workspace: Workspace, windows: int) -> int:
    """One window in a few is enough to price the grids of a size or a type, and for the tables' Hessians."""
    if isinstance(plan.recipe.amount, Budget):
        return 1
    return max(1, min(windows // max(_MIN_PRICING_WINDOWS, workspace.ranks.count), _MAX_WINDOW_STRIDE))


def _backward_stride(plan: Plan, workspace: Workspace, windows: int) -> int:
    """A backward pass costs as much as the sweep, and Fisher blocks from half of the windows lose no more."""
    if plan.recipe.distill:
        return 1
    if plan.recipe.fisher:
        return 2 if windows >= 2 * max(_MIN_BACKWARD_WINDOWS, workspace.ranks.count) else 1
    return _pricing_stride(plan, workspace, windows)


def measure(plan: Plan, workspace: Workspace, model: FloatModel, text: CalibrationText) -> Measurements:
    windows = text.fitted + text.teachers
    if not plan.recipe.needs_sensitivity:
        return Measurements(model, windows, {}, {}, {})
    sensitivities, hessians = _run_backwards(plan, workspace, model, windows)
    measured = Measurements(model, windows, sensitivities, hessians, {})
    if plan.recipe.chooses_grids:
        with workspace.timed("allocation"):
            damages = workspace.jointly("damages", lambda: ({}, _damages(plan, workspace, measured))).facts
            # Rounding may differ between ranks, and all must choose the same grids.
            measured.damages.update(workspace.ranks.from_leader(lambda: damages))
    return measured


def _run_backwards(
    plan: Plan, workspace: Workspace, model: FloatModel, windows: list[Tensor]
) -> tuple[Sensitivities, dict[str, Tensor]]:
    """The layers' sensitivities and the tables' Hessians. The teacher's states come free, and are kept if needed."""
    recipe, ranks = plan.recipe, workspace.ranks
    stride = _backward_stride(plan, workspace, len(windows))
    states = list[Tensor]() if recipe.distill and ranks.leads and not plan.memory.spilled_bytes else None
    tables = TableStatistics(model, plan.goals[0].tables)
    found: Sensitivities = {}
    with workspace.timed("sensitivity"):
        measure_sensitivity(
            model,
            windows,
            plan.precision,
            recipe,
            plan.memory,
            lambda block, more: found.update(more),
            sharing=ranks,
            scratch=workspace.journal.folder,
            states=states,
            tables=tables,
            stride=stride,
        )
    if states:
        workspace.keep("teacher-start", numbered(states))
    return found, tables.hessians(len(windows[::stride]), ranks)


def _damages(plan: Plan, workspace: Workspace, measured: Measurements) -> Damages:
    model, windows, goal = measured.model, measured.windows, plan.goals[0]
    with Streams(
        model,
        windows,
        memory=plan.memory,
        precision=plan.precision,
        sharing=workspace.ranks,
        scratch=workspace.journal.folder,
        stride=_pricing_stride(plan, workspace, len(windows)),
    ) as streams:
        means = [each.mean_bits for each in plan.goals]
        damages = measure_damage(streams, goal.recipe, goal.choices, measured.sensitivities, means)
    return damages | table_damages(model, goal.tables, measured.table_hessians, goal.recipe, goal.choices, windows)
