"""Perplexity on two corpora and zero-shot accuracy, by rule and by engine."""

import math
from statistics import mean
from typing import Any

from tightgrid.evaluation.task_definitions import PAPER_TASKS, task_names
from tightgrid.evaluation.tasks import load_tasks
from tightgrid.studies import paper
from tightgrid.studies.end_to_end import scored
from tightgrid.studies.lab import Lab
from tightgrid.studies.rows import Row, combinations, grouped

_SETTING = ("model", "bits", "rotate", "engine", "rule", "search_window")
_ACROSS_ENGINES_WINDOW = (-1.0, 0.1)


def _across_engines(recipes: list[Row]) -> list[Row]:
    """Table 8 runs every engine, GPTQ too, with a narrower search: at 2 bits with HIP, under two of the rules."""
    return [
        recipe | {"engine": engine, "search_window": _ACROSS_ENGINES_WINDOW}
        for engine in ("gptq", *paper.OTHER_ENGINES)
        for recipe in recipes
        if (recipe["bits"], recipe["rotate"]) == (2, "hadamard") and recipe["rule"] in ("shrink", "proxy-static")
    ]


def runs_of(lab: Lab) -> list[tuple[str, Row | None]]:
    """Each model as it is, then with each recipe. Table 8 is left out if the user chooses the engines."""
    choices: dict[str, list[Any]] = {
        "bits": lab.option("bits", [3, 2]),
        "rotate": lab.option("rotations", ["none", "hadamard"]),
        "engine": lab.option("engines", ["gptq"]),
        "rule": lab.option("rules", ["shrink", "proxy-static", "analytic", "minmax"]),
    }
    recipes = combinations(choices)
    runs: list[tuple[str, Row | None]] = []
    for model in lab.models("Llama-8B", "Llama-3B", "Qwen3-8B"):
        runs += [(model, recipe) for recipe in (None, *recipes)]
        is_in_table_8 = lab.settings.models or model != paper.MODELS["Llama-3B"]
        if is_in_table_8 and lab.settings.engines is None:
            runs += [(model, recipe) for recipe in _across_engines(recipes)]
    return runs


def study(lab: Lab) -> None:
    """Tables 1, 2, 6, 7 and 8."""
    tasks = task_names(lab.option("tasks", list(PAPER_TASKS)))
    groups = load_tasks(tasks)["groups"]
    rows = scored(lab, runs_of(lab), tasks=tasks, limit=lab.option("limit", None))
    lab.save_rows(rows)
    table = []
    for setting, group in grouped(rows, *_SETTING).items():
        accuracies = {row["task"]: 100 * row["score"] for row in group if "task" in row}
        perplexities = {f"{row['text']} perplexity": row["perplexity"] for row in group if "text" in row}
        described = dict(zip(_SETTING, setting, strict=True)) | {"bits": setting[1] or "float"}
        single = [row for row in group if "task" in row and row["task"] not in groups]  # a group repeats its tasks
        errors = [100 * row.get(f"{row['metric']}_stderr", math.nan) for row in single]
        overall = {
            "mean": mean(100 * row["score"] for row in single),
            "standard error": math.hypot(*errors) / len(errors),
        }
        table.append(described | perplexities | accuracies | overall)
    lab.save_table(table)
