"""What `--dry-run` reports."""

from dataclasses import asdict, dataclass, replace
from typing import Any

from tightgrid.amounts import Budget
from tightgrid.job.costs import phase_seconds
from tightgrid.job.goals import Goal
from tightgrid.job.plan import Plan
from tightgrid.passes.text import missing_windows
from tightgrid.progress import size_text

_WORTH_MEASURING = 5  # seconds


@dataclass(frozen=True)
class Forecast:
    bytes: int  # of all tensors to be written
    file_bytes: int  # about the most that the whole output takes
    recipe: dict[str, Any]  # every option, resolved
    format: str
    device: str
    least_memory: int
    free_memory: int
    disk: int  # at the fullest, the result included
    passes: dict[str, str]  # in order, each with what it will do
    notes: list[str]
    warnings: list[str]
    seconds: float  # that the whole command will take on this machine, once the weights are downloaded
    phases: dict[str, float]  # the seconds of each

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __getitem__(self, key: str) -> Any:
        return self.as_dict()[key]


def _passes(plan: Plan, goal: Goal) -> dict[str, str]:
    recipe, model, memory = goal.recipe, plan.model, plan.memory
    texts = []
    if plan.windows:
        texts.append(f"{len(plan.windows)} windows, {sum(map(len, plan.windows)):,} tokens, from the text given")
    if missing := missing_windows(plan.windows, recipe):
        texts.append(f"the model writes {missing} windows of {recipe.seq_len} tokens")
    if recipe.teacher_samples:
        texts.append(f"the model writes {recipe.teacher_samples} more")

    passes = {}
    if recipe.rotate == "fused":
        passes["fuse"] = "fold a rotation into a copy of the source"
    passes["text"] = "; ".join(texts)
    if recipe.needs_sensitivity:
        passes["sensitivity"] = "one backward pass" if memory.fits_whole else "one backward pass, by block"
    if isinstance(recipe.amount, Budget):
        passes["allocation"] = f"a width for each layer, {recipe.bits} bits a weight in all"
    elif recipe.chooses_grids:
        passes["allocation"] = f"a type for each tensor, {size_text(goal.bytes)} in all"
    if goal.tables:
        passes["tables"] = ", ".join(table.name for table in goal.tables)
    passes["sweep"] = f"{len(model.layers)} layers in {len(model.blocks)} blocks"
    if memory.spilled_bytes:
        passes["sweep"] += "; activations wait on disk"
    if recipe.distill:
        passes["distill"] = f"tune {'codes, ' * recipe.tunes_codes}scales and norms against the float model"
        if not memory.tunes_in_memory:
            passes["distill"] += ", by block"
    passes["publish"] = f"write {plan.request.format.name}, open it, and compare it with the source"
    return passes


def _forecast(plan: Plan, goal: Goal, seconds: float, phases: dict[str, float]) -> Forecast:
    memory, remarks = plan.memory, plan.target.remarks(goal.outline)
    overhead = plan.target.most_bytes(goal.outline) - plan.target.writer.tensor_bytes(goal.outline)
    whole = goal.bytes + overhead
    kept = [f"{plan.finished[goal.label].output} is there already."] if goal.label in plan.finished else []
    return Forecast(
        bytes=goal.bytes,
        file_bytes=min(whole, goal.limit or whole),
        recipe=goal.recipe.as_dict(),
        format=plan.request.format.name,
        device=str(plan.request.device),
        least_memory=memory.least,
        free_memory=memory.least + memory.spare,
        disk=plan.disk_bytes,
        passes=_passes(plan, goal),
        notes=plan.model.source.notes + remarks.notes + kept,
        warnings=remarks.warnings,
        seconds=seconds,
        phases=phases,
    )


def forecasts(plan: Plan, ranks: int, planning: float) -> list[Forecast]:
    """One for each output. The run will plan again, which has taken `planning` seconds."""
    phases: dict[str, float] = {}
    if new := [goal for goal in plan.goals if goal.label not in plan.finished]:
        for phase, seconds in phase_seconds(replace(plan, goals=new), ranks, _WORTH_MEASURING):
            phases[phase] = phases.get(phase, 0) + seconds
    return [_forecast(plan, goal, planning + sum(phases.values()), phases) for goal in plan.goals]
