"""Figures: a grid of panels, each with lines drawn from rows."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import IO, Any

from tightgrid.errors import optional
from tightgrid.studies.rows import Row, grouped

ROTATION_NAMES = {"none": "no rotation", "hadamard": "HIP", "diagonal": "diagonal + HIP", "whiten": "whitening + HIP"}


def literal(text: object) -> str:
    """Escape a name. Matplotlib reads text between dollar signs as maths, and hides labels that start with _."""
    escaped = str(text).replace("$", r"\$")
    return f"\u200b{escaped}" if escaped.startswith("_") else escaped


def describe(key: str, value: Any) -> str:
    if key == "group_size":
        return "per row" if value < 0 else f"groups of {value}"
    forms = {"bits": "W{}", "delta": "δ = {:.0%}", "width": "d = {}", "rank": "rank {}", "depth": "layer {}"}
    return ROTATION_NAMES.get(value, value) if key == "rotate" else literal(forms.get(key, "{}").format(value))


def grid_of(count: int, columns: int, size: tuple[float, float] = (4.2, 3.2)) -> tuple[Any, list[Any]]:
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    figure = optional("matplotlib.figure", "Drawing a figure").Figure(
        (size[0] * columns, size[1] * rows), layout="constrained"
    )
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def save(figure: Any, target: Path | IO[bytes], dpi: int = 110) -> None:
    figure.savefig(target, format="png", dpi=dpi, metadata={"Software": None})


def line_panels(
    path: Path,
    rows: Sequence[Row],
    x: tuple[str, str],
    y: tuple[str, str],
    lines: Sequence[str],
    panels: Sequence[str] = (),
    *,
    log: str = "y",
    columns: int = 2,
    marker: str = "o",
    finish: Callable[[Any, list[Row]], None] | None = None,
) -> None:
    """`x` and `y` are each a key and its label. `log` names the axes that are logarithmic.

    Rows with the same values for `panels` share a panel, and those with the same values for `lines` form a line.
    `finish` may draw more on each panel.
    """
    groups = grouped(rows, *panels)
    figure, axes = grid_of(len(groups), columns)
    varying = [key for key in lines if len({row[key] for row in rows}) > 1] or lines[:1]
    colours = {key: f"C{index}" for index, key in enumerate(grouped(rows, *varying))}
    for axis, (panel, inside) in zip(axes, groups.items(), strict=True):
        for line, points in grouped(inside, *varying).items():
            points = sorted(points, key=lambda row: row[x[0]])
            label = ", ".join(describe(key, value) for key, value in zip(varying, line, strict=True))
            values = [row[x[0]] for row in points], [row[y[0]] for row in points]
            axis.plot(*values, marker=marker, markersize=4, linewidth=1.3, color=colours[line], label=label or None)
            if "low" in points[0]:
                band = [row["low"] for row in points], [row["high"] for row in points]
                axis.fill_between(values[0], *band, color=colours[line], alpha=0.15, linewidth=0)
        if "x" in log:
            axis.set_xscale("log", base=2)
        if "y" in log and all(row[y[0]] > 0 for row in inside):
            axis.set_yscale("log")
        if x[0] == "bits":
            axis.set_xticks(sorted({row["bits"] for row in inside}))
        title = ", ".join(describe(key, value) for key, value in zip(panels, panel, strict=True))
        axis.set(xlabel=x[1], ylabel=y[1])
        axis.set_title(title, fontsize=9)
        axis.grid(alpha=0.25)
        if finish is not None:
            finish(axis, inside)
        if axis.get_legend() is None and axis.get_legend_handles_labels()[0]:
            axis.legend(fontsize=7)
    save(figure, path)
