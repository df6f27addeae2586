"""The run that the end-to-end studies share: quantize a model with one recipe, and score it."""

import os
import tempfile
from collections.abc import Sequence
from typing import Any

from tightgrid.evaluation.score import evaluate, split_revision
from tightgrid.job.quantize import quantize
from tightgrid.studies import paper
from tightgrid.studies.lab import Lab
from tightgrid.studies.names import labels_of
from tightgrid.studies.rows import Row

_DESCRIBED = ("bits", "engine", "rule", "rotate", "group_size", "samples", "seed", "search_window")


def quantize_and_score(
    model: str,
    calibration: list[str],
    recipe: Row | None,
    texts: list[str],
    seq_len: int,
    windows: int,
    device: str | None,
    trust_remote_code: bool,
    tasks: Sequence[str] = (),
    limit: int | None = None,
) -> list[Row]:
    """A row of scores for each text, then one for each task. With no recipe, the float model is scored."""
    folder, revision = split_revision(model)
    shared = dict[str, Any](device=device, trust_remote_code=trust_remote_code, revision=revision)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        if recipe is not None:
            source, folder = folder, os.path.join(scratch, "model")
            quantize(source, folder, calibration=calibration, **shared, **recipe)
        rows = [
            {"text": label} | evaluate(folder, text, seq_len=seq_len, windows=windows, **shared)
            for text, label in labels_of(texts).items()
        ]
        scores = evaluate(folder, tasks=tasks, limit=limit, **shared)["tasks"] if tasks else {}
    return rows + [{"task": name} | score for name, score in scores.items()]


def _described(recipe: Row | None) -> Row:
    described = {key: (recipe or {}).get(key) for key in _DESCRIBED}
    if recipe is not None:  # rows are grouped by these values, which a list would not allow
        described["search_window"] = tuple(recipe["search_window"])
    return described


def scored(lab: Lab, runs: Sequence[tuple[str, Row | None]], **extra: Any) -> list[Row]:
    """Score each pair of a model and recipe options, None being the float model. Each row repeats its options."""
    texts, windows = lab.option("texts", [paper.WIKITEXT_TEST, paper.C4_VALIDATION]), lab.option("windows", 256)
    every: list[Row] = []
    for model, options in runs:
        arguments = lab.run_arguments(model, **options or {})
        arguments |= {"texts": texts, "windows": windows, "seq_len": arguments["recipe"]["seq_len"], **extra}
        every.append(arguments if options is not None else arguments | {"recipe": None})
    return [
        {"model": row["model"]} | _described(arguments["recipe"]) | row
        for arguments, rows in zip(every, lab.run(quantize_and_score, every), strict=True)
        for row in rows
    ]
