"""The docs' tables and plot of GGUF files, from what `quality.against_llama_cpp` keeps in results.json."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from benchmarks.common.records import HERE, recorded
from tightgrid.evaluation.kinds import KINDS
from tightgrid.formats.gguf.mixes import MIXES

# Each model's title and its millions of weights, the largest model first.
_MODELS = {
    "smollm2-1.7b": ("SmolLM2-1.7B", 1711.4),
    "granite": ("Granite-1B-A400M", 1334.6),
    "smollm2-360m": ("SmolLM2-360M", 361.8),
    "smollm2": ("SmolLM2-135M", 134.5),
    "gpt2": ("GPT-2", 124.4),
    "distilgpt2": ("DistilGPT2", 81.9),
}
TITLES, MILLIONS = {name: title for name, (title, _) in _MODELS.items()}, dict(_MODELS.values())
HEADLINES = [  # the README's rows, of those that are measured
    ("smollm2-1.7b", "balanced,type=Q3_K_M"),
    ("smollm2-1.7b", "balanced,type=Q3_K_M,allow_slower=true"),
    ("smollm2-1.7b", "balanced,type=Q3_K_M,rotate=hadamard,allow_slower=true"),
    ("granite", "balanced,type=Q3_K_M,allow_slower=true"),
    ("smollm2-360m", "balanced,type=IQ4_XS,own_text=true"),
    ("smollm2", "balanced,type=IQ4_XS,own_text=true"),
    ("smollm2", "balanced,type=IQ4_XS,allow_slower=true,own_text=true"),
    ("smollm2", "balanced,type=IQ4_XS,rotate=hadamard,allow_slower=true,own_text=true"),
]
CURVE = "type=IQ4_XS,allow_slower=true,own_text=true"  # SmolLM2-135M's file that is made from several amounts of text
PLOTTED = ("SmolLM2-1.7B", "Granite-1B-A400M", "SmolLM2-135M")
PLOT = HERE.parent / "docs/figures/kl-against-size.png"
Files = dict[str, dict[str, Any]]  # one model's, by run
Rows = list[list[Any]]


def is_theirs(run: str) -> bool:
    return run.partition(",")[0].upper() in MIXES


def frontier(files: Files) -> list[tuple[int, float]]:
    """The bytes and KL of those of llama.cpp's files that lose less than all its smaller ones."""
    best: list[tuple[int, float]] = []
    for size, kl in sorted((row["bytes"], row["kl"]) for run, row in files.items() if is_theirs(run)):
        if not best or kl < best[-1][1]:
            best.append((size, kl))
    return best


def peer_kl(files: Files, size: float) -> float | None:
    """llama.cpp's lowest KL within `size` bytes, log KL interpolated between two files.

    None outside the sizes of its best files. Those reach 0.5% further, so that a tensor or two do not decide.
    """
    if not (best := frontier(files)) or not 0.995 * best[0][0] <= size <= 1.005 * best[-1][0]:
        return None
    sizes, losses = zip(*best, strict=True)
    return math.exp(np.interp(size, sizes, np.log(losses)))


def _models(results: dict[str, Any] | None) -> dict[str, Files]:
    """By title, the smallest file first: the models that have a file of ours, from the default amount of text."""
    results, models = recorded() if results is None else results, {}
    for name, title in TITLES.items():
        files = {run: row for run, row in results.get(f"gguf {name}", {}).items() if ",samples=" not in run}
        if not all(map(is_theirs, files)):
            models[title] = dict(sorted(files.items(), key=lambda item: item[1]["bytes"]))
    return models


def _options(run: str) -> str:
    """As on the command line."""
    first, *options = (word for word in run.split(",") if word != "own_text=true")
    flags = (f"--{name.replace('_', '-')} {value}" for name, _, value in (option.partition("=") for option in options))
    preset = [] if first == "balanced" else [f"--preset {first}"]
    return f"`{' '.join([*preset, *(flag.removesuffix(' true') for flag in flags)])}`"


def _label(run: str) -> str:
    first, *options = run.split(",")
    if is_theirs(run):
        return ", ".join([f"llama.cpp {first}", *(f"{option.partition('=')[2]} table" for option in options)])
    return f"tightgrid {_options(run)}" + ("" if "own_text=true" in options else ", on C4")


def _cell(value: float | None, form: str) -> str:
    return "" if value is None else format(value, form)


def gguf_against_peer(results: dict[str, Any] | None = None) -> Rows:
    """The headline figures, beside llama.cpp's at each file's size."""
    rows, models = [["Model", "Options", "MB", "KL", "llama-quantize at that size", "Ratio"]], _models(results)
    for name, run in HEADLINES:
        if row := (files := models.get(TITLES[name], {})).get(run):
            theirs = peer_kl(files, row["bytes"])
            compared = _cell(theirs, ".4f"), _cell(theirs and row["kl"] / theirs, ".2f")
            rows.append([TITLES[name], _options(run), f"{row['bytes'] / 1e6:,.1f}", f"{row['kl']:.4f}", *compared])
    return rows


def gguf_kinds(results: dict[str, Any] | None = None) -> Rows:
    """The files that `eval` has scored by kind. Ours are set against llama.cpp's file of the same type."""
    rows = [["File", "MB", *KINDS]]
    for title, files in _models(results).items():
        scored = {run: row for run, row in files.items() if row.get("kinds")}
        rows += [[f"**{title}**", "", *[""] * len(KINDS)]] if scored else []
        for run, row in sorted(scored.items(), key=lambda item: not is_theirs(item[0])):
            named = re.search(r",type=(\w+)", run)
            theirs, cells = scored.get(named[1]) if named else None, []
            for kind, own in row["kinds"].items():
                ratio = f" ({own['kl'] / theirs['kinds'][kind]['kl']:.2f})" if theirs else ""
                cells.append((KINDS.index(kind), f"{own['kl']:.4f}±{own['kl_error']:.4f}{ratio}"))
            rows.append([_label(run), f"{row['bytes'] / 1e6:,.1f}", *(cell for _, cell in sorted(cells))])
    return rows


def gguf_amounts(results: dict[str, Any] | None = None) -> Rows:
    """One file of SmolLM2-135M's, made from more and more text."""
    files = (recorded() if results is None else results)["gguf smollm2"]
    rows = [["Preset", "Tokens", "WikiText-2", "Mean of the five kinds", "Minutes"]]
    curve = {run: row for run, row in files.items() if f",{CURVE}" in run}
    for run, row in sorted(curve.items(), key=lambda item: item[1]["tokens"]):
        mean = np.mean([each["kl"] for each in row["kinds"].values()])
        losses = f"{row['kl']:.4f}±{row['kl_error']:.4f}", f"{mean:.4f}"
        rows.append([f"`{run.partition(',')[0]}`", f"{row['tokens']:,}", *losses, f"{row['whole_seconds'] / 60:.0f}"])
    return rows


def gguf_files(results: dict[str, Any] | None = None) -> Rows:
    """Every file of either tool, under its model's name."""
    rows = [["File", "MB", "KL", "Top-1", "Over llama.cpp"]]
    for title, files in _models(results).items():
        rows.append([f"**{title}**", "", "", "", ""])
        for run, row in files.items():
            kl = f"{row['kl']:.4f}±{row['kl_error']:.4f}" if "kl_error" in row else f"{row['kl']:.3f}"
            theirs = None if is_theirs(run) else peer_kl(files, row["bytes"])
            compared = _cell(row.get("top1"), ".1%"), _cell(theirs and row["kl"] / theirs, ".2f")
            rows.append([_label(run), f"{row['bytes'] / 1e6:,.1f}", kl, *compared])
    return rows


def _panel(axis: Axes, title: str, files: Files) -> None:
    def draw(points: list[tuple[int, float]], style: str, **options: Any) -> None:
        if points:
            axis.plot([size / 1e6 for size, _ in points], [kl for _, kl in points], style, markersize=4, **options)

    best, points = frontier(files), {run: (row["bytes"], row["kl"]) for run, row in files.items()}
    draw(best, "s--", color="0.35", label="llama.cpp, its best")
    others = [point for run, point in points.items() if is_theirs(run) and point not in best]
    draw(others, "s", color="0.7", label="llama.cpp, others")
    ours = {run: point for run, point in points.items() if run.startswith("balanced")}
    for option, color in {"": "C0", "--allow-slower": "C2", "--rotate hadamard --allow-slower": "C3"}.items():
        alike = [point for run, point in ours.items() if " ".join(_options(run).strip("`").split()[2:]) == option]
        draw(alike, "o", color=color, label=f"tightgrid {option}")
    axis.set(xlabel="file size, MB", yscale="log")
    low, high = axis.get_ylim()
    axis.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high > 4 * low else range(1, 10)))
    axis.yaxis.set_major_formatter("{x:g}")
    axis.minorticks_off()
    bits = 8 / MILLIONS[title]
    top = axis.secondary_xaxis("top", functions=(lambda size: size * bits, lambda each: each / bits))
    top.set_xlabel(f"{title}: the file's bits a weight")
    axis.grid(alpha=0.25)


TABLES = gguf_against_peer, gguf_kinds, gguf_amounts, gguf_files


def plot_gguf(results: dict[str, Any] | None = None, path: Path = PLOT) -> None:
    """Draws nothing until there are figures."""
    if not (models := {title: files for title, files in _models(results).items() if title in PLOTTED}):
        return
    figure = Figure((0.6 + 3.4 * len(models), 3.1), layout="constrained")
    axes = figure.subplots(1, len(models), squeeze=False)[0]
    for axis, (title, files) in zip(axes, models.items(), strict=True):
        _panel(axis, title, files)
    axes[0].set_ylabel("KL on WikiText-2: lower is better")
    lines = {line.get_label(): line for axis in axes for line in axis.lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=2 * len(axes), fontsize=8, frameon=False)
    figure.savefig(path, dpi=110, metadata={"Software": None})
