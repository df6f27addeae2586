"""Rewrite the tables in the README and the docs, and their plots, from results.json and docs/model-types.csv.

python -m benchmarks.report
"""

import csv
import re
from collections import Counter
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks import gguf_report, speed_report
from benchmarks.common.records import recorded
from benchmarks.common.texts import LENGTH
from benchmarks.gguf_report import TITLES, plot_gguf
from benchmarks.peers.launch import PEERS
from benchmarks.quality.compare import parse_case
from benchmarks.quality.little_text import WIDEST, indices
from tightgrid.recipe import PRESETS

ROOT = Path(__file__).resolve().parent.parent
CASES = {"smollm2-w3": "SmolLM2, 3 bits", "smollm2-w4-g64": "SmolLM2, 4 bits", "gpt2-w3": "GPT-2, 3 bits"}
FLOAT_CASES = {"smollm2-NVFP4": "NVFP4", "smollm2-MXFP4": "MXFP4"}
TOOLS = {
    "llm-compressor": "llm-compressor",
    "gptqmodel": "GPTQModel",
    "autoround": "AutoRound",
    "fast": "tightgrid `fast`",
    "balanced": "tightgrid `balanced`",
}
INGREDIENTS = {  # each adds to the one before
    "paper": "`paper`",
    "fast": "the full grid with a signed scale, and clipped tokens: `fast`",
    "fast,fisher=true": "`--fisher`",
    "balanced": "`--drift 0.5`: `balanced`",
}
KL_AND_PERPLEXITY = "{kl:.3f} ({perplexity:.1f})"
RESULTS = recorded()
Rows = list[list[Any]]


def found(case: str, tool: str, *keys: str) -> Any:
    value = RESULTS.get(case, {}).get(tool)
    for key in keys:
        value = value and value.get(key)
    return value


def score(case: str, tool: str, text: str, form: str = KL_AND_PERPLEXITY) -> str:
    scores = found(case, tool, text)
    return form.format(**scores) if scores else "not run"


def at_its_best(case: str, tool: str) -> str:
    """Of a peer's settings that were run, the one that loses least on WikiText-2."""
    ran = [name for name, peer in PEERS.items() if peer.environment == tool and found(case, name, "wikitext2")]
    return min(ran, key=lambda name: found(case, name, "wikitext2", "kl"), default=tool)


def quality(text: str) -> Rows:
    cells = ([name, *(score(c, at_its_best(c, tool), text) for c in CASES)] for tool, name in TOOLS.items())
    return [["", *CASES.values()], *cells]


def stored_bits(case: str) -> float:
    """Every run of a case with a whole number of bits stores the same."""
    return max(row.get("bits_per_weight", 0) for row in RESULTS[case].values())


def ingredients() -> Rows:
    cells = ([added, score("smollm2-w3", tool, "wikitext2", "{kl:.3f}")] for tool, added in INGREDIENTS.items())
    return [["Each row adds", "KL"], *cells]


def others() -> Rows:
    """Every run that no other table holds."""
    rows = [["Model", "Bits", "Groups", "Recipe", "Bits a weight", "WikiText-2"]]
    for case, tools in RESULTS.items():
        compared = [at_its_best(case, tool) for tool in TOOLS if case in CASES]
        for tool in tools:
            shown = tool in compared or (case == "smollm2-w3" and tool in INGREDIENTS)
            if found(case, tool, "wikitext2") and not shown and case not in FLOAT_CASES:
                model, grid = parse_case(case)
                bits, size = grid["bits"], grid["group_size"]
                stored = f"{found(case, tool, 'bits_per_weight') or stored_bits(case):.3f}"
                recipe = f"`{tool.replace(',', ' ')}`"
                rows.append(
                    [model, f"{bits:g}", size if size > 0 else "rows", recipe, stored, score(case, tool, "wikitext2")]
                )
    return rows


def float_types() -> Rows:
    rows = [["Type", "Tool and setting", "WikiText-2", "`balanced` over it"]]
    for case, name in FLOAT_CASES.items():
        losses = {tool: kl for tool in RESULTS.get(case, {}) if (kl := found(case, tool, "wikitext2", "kl"))}
        for tool in sorted(losses, key=losses.get, reverse=True):
            ratio = f"{losses['balanced'] / losses[tool]:.2f}" if tool in PEERS and "balanced" in losses else ""
            label = f"`{tool}`" if tool in PEERS else f"tightgrid `{tool}`"
            rows.append([name, label, score(case, tool, "wikitext2", "{kl:.4f} ({perplexity:.1f})"), ratio])
    return rows


def mlx() -> Rows:
    cells = (
        [
            "`mlx_lm.convert`" if tool == "mlx-lm" else f"tightgrid `{tool}`",
            *(f"{row[key] / 1e6:.3f}" for key in ("weight_bytes", "bytes")),
            KL_AND_PERPLEXITY.format(**row),
        ]
        for tool, row in RESULTS.get("mlx", {}).items()
    )
    return [["", "Weights, MB", "Folder, MB", "WikiText-2"], *cells]


def memory() -> Rows:
    rows = [["Random model", "Blocks", "Tokens", "Source, GB", "Cap, GB", "Peak, GB", "Seconds a block"]]
    for name, row in RESULTS["memory"].items():
        shape = "1,024 wide" if name.endswith("blocks") else f"shaped like {name}"
        sizes = (f"{row[key]:.2f}" if key in row else "" for key in ("model_gb", "cap_gb", "peak_gb"))
        rows.append([shape, row["blocks"], f"{row['tokens']:,}", *sizes, f"{row['seconds_a_block']:.1f}"])
    return rows


def cap() -> Rows:
    rows = [["Model", "Cap, GB", "Peak, GB", "Without a cap", "Time over that without", "KL", "Without a cap"]]
    for name, row in RESULTS["cap"].items():
        figures = (f"{row[key]:.2f}" for key in ("cap_gb", "peak_gb", "peak_gb_without", "time_ratio"))
        rows.append([name, *figures, f"{row['kl']:.4f}", f"{row['kl_without']:.4f}"])
    return rows


def _windows(numbers: list[int]) -> str:
    shown = numbers if len(numbers) < 4 else [*numbers[:2], "…", numbers[-1]]
    return ", ".join(map(str, shown))


def little_text() -> Rows:
    runs = RESULTS.get("little text", {})
    recipes = {"fast,engine=rtn": "plain rounding", "fast": "`fast`", "balanced": "`balanced`"}
    rows = [["Model", "Windows", "Tokens a column", *recipes.values(), "In `balanced`'s summary"]]
    cases = {tuple(run.split(":")[:2]) for run in runs}
    for name, chosen in sorted(cases, key=lambda case: (WIDEST[case[0]], len(indices(case[1])), case[1])):
        figures = [runs.get(f"{name}:{chosen}:{recipe}", {}).get("kl") for recipe in recipes]
        figures.append(runs.get(f"{name}:{chosen}:balanced", {}).get("summary_kl"))
        cells = ("" if figure is None else f"{figure:#.3g}" for figure in figures)
        ratio = len(indices(chosen)) * LENGTH / WIDEST[name]
        rows.append([TITLES[name], _windows(indices(chosen)), f"{ratio:.1f}", *cells])
    return rows


def consumers() -> Rows:
    rows = [["Server", "Model", "Format", "Found"]]
    for name, row in RESULTS["consumers"].items():
        seen = f"{row['same_tokens']} of {row['tokens']} greedy tokens are ours; largest gap {row['largest_gap']:.3f}"
        seen += "; the same weights" if row.get("weight_difference") == 0 else ""
        seen += "; text is split the same" if row.get("same_pieces") else ""
        server, model, what = name.split("|")
        rows.append([f"{server} {row['version']}", model, what, seen if row["holds"] else f"**fails**: {seen}"])
    return rows


def presets() -> Rows:
    def cell(name: str, value: Any) -> str:
        if isinstance(value, bool):
            return "on" if value else "off"
        if (name, value) == ("group_size", 0):
            return "auto"
        return " ".join(map(str, value)) if isinstance(value, list) else value

    recipes = [recipe.as_dict() for recipe in PRESETS.values()]
    varying = [name for name in recipes[0] if name != "preset" and any(r[name] != recipes[0][name] for r in recipes)]
    cells = ([f"`--{name.replace('_', '-')}`", *(cell(name, r[name]) for r in recipes)] for name in varying)
    return [["", *(f"`{name}`" for name in PRESETS)], *cells]


def architectures() -> Rows:
    with (ROOT / "docs/model-types.csv").open(encoding="utf-8") as file:
        counts = Counter((row["outcome"], row["compressed_tensors"]) for row in csv.DictReader(file))
    version = RESULTS["architectures"]["transformers"]["version"]
    head = [f"With transformers {version}", "Its `compressed-tensors` export", "Model types"]
    return [head, *([*outcomes, count] for outcomes, count in counts.most_common())]


def plot() -> None:
    figure = Figure((6.4, 3.6), layout="constrained")
    axis, cases = figure.add_subplot(), [case for case in CASES if case.startswith("smollm2")]
    for tool, name in TOOLS.items():
        losses = {case: found(case, at_its_best(case, tool), "wikitext2", "kl") for case in cases}
        if points := sorted((stored_bits(case), kl) for case, kl in losses.items() if kl):
            axis.plot(*zip(*points, strict=True), "o-" if tool in PRESETS else "s--", label=name.replace("`", ""))
    axis.set(xlabel="bits a weight, scales included", ylabel="KL on WikiText-2, nats a token", yscale="log")
    axis.set_yticks(ticks := [0.05, 0.1, 0.2, 0.5, 1, 2], map(str, ticks))
    axis.minorticks_off()
    axis.set_title("SmolLM2-135M: lower is better", fontsize=10)
    axis.grid(alpha=0.25)
    axis.legend(fontsize=8)
    figure.savefig(ROOT / "docs/figures/kl-against-bits.png", dpi=110, metadata={"Software": None})


def main() -> None:
    makers = others, float_types, mlx, memory, consumers, presets, ingredients, little_text, architectures
    tables = {maker.__name__: maker for maker in (*makers, cap, *speed_report.TABLES, *gguf_report.TABLES)}
    tables |= {"wikitext2": lambda: quality("wikitext2"), "c4": lambda: quality("c4")}

    def rewritten(match: re.Match[str]) -> str:
        head, *rows = tables[match[1]]()
        lines = (f"| {' | '.join(map(str, row))} |\n" for row in (head, ["---"] * len(head), *rows))
        return f"<!-- table: {match[1]} -->\n{''.join(lines)}<!-- end -->"

    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        page.write_text(
            re.sub(r"(?s)<!-- table: (\w+) -->.*?<!-- end -->", rewritten, page.read_text("utf-8")), "utf-8"
        )
    plot()
    plot_gguf()


if __name__ == "__main__":
    main()
