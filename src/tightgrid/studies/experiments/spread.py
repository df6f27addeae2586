"""How far apart the rules' NLLs lie at each width, and how far the analytic rule falls behind the best of them."""

from typing import Any

from tightgrid.studies.end_to_end import scored
from tightgrid.studies.figures import line_panels
from tightgrid.studies.lab import HEURISTICS, PAPER_BITS, Lab, Row, combinations, grouped

_SETTING = ("model", "text", "engine", "group_size", "rotate", "bits", "seed")


def spreads(rows: list[Row]) -> list[Row]:
    summary = []
    for setting, group in grouped(rows, *_SETTING).items():
        nll = {row["rule"]: row["nll"] for row in group}
        analytic = nll.pop("analytic", None)
        searched = [value for rule, value in nll.items() if rule != "minmax"]
        summary.append(
            dict(zip(_SETTING, setting, strict=True))
            | {
                "spread": max(nll.values()) - min(nll.values()) if nll else None,
                "spread_without_minmax": max(searched) - min(searched) if searched else None,
                "analytic_regret": max(analytic - min(nll.values()), 0.0) if nll and analytic is not None else None,
            }
        )
    return summary


def study(lab: Lab) -> None:
    choices: dict[str, list[Any]] = {
        "engine": lab.option("engines", ["gptq", "rescomp", "qronos"]),
        "group_size": lab.option("group_sizes", [-1, 128]),
        "rotate": lab.option("rotations", ["none", "hadamard"]),
        "bits": lab.option("bits", list(PAPER_BITS)),
        "seed": list(range(lab.option("repeats", 1))),
        "rule": lab.method("rules", [*HEURISTICS, "analytic"], beside="analytic"),
    }
    recipes = combinations(choices)
    rows = scored(lab, [(model, recipe) for model in lab.models() for recipe in recipes])
    summary = spreads(rows)
    lab.save_rows(rows)
    lab.save_table(summary)
    first = [row for row in summary if (row["text"], row["seed"]) == (rows[0]["text"], 0)]
    for key, suffix, label in (
        ("spread", "", "NLL spread"),
        ("spread_without_minmax", "-without-minmax", "NLL spread without min-max"),
        ("analytic_regret", "-analytic-regret", "analytic rule's NLL above the best"),
    ):
        if shown := [row for row in first if row[key] is not None]:
            line_panels(
                lab.path(f"{suffix}.png"),
                shown,
                ("bits", "bits"),
                (key, label),
                ["model", "rotate"],
                ["engine", "group_size"],
            )
