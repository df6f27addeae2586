"""Measuring a model and writing the page."""

import math
import os
import shlex
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
from torch import Tensor

from tightgrid import __version__
from tightgrid.errors import TightgridError
from tightgrid.formats.destination import Destination
from tightgrid.machine import free_memory, pick_device
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.backward import check_differentiable
from tightgrid.model.source import Source
from tightgrid.passes.text import own_windows, read_windows, shortage_warnings
from tightgrid.recipe import Recipe, resolve
from tightgrid.report import survey
from tightgrid.report.advice import advise
from tightgrid.runtime.memory import plan_memory
from tightgrid.text.documents import Calibration, texts_of

_SAMPLES, _SEQ_LEN, _CANDIDATES = 16, 512, 48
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
    bits: int = 3,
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
    recipe = resolve("paper", bits=bits, samples=samples, seq_len=seq_len, seed=seed, candidates=_CANDIDATES)
    if recipe.is_budget:
        raise TightgridError(f"inspect looks at one width: --bits must be a whole number, not {bits}.")
    destination, texts = Destination(output, is_file=True), texts_of(calibration, column, encoding)
    passed = [("--calibration", text.name) for text in texts if not text.in_memory]
    passed += [("--column", column or ""), ("--encoding", encoding or ""), ("--revision", revision or "")]
    words = [word for pair in passed if pair[1] for word in pair] + ["--trust-remote-code"] * trust_remote_code
    with destination.claimed():
        source = Source(model, revision, trust_remote_code)
        recipe = replace(recipe, samples=samples or _SAMPLES, seq_len=source.window_length(seq_len, _SEQ_LEN))
        windows = read_windows(source, texts, recipe, samples is not None).windows
        findings, described = _measure(FloatModel(source, pick_device(device)), recipe, windows)
        advice, target = advise(findings, bits), f"{Path(model).resolve().name}-w{bits}"
        command = shlex.join(["tightgrid", "quantize", model, "-o", target, *advice.options, *words])
        page = _render(findings, model=model, bits=bits, command=command, reasons=advice.reasons, **described)
        draft = destination.fresh("page") / "report.html"
        draft.write_text(page, "utf-8", "backslashreplace")
        destination.publish(draft)
    return command


def _measure(model: FloatModel, recipe: Recipe, windows: list[Tensor]) -> tuple[list[survey.Finding], dict[str, Any]]:
    """The findings, and what the page says of the text."""
    tokens = recipe.samples * recipe.seq_len
    memory = plan_memory(model, replace(recipe, fisher=True), tokens, False, free_memory(model.device))
    check_differentiable(model, "The page needs that to rank the layers")
    origin = "of the text given" if windows else "that the model wrote"
    windows = windows or own_windows(model, recipe, memory, recipe.samples, recipe.seed)
    described = {
        "warnings": shortage_warnings(model, windows, recipe),
        "calibration": f"{sum(map(len, windows)):,} tokens {origin}",
    }
    return survey.survey(model, recipe, windows, memory), described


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
        **values,
    )
