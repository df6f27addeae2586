"""The work that kept measurements or a stopped run hold already, found without changing either."""

from collections.abc import Sequence

from torch import Tensor

from tightgrid.job.goals import Goal
from tightgrid.job.measurements.keys import PartNames, text_name
from tightgrid.job.measurements.text import windows_of
from tightgrid.job.plan import Plan
from tightgrid.job.solving import step_name
from tightgrid.passes.prices import Prices
from tightgrid.recipe import Recipe
from tightgrid.runtime.journal import Store, fingerprint
from tightgrid.runtime.kept import KeptStore


class Held:
    def __init__(self, plan: Plan) -> None:
        self._plan, kept = plan, plan.request.measurements
        self._journal = Store(plan.request.destination.work / f"job-{fingerprint(plan.job)}", lambda: None)
        self._measured = self._journal if kept is None else KeptStore(kept)

    def has_fused_copy(self) -> bool:
        return (self._journal.folder / "fused").is_dir()

    def has_sample(self) -> bool:
        collection = self._plan.request.collection
        return bool(collection and collection.sample) or self._journal.find("sample") is not None

    def has_teacher_states(self) -> bool:
        return self._journal.find("teacher") is not None

    def has_step(self, goal: Goal, name: str) -> bool:
        return self._journal.find(step_name(self._plan, goal, name)) is not None

    def tuning_steps(self, goal: Goal) -> int:
        saved = self._journal.find(step_name(self._plan, goal, "tuning"))
        return 0 if saved is None else saved.facts

    def text(self, recipe: Recipe, count: int, seed: int, like: Sequence[Tensor] = ()) -> list[Tensor] | None:
        """The windows that the model has written, if it has."""
        entry = self._measured.find(text_name(recipe, count, seed, like))
        return None if entry is None else windows_of(entry)

    def has_sensitivities(self, names: PartNames, goals: Sequence[Goal]) -> bool:
        return all(map(self._measured.find, names.of_backward_pass(table for goal in goals for table in goal.tables)))

    def prices(self, names: PartNames, goal: Goal) -> Prices:
        return names.prices_in(self._measured, goal.recipe, goal.tables)
