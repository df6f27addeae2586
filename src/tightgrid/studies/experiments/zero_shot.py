"""Perplexity on two corpora and zero-shot accuracy, by rule and by engine."""

import math
from statistics import mean
from typing import Any

from tightgrid.evaluation.task_definitions import PAPER_TASKS, task_names
from tightgrid.evaluation.tasks import load_tasks
from tightgrid.studies.end_to_end import scored
from tightgrid.studies.lab import Lab, Row, combinations, grouped

_SETTING = ("model", "bits", "rotate", "engine", "rule")


def _recipes(lab: Lab) -> list[Row]:
    """The paper's tables: four rules under GPTQ, and its other engines at 2 bits with HIP under two of the rules."""
    choices: dict[str, list[Any]] = {
        "bits": lab.option("bits", [3, 2]),
        "rotate": lab.option("rotations", ["none", "hadamard"]),
        "engine": lab.option("engines", ["gptq"]),
        "rule": lab.option("rules", ["shrink", "proxy-static", "analytic", "minmax"]),
    }
    recipes = combinations(choices)
    across = [
        r for r in recipes if (r["bits"], r["rotate"]) == (2, "hadamard") and r["rule"] in ("shrink", "proxy-static")
    ]
    engines = ("rescomp", "qronos") if lab.settings.engines is None else ()
    return recipes + [r | {"engine": engine, "search_window": (-1.0, 0.1)} for engine in engines for r in across]


def study(lab: Lab) -> None:
    tasks, recipes = task_names(lab.option("tasks", list(PAPER_TASKS))), _recipes(lab)
    groups = load_tasks(tasks)["groups"]
    runs = [(model, recipe) for model in lab.models("Llama-8B", "Llama-3B", "Qwen3-8B") for recipe in (None, *recipes)]
    rows = scored(lab, runs, tasks=tasks, limit=lab.option("limit", None))
    lab.save_rows(rows)
    table = []
    for setting, group in grouped(rows, *_SETTING).items():
        accuracies = {row["task"]: 100 * row["score"] for row in group if "task" in row}
        perplexities = {f"{row['text']} perplexity": row["perplexity"] for row in group if "text" in row}
        described = dict(zip(_SETTING, setting, strict=True)) | {"bits": setting[1] or "float"}
        single = [row for row in group if "task" in row and row["task"] not in groups]  # so that none counts twice
        errors = [100 * row.get(f"{row['metric']}_stderr", math.nan) for row in single]
        overall = {
            "mean": mean(100 * row["score"] for row in single),
            "standard error": math.hypot(*errors) / len(errors),
        }
        table.append(described | perplexities | accuracies | overall)
    lab.save_table(table)
