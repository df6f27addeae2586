"""A run, from its plan to its published result. A step that is on disk already is read, and not taken again."""

from tightgrid.job.measuring import calibration_text, fused_model, measure, schedule_phases
from tightgrid.job.plan import Plan
from tightgrid.job.publish import publish
from tightgrid.job.solving import is_solved, read_solved, solve
from tightgrid.job.summary import Summary
from tightgrid.job.tuning import distilled
from tightgrid.runtime.workspace import Workspace


def execute(plan: Plan, workspace: Workspace) -> list[Summary]:
    """One summary for each of the plan's goals, the same on every rank."""
    model = fused_model(plan, workspace) if plan.recipe.rotate == "fused" else plan.model
    schedule_phases(plan, workspace)
    text = calibration_text(plan, workspace, model)

    if unsolved := [goal for goal in plan.goals if not is_solved(plan, workspace, goal)]:
        measured = measure(plan, workspace, model, text)
        for goal in unsolved:
            solve(plan, workspace, measured, goal)
        del measured

    def finish() -> list[Summary]:
        results = [read_solved(plan, workspace, goal, model, text) for goal in plan.goals]
        if plan.recipe.distill:
            results = [distilled(plan, workspace, result) for result in results]
        return publish(plan, workspace, results)

    return workspace.ranks.from_leader(finish)
