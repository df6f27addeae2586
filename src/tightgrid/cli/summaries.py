"""What `quantize` prints for people."""

import shlex
from typing import TYPE_CHECKING, Any

from tightgrid.cli import display
from tightgrid.progress import size_text

if TYPE_CHECKING:
    from tightgrid.job.forecast import Forecast
    from tightgrid.job.summary import Summary


def _recipe_line(recipe: dict[str, Any]) -> str:
    groups = "one scale a row" if recipe["group_size"] < 0 else f"groups of {recipe['group_size']}"
    rotation = "" if recipe["rotate"] == "none" else f", {recipe['rotate']} rotation"
    return f"{recipe['preset']}: {recipe['engine']}, {recipe['rule']}, {recipe['grid']} grid, {groups}{rotation}"


def _listed(title: str, lines: list[str]) -> list[tuple[str, str]]:
    return [("" if index else title, line) for index, line in enumerate(lines)]


def show_summary(summary: "Summary", model: str, output: str) -> None:
    check, kept = summary.check, summary.float_layers
    layers = ", ".join(f"{count} layers at {bits} bits" for bits, count in summary.layers.items())
    checked = f"KL {check['kl']:.4f}, top-1 {check['top1']:.1%}, on {check['tokens']} unseen tokens"
    worst = [f"{name} ({loss:.2%} of its output's energy is error)" for name, loss in summary.worst_layers.items()]
    rows = [
        ("Size", f"{size_text(summary.source_bytes)} -> {size_text(summary.bytes)}"),
        ("Bits a weight", f"{summary.bits_per_weight:.3f} ({layers})"),
        ("Recipe", _recipe_line(summary.recipe)),
        ("Calibration", summary.calibration),
        ("Check", f"{checked}; opened by {summary.checked_by}"),
        *([("Left float", ", ".join(kept[:3]) + (f" and {len(kept) - 3} more" if kept[3:] else ""))] if kept else []),
        *_listed("Worst layers", worst),
        *display.remark_rows(summary.notes, summary.warnings),
    ]
    display.show(f"Wrote {output} ({summary.format}) in {display.duration(summary.seconds)}.")
    display.show_table(rows, "  ")
    scoring = {"score it": shlex.join(["tightgrid", "eval", output, "--reference", model])}
    display.show_commands(summary.commands | (scoring if summary.format in ("native", "dense") else {}))


def show_forecast(forecast: "Forecast", output: str) -> None:
    memory = f"at least {size_text(forecast.least_memory)} on {forecast.device}"
    rows = [
        ("Size", f"about {size_text(forecast.bytes)}"),
        ("Recipe", f"{forecast.recipe['bits']} bits, {_recipe_line(forecast.recipe)}"),
        ("Memory", f"{memory}; planned for {size_text(forecast.free_memory)}"),
        ("Disk", f"{size_text(forecast.disk)} while it runs"),
        *_listed("Passes", [f"{name}: {what}" for name, what in forecast.passes.items()]),
        *display.remark_rows(forecast.notes, forecast.warnings),
    ]
    display.show(f"The plan for {output} ({forecast.format}). Nothing was written.")
    display.show_table(rows, "  ")
