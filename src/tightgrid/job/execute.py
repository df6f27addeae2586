"""A run, from its plan to its published result. A step that is on disk already is read, and not taken again."""

from functools import partial

from tightgrid import progress
from tightgrid.job.costs import phase_seconds
from tightgrid.job.goals import Goal
from tightgrid.job.measurements import Measurements
from tightgrid.job.measurements.text import CalibrationText, calibration_text
from tightgrid.job.plan import Plan
from tightgrid.job.publish import publish
from tightgrid.job.solving import is_solved, read_solved, solve
from tightgrid.job.summary import Summary
from tightgrid.job.tuning import distilled
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes.fusing import write_fused
from tightgrid.runtime.workspace import Workspace

_WORTH_MEASURING = 300  # seconds. For a shorter run's bar, the phases of a usual machine are near enough


def execute(plan: Plan, workspace: Workspace) -> list[Summary]:
    """One summary for each of the plan's goals, the same on every rank."""
    if workspace.ranks.leads:
        progress.schedule().phases = phase_seconds(plan, workspace.ranks.count, _WORTH_MEASURING)
    model = _fused_model(plan, workspace) if plan.recipe.rotate == "fused" else plan.model
    text = calibration_text(model, plan.recipe, plan.windows, plan.memory, workspace)
    _solve_all(plan, workspace, model, text, [goal for goal in plan.goals if not is_solved(plan, workspace, goal)])

    def finish() -> list[Summary]:
        results = [read_solved(plan, workspace, goal, model, text) for goal in plan.goals]
        results = [distilled(plan, workspace, each) if each.goal.recipe.distill else each for each in results]
        model.residency.drop_kept()  # the check needs the room
        return publish(plan, workspace, results)

    return workspace.ranks.from_leader(finish)


def _fused_model(plan: Plan, workspace: Workspace) -> FloatModel:
    folder = workspace.folder("fused", partial(write_fused, plan.model, plan.recipe.rotation_seed))
    plan.model.residency.drop_kept()
    source = Source(folder, None, plan.request.trust_remote_code)
    return FloatModel(source, plan.model.device, plan.request.ignore, plan.memory.limits)


def _solve_all(plan: Plan, workspace: Workspace, model: FloatModel, text: CalibrationText, goals: list[Goal]) -> None:
    if goals:
        measurements = Measurements(model, goals[0].recipe, text, plan.memory, workspace, goals=goals)
        for goal in goals:
            solve(plan, workspace, measurements, goal)
