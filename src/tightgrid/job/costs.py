"""What each phase of a run will cost beside the others, from which the time left is worked out."""

from tightgrid.job.plan import Plan
from tightgrid.model.experts import routed_share
from tightgrid.passes.damage import PRICED_ROWS
from tightgrid.passes.text import missing_windows
from tightgrid.solver.matrix import reads_float_inputs

# Seconds on one core, as measured on SmolLM2-135M. Only their ratios count, since a run times its own first steps.
_WRITING, _BACKWARDS, _FORWARDS, _TUNING = 4.5e-11, 8.4e-11, 3e-11, 1.2e-10  # for each token and weight
_PRICING, _SOLVING, _SOLVING_TABLE, _ENCODING, _CHECKING = 1.4e-6, 3e-7, 2e-7, 2e-8, 8e-8  # for each weight
_WITH_FISHER, _WITH_FLOAT_STREAM = 1.4, 2.3


def phase_costs(plan: Plan, ranks: int, backward_stride: int, pricing_stride: int) -> list[tuple[str, float]]:
    """In the order of the run. Only one window in a stride is run backwards, or used to price the grids."""
    recipe, model, share = plan.recipe, plan.model, routed_share(plan.model.source.config)
    weights = sum(layer.rows * layer.columns for layer in model.layers)
    active = sum(layer.rows * layer.columns * (share if layer.is_expert else 1) for layer in model.layers)
    head = model.source.vocabulary * model.structure.width
    missing, teachers = (
        count * recipe.seq_len for count in (missing_windows(plan.windows, recipe), recipe.teacher_samples)
    )
    given = sum(map(len, plan.windows)) + missing
    tokens, fisher = (given + teachers) / ranks, _WITH_FISHER if recipe.fisher else 1
    costs = [("writing text", _WRITING * count * (active + head)) for count in (missing, teachers) if count]
    if recipe.needs_sensitivity:
        costs.append(("sensitivity", _BACKWARDS * fisher * tokens / backward_stride * (active + head)))
    if recipe.chooses_grids:
        priced = PRICED_ROWS * sum(stage[0].columns for stage in model.structure.stages)
        costs.append(("allocation", _FORWARDS * tokens / pricing_stride * active + _PRICING * priced))
    forwards = _FORWARDS * tokens * active * (_WITH_FLOAT_STREAM if reads_float_inputs(recipe) else 1)
    for goal in plan.goals:
        costs += [("tables", _SOLVING_TABLE * table.rows * table.columns / ranks) for table in goal.tables]
        costs.append(("blocks", forwards + _SOLVING * fisher * weights / ranks))
    if recipe.distill:
        costs += [("distillation", _TUNING * (recipe.distill * given + teachers) * (active + head))] * len(plan.goals)
    return costs + [("writing", _ENCODING * (weights + head)), ("checking", _CHECKING * (weights + head))] * len(
        plan.goals
    )
