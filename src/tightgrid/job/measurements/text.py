"""The windows that a model is measured and quantized on. Those that it writes itself are kept."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.job.measurements.keys import text_name
from tightgrid.model.float_model import FloatModel
from tightgrid.passes.distill import split_held_out
from tightgrid.passes.text import missing_windows, own_windows, shortage_warnings
from tightgrid.progress import log
from tightgrid.recipe import Recipe
from tightgrid.runtime.journal import Entry
from tightgrid.runtime.memory import MemoryPlan
from tightgrid.runtime.workspace import Workspace


@dataclass(frozen=True)
class CalibrationText:
    """The windows of a run, by what they are for."""

    given: list[Tensor]  # the user's, in the order of the text, then the model's own in place of any that are missing
    fitted: list[Tensor]  # the given ones that are quantized on
    held_out: list[Tensor]  # the other given ones, which only judge
    teachers: list[Tensor]  # further ones to quantize on, from `--teacher-samples`
    tuning: list[Tensor]  # the rest of those, which only distillation reads
    warnings: list[str]


def entry_of(windows: Sequence[Tensor]) -> Entry:
    return Entry({"tokens": torch.cat(list(windows))}, [len(window) for window in windows])


def windows_of(entry: Entry) -> list[Tensor]:
    return [window.clone() for window in entry.tensors["tokens"].split(entry.facts)]


class Further(NamedTuple):
    """Some of the `--teacher-samples`, which go on from snippets of the windows `like` if there are any."""

    samples: int
    seed: int
    like: Sequence[Tensor]


def further_text(recipe: Recipe, like: Sequence[Tensor]) -> tuple[Further, Further]:
    """What the model writes for the sweep, and then for distillation alone."""
    rest = recipe.teacher_samples - recipe.swept_teachers
    return Further(recipe.swept_teachers, recipe.seed + 1, like), Further(rest, recipe.seed + 2, like)


def calibration_text(
    model: FloatModel, recipe: Recipe, given: list[Tensor], memory: MemoryPlan, workspace: Workspace
) -> CalibrationText:
    """The user's windows, which are `given`, and those that the recipe wants the model to write."""
    store, scratch = workspace.measured, workspace.journal.folder

    def written(count: int, seed: int, like: Sequence[Tensor] = (), is_needed: bool = True) -> list[Tensor]:
        name = text_name(recipe, count, seed, like)
        if store.find(name) is None:
            with store.adding(), workspace.timed("writing text"):
                if store.find(name) is None:  # another run may have written it meanwhile
                    try:
                        windows = own_windows(model, recipe, memory, count, seed, like, scratch=scratch)
                    except TightgridError:
                        store.check_inputs()
                        if is_needed:
                            raise
                        log.warning("The model cannot write more text, so the text given must do.")
                        return []
                    store.save(name, entry_of(windows))
        return windows_of(store.load(name))

    def further(part: Further) -> list[Tensor]:
        return workspace.ranks.from_leader(lambda: written(*part)) if part.samples else []

    is_own = not given
    if missing := missing_windows(given, recipe):
        given = given + workspace.ranks.from_leader(lambda: written(missing, recipe.seed, is_needed=is_own))
    for warning in (warnings := shortage_warnings(model, given, recipe)):
        log.warning("%s", warning)
    fitted, held_out = split_held_out(given) if recipe.distill else (given, [])
    teachers, tuning = map(further, further_text(recipe, [] if is_own else fitted))
    return CalibrationText(given, fitted, held_out, teachers, tuning, warnings)
