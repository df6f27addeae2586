"""Measuring a model and writing the page."""

import math
import os
import shlex
from collections.abc import Callable
from dataclasses import replace
from statistics import mean
from typing import Any

import jinja2
import torch
from torch import Tensor

from tightgrid import __version__
from tightgrid.amounts import Width
from tightgrid.errors import TightgridError
from tightgrid.evaluation.score import check_written
from tightgrid.machine import free_memory, pick_device
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.backward import check_differentiable
from tightgrid.model.source import Source
from tightgrid.passes.sensitivity import measure_sensitivity
from tightgrid.passes.table_statistics import TableStatistics
from tightgrid.passes.text import own_windows, read_windows, shortage_warnings
from tightgrid.progress import size_text
from tightgrid.recipe import Recipe, resolve
from tightgrid.report import survey
from tightgrid.report.advice import advise, advise_file
from tightgrid.report.sizes import Wanted, measure_sizes, wanted_file
from tightgrid.runtime.destination import Destination
from tightgrid.runtime.memory import plan_memory
from tightgrid.runtime.sharing import ALONE
from tightgrid.runtime.streams import Streams
from tightgrid.studies.names import public_name
from tightgrid.text.documents import Calibration, texts_of

_BITS, _SAMPLES, _SEQ_LEN, _CANDIDATES = 3, 16, 512, 48
_BACKWARD_WINDOWS, _MOST_SAMPLES, _SHORTEST_HALVED = 4, 2**16, 8
_LEADING = 5
_PLOT = (44, 8, 352, 178)  # left, top, right and bottom of the axes


def _axes(finding: survey.Finding) -> dict[str, Any]:
    """Both of a layer's plots share logarithmic axes, whole decades of the loss."""
    views = finding.views.values()
    chosen = [choice.loss for view in views for choice in view.choices.values()]
    losses = [max(loss, 1e-12) for loss in (*chosen, *(loss for view in views for _, loss in view.curve))]
    low = math.floor(math.log10(min(losses)))
    high = max(low + 1, min(math.ceil(math.log10(max(losses))), math.ceil(math.log10(max(*chosen, 1e-12))) + 1))

    def placing(least: float, most: float, start: int, end: int) -> Callable[[float], float]:
        span = math.log(most / least)
        return lambda value: round(start + (end - start) * math.log(min(max(value, least), most) / least) / span, 1)

    left, top, right, bottom = _PLOT
    ticks = [10.0**power for power in range(low, high + 1)]
    return {"x": placing(*survey.REACH, left, right), "y": placing(ticks[0], ticks[-1], bottom, top), "ticks": ticks}


def write_report(
    model: str,
    output: str | os.PathLike[str],
    *,
    bits: int | None = None,
    size: int | str | None = None,
    type: str | None = None,
    calibration: Calibration = None,
    samples: int | None = None,
    seq_len: int | None = None,
    seed: int | None = None,
    column: str | None = None,
    encoding: str | None = None,
    device: str | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
) -> str:
    """Write the page, and return the command that it recommends."""
    amounts: dict[str, Any] = {"bits": bits, "size": size, "type": type}
    given = {name: value for name, value in amounts.items() if value is not None}
    planned = resolve(**given)
    if planned.bits % 1:
        raise TightgridError(f"inspect looks at one width: --bits must be a whole number, not {bits}.")
    recipe = resolve("paper", samples=samples, seq_len=seq_len, seed=seed, candidates=_CANDIDATES)
    if recipe.samples > _MOST_SAMPLES:
        raise TightgridError(f"--samples must be at most {_MOST_SAMPLES:,}, not {samples}.")
    destination, texts = Destination(output, is_file=True), texts_of(calibration, column, encoding)
    files = [text.name for text in texts if not text.in_memory]
    passed = [("--column", column or ""), ("--encoding", encoding or ""), ("--revision", revision or "")]
    words = [word for pair in passed if pair[1] for word in pair] + ["--trust-remote-code"] * trust_remote_code
    with destination.claimed():
        source, name = Source(model, revision, trust_remote_code), public_name(model).rpartition("/")[2]
        recipe = replace(recipe, samples=samples or _SAMPLES, seq_len=source.window_length(seq_len, _SEQ_LEN))
        if not texts:
            check_written(recipe.samples, recipe.seq_len, "--samples", "--calibration")
        windows = read_windows(source, texts, recipe, samples is not None).windows
        float_model = FloatModel(source, pick_device(device))
        wanted = wanted_file(float_model, given, destination) if planned.size or planned.type else None
        bits = int(wanted.goal.recipe.bits) if wanted else bits or _BITS
        findings, described = _measure(float_model, replace(recipe, amount=Width(int(bits))), windows, wanted)
        advice = advise_file(given) if wanted else advise(findings, bits)
        target = f"{name}.gguf" if wanted else f"{name}-w{bits}"
        command = _command(model, target, files, [*advice.options, *words])
        shown = _command(public_name(model), target, list(map(public_name, files)), [*advice.options, *words])
        reasons = advice.reasons + ["Files and folders are named here without their paths."] * (shown != command)
        page = _render(findings, model=public_name(model), bits=bits, command=shown, reasons=reasons, **described)
        draft = destination.fresh("page") / "report.html"
        draft.write_text(page, "utf-8", "backslashreplace")
        destination.publish(draft)
    return command


def _command(model: str, target: str, calibration: list[str], options: list[str]) -> str:
    def path(name: str) -> str:
        return os.path.join(".", name) if name.startswith("-") else name

    texts = [word for name in calibration for word in ("--calibration", path(name))]
    return shlex.join(["tightgrid", "quantize", path(model), "-o", path(target), *options, *texts])


def _fitted_and_held(windows: list[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
    """A layer's loss on the text that it was fitted to is too low, so a quarter is held out. One window is halved."""
    if len(windows) > 1:
        return windows[: 3 * len(windows) // 4], windows[3 * len(windows) // 4 :]
    if len(windows[0]) < _SHORTEST_HALVED:
        raise TightgridError(
            f"{len(windows[0])} tokens are too few to fit the layers on some and judge them on others. Give more text, "
            "or raise --samples or --seq-len."
        )
    fitted, held = windows[0].tensor_split(2)
    return [fitted], [held]


def _measure(
    model: FloatModel, recipe: Recipe, windows: list[Tensor], wanted: Wanted | None
) -> tuple[list[survey.Finding], dict[str, Any]]:
    """The findings, and the page's other values."""
    tokens = recipe.samples * recipe.seq_len
    memory = plan_memory(model, replace(recipe, fisher=True), tokens, False, free_memory(model.device))
    check_differentiable(model, "The page needs that to rank the layers")
    origin = "of the text given" if windows else "that the model wrote"
    windows = windows or own_windows(model, recipe, memory, recipe.samples, recipe.seed)
    fitted, held = _fitted_and_held(windows)
    some, tables = fitted[:_BACKWARD_WINDOWS], TableStatistics(model, wanted.goal.tables if wanted else [])
    found = measure_sensitivity(model, some, torch.float32, recipe, memory, tables=tables)
    with Streams(model, fitted, memory=memory, held_out=held) as streams:
        findings = survey.survey(streams, recipe, found, mean(map(len, held)))
    described: dict[str, Any] = {
        "warnings": shortage_warnings(model, windows, recipe),
        "calibration": f"{sum(map(len, fitted)):,} tokens {origin}",
        "judged": f"{sum(map(len, held)):,} other tokens",
    }
    if wanted:
        with Streams(model, fitted, memory=memory, held_out=held) as streams:
            described["sizes"] = measure_sizes(streams, wanted, found, tables.hessians(len(some), ALONE), fitted)
    return findings, described


def _render(findings: list[survey.Finding], **values: Any) -> str:
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True)
    return environment.get_template("page.html").render(
        version=__version__,
        findings=findings,
        leading=sorted(enumerate(findings), key=lambda pair: pair[1].damage(), reverse=True)[:_LEADING],
        totals={rotate: sum(f.damage(rotate) for f in findings) or 1e-30 for rotate in survey.SHOWN_ROTATIONS},
        rules=survey.SHOWN_RULES,
        rows=survey.ROWS,
        axes_of=_axes,
        plot=_PLOT,
        size_text=size_text,
        **values,
    )
