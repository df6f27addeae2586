"""Filling page.html with what was measured."""

import math
from collections.abc import Callable
from typing import Any

import jinja2

from tightgrid import __version__
from tightgrid.progress import size_text
from tightgrid.report import survey
from tightgrid.report.measuring import Measured

_LEADING = 5  # so many of the most damaging layers are listed first
_PLOT = (44, 8, 352, 178)  # left, top, right and bottom of the axes


def _axes(finding: survey.Finding) -> dict[str, Any]:
    """The axes that a layer's two plots share. Both are logarithmic, and the loss spans whole decades."""
    views = finding.views.values()
    chosen = [choice.loss for view in views for choice in view.choices.values()]
    losses = [max(loss, 1e-12) for loss in (*chosen, *(loss for view in views for _, loss in view.curve))]
    low = math.floor(math.log10(min(losses)))
    high = max(low + 1, min(math.ceil(math.log10(max(losses))), math.ceil(math.log10(max(*chosen, 1e-12))) + 1))

    def placing(least: float, most: float, start: int, end: int) -> Callable[[float], float]:
        """A function from values between `least` and `most` to coordinates between `start` and `end`."""
        span = math.log(most / least)
        return lambda value: round(start + (end - start) * math.log(min(max(value, least), most) / least) / span, 1)

    left, top, right, bottom = _PLOT
    ticks = [10.0**power for power in range(low, high + 1)]
    return {"x": placing(*survey.REACH, left, right), "y": placing(ticks[0], ticks[-1], bottom, top), "ticks": ticks}


def render(measured: Measured, model: str, bits: int, command: str, reasons: list[str]) -> str:
    findings = measured.findings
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
        measured=measured,
        sizes=measured.sizes,
        model=model,
        bits=bits,
        command=command,
        reasons=reasons,
    )
