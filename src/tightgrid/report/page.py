"""Measuring a model and writing the page."""

import math
import os
import shlex
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from statistics import mean
from typing import Any

import jinja2
import torch
from torch import Tensor

from tightgrid import __version__
from tightgrid.errors import TightgridError
from tightgrid.formats.destination import Destination
from tightgrid.machine import free_memory, pick_device
from tightgrid.model.float_model import FloatModel
from tightgrid.model.running.backward import check_differentiable
from tightgrid.model.source import Source
from tightgrid.passes.sensitivity import measure_sensitivity
from tightgrid.passes.tables import TableStatistics
from tightgrid.passes.text import own_windows, read_windows, shortage_warnings
from tightgrid.progress import size_text
from tightgrid.recipe import Recipe, resolve
from tightgrid.report import survey
from tightgrid.report.advice import advise, advise_file
from tightgrid.report.sizes import Wanted, measure_sizes, wanted_file
from tightgrid.runtime.memory import plan_memory
from tightgrid.runtime.sharing import ALONE
from tightgrid.runtime.streams import Streams
from tightgrid.text.documents import Calibration, texts_of

_BITS, _SAMPLES, _SEQ_LEN, _CANDIDATES = 3, 16, 512, 48
_BACKWARD_WINDOWS = 4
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
    destination, texts = Destination(output, is_file=True), texts_of(calibration, column, encoding)
    passed = [("--calibration", text.name) for text in texts if not text.in_memory]
    passed += [("--column", column or ""), ("--encoding", encoding or ""), ("--revision", revision or "")]
    words = [word for pair in passed if pair[1] for word in pair] + ["--trust-remote-code"] * trust_remote_code
    with destination.claimed():
        source, name = Source(model, revision, trust_remote_code), Path(model).resolve().name
        recipe = replace(recipe, samples=samples or _SAMPLES, seq_len=source.window_length(seq_len, _SEQ_LEN))
        windows = read_windows(source, texts, recipe, samples is not None).windows
        float_model = FloatModel(source, pick_device(device))
        wanted = wanted_file(float_model, given, destination) if planned.size or planned.type else None
        bits = int(wanted.goal.recipe.bits) if wanted else bits or _BITS
        findings, described = _measure(float_model, replace(recipe, bits=bits), windows, wanted)
        advice = advise_file(given) if wanted else advise(findings, bits)
        target = f"{name}.gguf" if wanted else f"{name}-w{bits}"
        command = shlex.join(["tightgrid", "quantize", model, "-o", target, *advice.options, *words])
        page = _render(findings, model=model, bits=bits, command=command, reasons=advice.reasons, **described)
        draft = destination.fresh("page") / "report.html"
        draft.write_text(page, "utf-8", "backslashreplace")
        destination.publish(draft)
    return command


def _measure(
    model: FloatModel, recipe: Recipe, windows: list[Tensor], wanted: Wanted | None
) -> tuple[list[survey.Finding], dict[str, Any]]:
    """The findings, and the page's other values."""
    tokens = recipe.samples * recipe.seq_len
    memory = plan_memory(model, replace(recipe, fisher=True), tokens, False, free_memory(model.device))
    check_differentiable(model, "The page needs that to rank the layers")
    origin = "of the text given" if windows else "that the model wrote"
    windows = windows or own_windows(model, recipe, memory, recipe.samples, recipe.seed)
    warnings, cut = shortage_warnings(model, windows, recipe), max(1, 3 * len(windows) // 4)
    fitted, held = windows[:cut], windows[cut:]
    if not held:
        warnings.append("One window leaves none to judge on, so these losses are too low.")
    some, tables = fitted[:_BACKWARD_WINDOWS], TableStatistics(model, wanted.goal.tables if wanted else [])
    found = measure_sensitivity(model, some, torch.float32, recipe, memory, tables=tables)
    with Streams(model, fitted, memory, apart=held) as streams:
        findings = survey.survey(streams, recipe, found, mean(map(len, held or fitted)))
    described: dict[str, Any] = {
        "warnings": warnings,
        "calibration": f"{sum(map(len, fitted)):,} tokens {origin}",
        "judged": f"{sum(map(len, held)):,} other tokens" if held else "the same",
    }
    if wanted:
        with Streams(model, fitted, memory, apart=held) as streams:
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
