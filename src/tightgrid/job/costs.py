"""What each phase of a run will cost beside the others, from which the time left is worked out."""

from tightgrid.job.measurements.strides import strides_for
from tightgrid.job.plan import Plan
from tightgrid.job.sample import has_card
from tightgrid.model.experts import routed_share
from tightgrid.passes.damage import PRICED_ROWS
from tightgrid.passes.text import missing_windows
from tightgrid.solver.matrix import reads_float_inputs

# Seconds on one core, as measured on SmolLM2-135M. Only their ratios count, since a run times its own first steps.
_WRITING, _BACKWARDS, _FORWARDS, _TUNING = 4.5e-11, 8.4e-11, 3e-11, 1.2e-10  # for each token and weight
_PRICING, _SOLVING, _SOLVING_TABLE, _ENCODING, _CHECKING = 1.4e-6, 3e-7, 2e-7, 2e-8, 8e-8  # for each weight
_WITH_FISHER, _WITH_FLOAT_STREAM = 1.4, 2.3


def phase_costs(plan: Plan, ranks: int) -> list[tuple[str, float]]:
    """In the order of the run."""
    model, share = plan.model, routed_share(plan.model.source.config)
    weights = sum(layer.rows * layer.columns for layer in model.layers)
    active = sum(layer.rows * layer.columns * (share if layer.is_expert else 1) for layer in model.layers)
    head, length = model.source.vocabulary * model.structure.width, plan.recipe.seq_len
    missing = missing_windows(plan.windows, plan.recipe)
    given = sum(map(len, plan.windows)) + missing * length
    costs = [("writing text", _WRITING * missing * length * (active + head))] if missing else []
    for goals in plan.goals_by_text:
        recipe, teachers = goals[0].recipe, goals[0].recipe.teacher_samples
        strides = strides_for(recipe, len(plan.windows) + missing + teachers, ranks)
        tokens, fisher = (given + teachers * length) / ranks, _WITH_FISHER if recipe.fisher else 1
        if teachers:
            costs.append(("writing text", _WRITING * teachers * length * (active + head)))
        if any(goal.recipe.needs_sensitivity for goal in goals):
            costs.append(("sensitivity", _BACKWARDS * fisher * tokens / strides.backward * (active + head)))
        forwards = _FORWARDS * tokens * active * (_WITH_FLOAT_STREAM if reads_float_inputs(recipe) else 1)
        first_to_choose = next((goal for goal in goals if goal.recipe.chooses_grids), None)
        for goal in goals:
            if goal is first_to_choose:
                priced = PRICED_ROWS * sum(stage[0].columns for stage in model.structure.stages)
                costs.append(("allocation", _FORWARDS * tokens / strides.pricing * active + _PRICING * priced))
            costs += [("tables", _SOLVING_TABLE * table.rows * table.columns / ranks) for table in goal.tables]
            costs.append(("blocks", forwards + _SOLVING * fisher * weights / ranks))
    for recipe in (goal.recipe for goal in plan.goals if goal.recipe.distill):
        tuned = recipe.distill * given + recipe.teacher_samples * length
        costs.append(("distillation", _TUNING * tuned * (active + head)))
    ending = [("writing", _ENCODING * (weights + head)), ("checking", _CHECKING * (weights + head))]
    if has_card(plan):
        costs, ending = [*costs, ("writing the sample", 0.0)], [*ending, ("scoring", 0.0)]
    return costs + ending * len(plan.goals)
