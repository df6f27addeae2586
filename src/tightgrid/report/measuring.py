"""Running a model over the text, for all that the page shows."""

from dataclasses import dataclass, replace
from statistics import mean

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.job.measurements import Measurements
from tightgrid.job.measurements.strides import Strides
from tightgrid.job.measurements.text import calibration_text
from tightgrid.machine import free_memory
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.backward import check_differentiable
from tightgrid.recipe import Recipe
from tightgrid.report import survey
from tightgrid.report.sizes import Sizes, Wanted, measure_sizes
from tightgrid.runtime.memory import plan_memory
from tightgrid.runtime.streams import Streams
from tightgrid.runtime.workspace import Workspace

_BACKWARD_WINDOWS = 4  # the sensitivities are measured on about so many windows
_MIN_TOKENS_TO_HALVE = 8


@dataclass(frozen=True)
class Measured:
    findings: list[survey.Finding]
    sizes: Sizes | None  # only if a GGUF's size or type was asked for
    warnings: list[str]
    fitted_tokens: int
    held_out_tokens: int
    is_own_text: bool  # the model wrote the text


def _split(windows: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """Hold out a quarter of the windows, or half of a single one: the loss on the fitted text is too low."""
    if len(windows) > 1:
        return windows[: 3 * len(windows) // 4], windows[3 * len(windows) // 4 :]
    if len(windows[0]) < _MIN_TOKENS_TO_HALVE:
        raise TightgridError(
            f"{len(windows[0])} tokens are too few to fit the layers on some and judge them on others. Give more text, "
            "or raise --samples or --seq-len."
        )
    fitted, held = windows[0].tensor_split(2)
    return [fitted], [held]


def measure(
    model: FloatModel, recipe: Recipe, windows: list[Tensor], wanted: Wanted | None, workspace: Workspace
) -> Measured:
    """If there are no `windows`, the model writes its own."""
    tokens = recipe.samples * recipe.seq_len
    memory = plan_memory(model, replace(recipe, fisher=True), tokens, False, free_memory(model.device))
    model.residency.limit(memory.limits)
    check_differentiable(model, "The page needs that to rank the layers")
    text = calibration_text(model, recipe, windows, memory, workspace)
    fitted, held = _split(text.given)
    measurements = Measurements(
        model,
        recipe,
        replace(text, fitted=fitted, held_out=held),
        memory,
        workspace,
        goals=[wanted.goal] if wanted else [],
        strides=Strides(backward=max(1, len(fitted) // _BACKWARD_WINDOWS), pricing=1),
        tested_on=held,
    )
    measurements.run_backwards()
    with Streams(model, fitted, memory=memory, held_out=held) as streams:
        findings = survey.survey(streams, recipe, measurements, mean(map(len, held)))
    sizes = measure_sizes(measurements, wanted) if wanted else None
    return Measured(findings, sizes, text.warnings, sum(map(len, fitted)), sum(map(len, held)), not windows)
