"""How far apart the rules' NLLs lie at each width, and how far the analytic rule falls behind the best of them."""

import itertools
from typing import Any

from tightgrid.studies import paper
from tightgrid.studies.end_to_end import scored
from tightgrid.studies.figures import line_panels
from tightgrid.studies.lab import Lab
from tightgrid.studies.rows import Row, combinations, grouped

_SETTING = ("model", "text", "engine", "group_size", "rotate", "bits", "seed")


def spreads(rows: list[Row]) -> list[Row]:
    """For each setting, the spread of the NLL over the rules, and how far the analytic rule's is above the best."""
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


def _settings(lab: Lab) -> list[tuple[str, Row]]:
    """Each model with each recipe, except for its rule.

    The paper runs its other engines on fewer models and widths than GPTQ. An option that is given holds for all.
    """
    models, given = lab.models(), lab.settings
    choices: dict[str, list[Any]] = {
        "group_size": lab.option("group_sizes", [-1, 128]),
        "rotate": lab.option("rotations", ["none", "hadamard"]),
        "bits": lab.option("bits", list(paper.BITS)),
        "seed": list(range(lab.option("repeats", 1))),
    }
    fewer_models = models if given.models else [paper.MODELS["Llama-1B"], paper.MODELS["Llama-8B"]]
    fewer_choices = dict(choices)
    if given.bits is None:
        fewer_choices["bits"] = [2, 4, 8]
    if given.group_sizes is None:
        fewer_choices["group_size"] = [-1]
    settings = []
    for model, engine in itertools.product(models, lab.option("engines", ["gptq", *paper.OTHER_ENGINES])):
        if engine not in paper.OTHER_ENGINES:
            settings += [(model, {"engine": engine} | recipe) for recipe in combinations(choices)]
        elif model in fewer_models:
            settings += [(model, {"engine": engine} | recipe) for recipe in combinations(fewer_choices)]
    return settings


def runs_of(lab: Lab) -> list[tuple[str, Row]]:
    runs = []
    for model, recipe in _settings(lab):
        rules = [*paper.HEURISTICS, "analytic"]
        if recipe["engine"] in paper.OTHER_ENGINES and recipe["bits"] <= 3:
            rules.append("rtnh-cross")
        runs += [(model, recipe | {"rule": rule}) for rule in lab.method_option("rules", rules, optional="analytic")]
    lab.resolved["rules"] = list(dict.fromkeys(recipe["rule"] for _, recipe in runs))
    return runs


def study(lab: Lab) -> None:
    """Figures 1, 2, 5, 6 and 7."""
    rows = scored(lab, runs_of(lab))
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
