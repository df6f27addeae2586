"""What `--dry-run` reports."""

from dataclasses import asdict, dataclass
from typing import Any

from tightgrid.job.goals import Goal
from tightgrid.job.plan import Plan
from tightgrid.passes.text import missing_windows
from tightgrid.progress import size_text


@dataclass(frozen=True)
class Forecast:
    bytes: int  # of all tensors to be written
    file_bytes: int  # of the whole output, at most about
    recipe: dict[str, Any]  # every option, resolved
    format: str
    device: str
    least_memory: int
    free_memory: int
    disk: int  # at the fullest, the result included
    passes: dict[str, str]  # in order, each with what it will do
    notes: list[str]
    warnings: list[str]

    def as_dict(self) -> dict[str, Any]:
        return asdict(self)

    def __getitem__(self, key: str) -> Any:
        return self.as_dict()[key]


def _passes(plan: Plan, goal: Goal) -> dict[str, str]:
    recipe, model, memory = goal.recipe, plan.model, plan.memory
    read = f"{len(plan.windows)} windows, {sum(map(len, plan.windows)):,} tokens, from the text given"
    missing = missing_windows(plan.windows, recipe)
    written = f"the model writes {missing} windows of {recipe.seq_len} tokens"
    text = "; ".join([read] * bool(plan.windows) + [written] * bool(missing))
    tuned = "scales, norms and codes" if memory.tunes_codes else "scales and norms"
    spread = f"a type for each tensor, {size_text(goal.bytes)} in all"
    spread = f"a width for each layer, {recipe.bits} bits a weight in all" if recipe.bits % 1 else spread
    passes = {
        "fuse": recipe.rotate == "fused" and "fold a rotation into a copy of the source",
        "text": text + (f"; the model writes {recipe.teacher_samples} more" if recipe.teacher_samples else ""),
        "sensitivity": recipe.needs_sensitivity and "one backward pass" + ("" if memory.fits_whole else ", by block"),
        "allocation": recipe.chooses_grids and spread,
        "tables": ", ".join(table.name for table in goal.tables),
        "sweep": f"{len(model.layers)} layers in {len(model.blocks)} blocks"
        + ("; activations wait on disk" if memory.spilled_bytes else ""),
        "distill": recipe.distill and f"tune {tuned} against the float model",
        "publish": f"write {plan.request.format}, open it, and compare it with the source",
    }
    return {name: str(what) for name, what in passes.items() if what}


def forecast(plan: Plan, goal: Goal) -> Forecast:
    memory, remarks = plan.memory, plan.target.remarks(goal.outline)
    around = plan.target.most_bytes(goal.outline) - plan.target.expected_bytes(goal.outline)
    return Forecast(
        bytes=goal.bytes,
        file_bytes=min(goal.bytes + around, goal.limit or goal.bytes + around),
        recipe=goal.recipe.as_dict(),
        format=plan.request.format,
        device=str(plan.request.device),
        least_memory=memory.least,
        free_memory=memory.least + memory.spare,
        disk=plan.disk_bytes,
        passes=_passes(plan, goal),
        notes=plan.model.source.notes + remarks.notes,
        warnings=remarks.warnings,
    )
