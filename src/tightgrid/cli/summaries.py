"""What `quantize` prints for people."""

from typing import TYPE_CHECKING, Any

from tightgrid.cli import display
from tightgrid.formats.naming import as_argument
from tightgrid.progress import size_text
from tightgrid.shell import command_line

if TYPE_CHECKING:
    from tightgrid.job.forecast import Forecast
    from tightgrid.job.summary import Summary

_MOST_KINDS = 10  # of tensors, in the account of where the bytes went


def _recipe_line(recipe: dict[str, Any]) -> str:
    groups = "one scale a row" if recipe["group_size"] < 0 else f"groups of {recipe['group_size']}"
    grid = f"{recipe['grid']} grid, {groups}"
    if recipe.get("size"):
        grid = f"at most {size_text(recipe['size'])}"
    elif recipe.get("type"):
        grid = f"pure {recipe['type']}" if recipe["pure"] else f"the size of {recipe['type']}"
    rotation = "" if recipe["rotate"] == "none" else f", {recipe['rotate']} rotation"
    return f"{recipe['preset']}: {recipe['engine']}, {recipe['rule']}, {grid}{rotation}"


def _spending_lines(summary: "Summary") -> list[str]:
    """The bytes and types of the largest kinds of tensor. Empty unless --size or --type chose the types."""
    if not (summary.recipe.get("size") or summary.recipe.get("type")):
        return []
    kinds, lines = list(summary.spending.items())[:_MOST_KINDS], []
    for kind, spent in kinds:
        types = ", ".join(
            f"{count} {name}" if count > 1 or len(spent["types"]) > 1 else name
            for name, count in spent["types"].items()
        )
        lines.append(f"{size_text(spent['bytes']):>8}  {kind}: {types}")
    rest = summary.file_bytes - sum(spent["bytes"] for _, spent in kinds)
    return [*lines, f"{size_text(rest):>8}  the tokenizer and all else"] if lines else []


def _listed(title: str, lines: list[str]) -> list[tuple[str, str]]:
    """Rows of a table, of which only the first has the title."""
    return [("" if index else title, line) for index, line in enumerate(lines)]


def _first_few(names: list[str]) -> list[str]:
    """One line, or none if there are no names."""
    if len(names) > 3:
        return [f"{', '.join(names[:3])} and {len(names) - 3} more"]
    return [", ".join(names)] if names else []


def show_summaries(summaries: list["Summary"], model: str, revision: str | None, trust_remote_code: bool) -> None:
    for summary in summaries:
        _show_summary(summary)
    commands = summaries[0].commands
    words = ["tightgrid", "eval", *(summary.output for summary in summaries), "--reference", as_argument(model)]
    if revision:
        words.append(f"--revision={revision}")
    if trust_remote_code:
        words.append("--trust-remote-code")
    display.show_commands(commands | {"score it": command_line(words)})


def _show_summary(summary: "Summary") -> None:
    check = summary.check
    layers = ", ".join(
        f"{count} {'layer' if count == 1 else 'layers'} at {bits} bits" for bits, count in summary.layers.items()
    )
    checked = f"KL {check['kl']:.4f}, top-1 {check['top1']:.1%}, on {check['tokens']} unseen tokens"
    by_kind = ", ".join(f"{kind} {scores['kl']:.4f}" for kind, scores in summary.kinds.items())
    worst = [f"{name} ({loss:.2%} of its output's energy is error)" for name, loss in summary.worst_layers.items()]
    rows = [
        ("Size", f"{size_text(summary.source_bytes)} -> {size_text(summary.file_bytes)}"),
        ("Bits a weight", f"{summary.bits_per_weight:.3f} ({layers})"),
        *_listed("Bytes", _spending_lines(summary)),
        ("Recipe", _recipe_line(summary.recipe)),
        ("Calibration", summary.calibration),
        ("Check", f"{checked}; opened by {summary.checked_by}"),
        *_listed("KL by kind", [by_kind] if by_kind else []),
        *_listed("Left float", _first_few(summary.float_layers)),
        *_listed("Worst layers", worst),
        *display.remark_rows(summary.notes, summary.warnings),
    ]
    written = display.with_shards(summary.output, summary.shards)
    display.show(f"Wrote {written} ({summary.format}) in {display.duration(summary.seconds)}.")
    display.show_table(rows, "  ")


def show_forecast(forecast: "Forecast", output: str) -> None:
    bits = "" if forecast.recipe["size"] or forecast.recipe["type"] else f"{forecast.recipe['bits']} bits, "
    memory = f"at least {size_text(forecast.least_memory)} on {forecast.device}"
    rows = [
        ("Size", f"about {size_text(forecast.file_bytes)}"),
        ("Recipe", bits + _recipe_line(forecast.recipe)),
        ("Time", f"about {display.duration(forecast.seconds)} for the whole command, on this machine"),
        ("Memory", f"{memory}; planned for {size_text(forecast.free_memory)}"),
        ("Disk", f"{size_text(forecast.disk)} while it runs"),
        *_listed("Passes", [f"{name}: {what}" for name, what in forecast.passes.items()]),
        *display.remark_rows(forecast.notes, forecast.warnings),
    ]
    display.show(f"The plan for {output} ({forecast.format}). Nothing was written.")
    display.show_table(rows, "  ")
