"""The run that the end-to-end studies share: quantize a model with one recipe, and score it."""

import os
import tempfile
from collections.abc import Sequence
from typing import Any

from tightgrid.evaluation.score import evaluate, split_revision
from tightgrid.job.quantize import quantize
from tightgrid.studies.lab import Lab, Row, labels_of

WIKITEXT = "Salesforce/wikitext:wikitext-2-raw-v1:test"
C4 = "allenai/c4:en:validation"
_DESCRIBED = ("bits", "engine", "rule", "rotate", "group_size", "samples", "seed")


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
    """A row for each text, then one for each task. With no recipe, of the float model."""
    folder, revision = split_revision(model)
    shared = dict[str, Any](device=device, trust_remote_code=trust_remote_code, revision=revision)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        if recipe is not None:
            quantize(folder, folder := os.path.join(scratch, "model"), calibration=calibration, **shared, **recipe)
        rows = [
            {"text": label} | evaluate(folder, text, seq_len=seq_len, windows=windows, **shared)
            for text, label in labels_of(texts).items()
        ]
        scores = evaluate(folder, tasks=tasks, limit=limit, **shared)["tasks"] if tasks else {}
    return rows + [{"task": name} | score for name, score in scores.items()]


def scored(lab: Lab, runs: Sequence[tuple[str, Row | None]], **extra: Any) -> list[Row]:
    """For each model and its recipe's options, the rows of its scores, each with those options."""
    texts, windows = lab.option("texts", [WIKITEXT, C4]), lab.option("windows", 256)
    every: list[Row] = []
    for model, options in runs:
        arguments = lab.calibrated(model, **options or {})
        arguments |= {"texts": texts, "windows": windows, "seq_len": arguments["recipe"]["seq_len"], **extra}
        every.append(arguments if options is not None else arguments | {"recipe": None})
    return [
        {"model": row["model"]} | {key: (arguments["recipe"] or {}).get(key) for key in _DESCRIBED} | row
        for arguments, rows in zip(every, lab.run(quantize_and_score, every), strict=True)
        for row in rows
    ]
