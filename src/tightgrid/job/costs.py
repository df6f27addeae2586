"""The seconds that each phase of a run will take, without the work that is on disk already."""

from collections.abc import Iterator

from tightgrid.job.held import Held
from tightgrid.job.measurements.keys import PartNames
from tightgrid.job.measurements.strides import strides_for
from tightgrid.job.measurements.text import further_text
from tightgrid.job.pass_costs import PassCosts
from tightgrid.job.plan import Plan
from tightgrid.job.rates import Rates, measured_rates
from tightgrid.job.sample import can_write, has_card, sample_size
from tightgrid.passes.distill import split_held_out
from tightgrid.passes.prices import lacking, sweeps_for
from tightgrid.passes.text import missing_windows
from tightgrid.text.own_text import window_lengths

Phases = list[tuple[str, float]]


def _quantizing(plan: Plan, costs: PassCosts, held: Held, ranks: int) -> Iterator[tuple[str, float]]:
    """The phases up to the sweep. Without the text, nothing else is held."""
    recipe, windows, goals = plan.recipe, plan.windows, plan.goals
    lengths, is_known = [*map(len, windows)], True
    if missing := missing_windows(windows, recipe):
        written = held.text(recipe, missing, recipe.seed)
        is_known = written is not None
        if not is_known:
            yield "writing text", costs.writing_text(missing, recipe.seq_len)
        lengths += window_lengths(missing, recipe.seq_len, recipe.long_len)
        windows = windows + (written or [])
    if recipe.distill:
        windows = split_held_out(windows)[0]
    teachers, tuning = further_text(recipe, windows if plan.windows else [])
    for part in (teachers, tuning):
        if part.samples and (written := held.text(recipe, *part) if is_known else None) is None:
            yield "writing text", costs.writing_text(part.samples, recipe.seq_len)
        if part.samples and part is teachers:
            lengths += window_lengths(part.samples, recipe.seq_len, recipe.long_len)
            windows = windows + (written or [])

    blocks = range(len(plan.model.blocks))
    solved = {goal: sum(held.has_step(goal, f"block-{index}") for index in blocks) for goal in goals}
    if not (goals := [goal for goal in goals if solved[goal] < len(blocks)]):
        return
    strides = strides_for(recipe, len(windows) if is_known else len(lengths), ranks)
    names = PartNames(plan.model, recipe, windows, strides)
    if any(goal.recipe.needs_sensitivity for goal in goals) and not held.has_sensitivities(names, goals):
        yield "sensitivity", costs.sensitivity(recipe, lengths[:: strides.backward])
    choosing = [goal for goal in goals if goal.recipe.chooses_grids]
    for goal in goals:
        if choosing and goal is choosing[0]:
            prices = held.prices(names, goal)
            if sweeps := lacking([sweeps_for(each.choices, [each.mean_bits]) for each in choosing], prices):
                if plan.request.measurements is not None:  # they get every grid, for later sizes
                    sweeps = lacking([sweeps_for(each.choices, []) for each in choosing], prices)
                yield "allocation", costs.allocation(goal.recipe, lengths[:: strides.pricing], sweeps, goal.tables)
        for index, table in enumerate(goal.tables):
            yield "tables", 0.0 if held.has_step(goal, f"table-{index}") else costs.table(goal, table)
        yield "blocks", costs.blocks(goal, lengths, solved[goal])


def _finishing(plan: Plan, costs: PassCosts, held: Held) -> Iterator[tuple[str, float]]:
    for goal in (goal for goal in plan.goals if goal.recipe.distill):
        recipe, missing = goal.recipe, missing_windows(plan.windows, goal.recipe)
        given = [*map(len, plan.windows), *window_lengths(missing, recipe.seq_len, recipe.long_len)]
        written = window_lengths(recipe.teacher_samples, recipe.seq_len, recipe.long_len)
        teacher = 0.0 if held.has_teacher_states() or goal is not plan.goals[0] else costs.teacher(given + written)
        steps = (given * recipe.distill + written)[held.tuning_steps(goal) :]
        yield "distillation", 0.0 if held.has_step(goal, "tuned") else teacher + costs.distillation(steps, recipe)
    has_sample = held.has_sample()
    is_scored = has_card(plan) and (has_sample or can_write(plan))
    if is_scored and not has_sample:
        yield "writing the sample", costs.writing_sample(sample_size(plan))
    for _ in plan.goals:
        yield from [("writing", costs.writing_result()), ("checking", costs.checking())]
        if is_scored:
            yield "scoring", costs.scoring(sample_size(plan))


def _phases(plan: Plan, rates: Rates, ranks: int) -> Phases:
    costs, held = PassCosts(plan, rates, ranks), Held(plan)
    phases = [("fusing", costs.fusing())] if plan.recipe.rotate == "fused" and not held.has_fused_copy() else []
    return [*phases, *_quantizing(plan, costs, held, ranks), *_finishing(plan, costs, held)]


def phase_seconds(plan: Plan, ranks: int, worth_measuring: float) -> Phases:
    """In the order of the run. The machine is measured only if a usual core would take `worth_measuring` seconds."""
    usual = _phases(plan, Rates(), ranks)
    if sum(seconds for _, seconds in usual) < worth_measuring:
        return usual
    return _phases(plan, measured_rates(plan.model.device, plan.recipe.mixed_precision), ranks)
