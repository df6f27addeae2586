"""Where a GGUF's bytes would go, and what a smaller or larger one would lose."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from tightgrid.errors import TightgridError
from tightgrid.formats.base import Target
from tightgrid.formats.gguf.format import Gguf
from tightgrid.formats.gguf.source import format_for
from tightgrid.job.goals import Goal, goals_of
from tightgrid.job.measurements import Measurements
from tightgrid.job.outline import outline_of
from tightgrid.job.request import recipes_for
from tightgrid.job.summary import spending
from tightgrid.model.float_model import FloatModel
from tightgrid.passes.allocation import Damages, allocate

_STEPS = (0.7, 0.8, 0.9, 1, 1.1, 1.25, 1.5)  # the sizes that are shown, as multiples of the one that was asked for


@dataclass(frozen=True)
class Step:
    bytes: int  # the most that the file takes
    damage: float  # the KL divergence, to second order
    is_asked: bool


@dataclass(frozen=True)
class Sizes:
    steps: list[Step]  # the smallest first
    spending: dict[str, dict[str, Any]]  # at the size that was asked for, as in a run's summary


class Wanted(NamedTuple):
    goal: Goal
    target: Target


def wanted_file(model: FloatModel, amount: dict[str, Any]) -> Wanted:
    """The GGUF of this size or type, with no rotation. It is refused as `quantize` would refuse it."""
    format = format_for(model.source, Gguf())
    recipes = recipes_for(format, amount | {"rotate": "none", "fisher": False})
    (recipe,) = recipes.values()
    if not recipe.chooses_grids:
        raise TightgridError(
            f"{recipe.type} leaves nothing to choose. inspect takes llama-quantize's names, or --size."
        )
    format.check_source(model.source)
    target = format.target(model.source, model)
    return Wanted(goals_of(target, recipes, model, explicit=amount)[0], target)


def measure_sizes(measurements: Measurements, wanted: Wanted) -> Sizes:
    model, windows, (goal, target) = measurements.model, measurements.windows, wanted
    damages = measurements.damages(goal, [times * goal.mean_bits for times in _STEPS])
    asked = allocate(goal.choices, damages, goal.budget, bool(goal.tables), goal.pace)
    stored = target.writer.tensors(outline_of(model, goal.recipe, asked))
    return Sizes(_steps(goal, damages, len(windows) / (4 * sum(map(len, windows)))), spending(stored))


def _steps(goal: Goal, damages: Damages, nats: float) -> list[Step]:
    """`nats` is the KL divergence of a unit of damage."""
    assert goal.budget is not None and goal.limit is not None
    others, least = 8 * goal.limit - goal.budget, sum(min(choice.sizes) for choice in goal.choices)
    steps: dict[int, Step] = {}
    # The size that was asked for goes last, so that it replaces any other step that comes to the same bytes.
    for times in sorted(_STEPS, key=lambda times: times == 1):
        budget = max(least, int(8 * times * goal.limit) - others)
        grids = allocate(goal.choices, damages, budget, bool(goal.tables), goal.pace)
        picks = [(choice, choice.grids.index(grids[choice.names[0]])) for choice in goal.choices]
        size = (others + sum(choice.sizes[pick] for choice, pick in picks)) // 8
        damage = sum(damages[choice.names[0]][pick] for choice, pick in picks)
        steps[size] = Step(size, nats * damage, times == 1)
    return [steps[size] for size in sorted(steps)]
