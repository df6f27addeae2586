"""The change in NLL when every row's WMSE scale is moved by 5%, up or down at random, and the model quantized anew."""

from functools import partial
from statistics import mean, stdev
from typing import Any

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.solver.gptq import Group, Rule
from tightgrid.solver.rotation import random_signs
from tightgrid.solver.rules import wmse
from tightgrid.studies import paper
from tightgrid.studies.end_to_end import scored
from tightgrid.studies.figures import line_panels
from tightgrid.studies.lab import Lab
from tightgrid.studies.rows import Row, combinations, grouped

DELTA = 0.05


def _perturbed(direction: int, side: int, group: Group, grid: Grid) -> Tensor:
    # A rule is not told its layer, so the shape and the largest weight seed the signs: they are the same at any bits.
    layer = f"{list(group.weights.shape)} {float(group.weights.abs().max())}"
    signs = random_signs(len(group.weights), direction, layer).to(group.weights.device, torch.float32)
    return wmse(group, grid) * (1 + side * DELTA * signs)


def __getattr__(name: str) -> Rule:
    """Provide the rules plus_0, minus_0, plus_1 and so on, since a recipe names its rule as MODULE:FUNCTION."""
    side, _, direction = name.partition("_")
    if side not in ("plus", "minus") or not direction.isdigit():
        raise AttributeError(name)
    return partial(_perturbed, int(direction), 1 if side == "plus" else -1)


def _response(base: Row, *others: Row) -> Row:
    """The mean |change in NLL|. A direction's two signs are not independent, so the error counts them as one."""
    changes = [abs(row["nll"] - base["nll"]) for row in others]
    directions = [mean(pair) for pair in zip(changes[::2], changes[1::2], strict=True)]
    error = stdev(directions) / len(directions) ** 0.5 if len(directions) > 1 else None
    return {"response": mean(directions), "standard error": error}


def study(lab: Lab) -> None:
    """Figure 8."""
    moved = [
        f"{__name__}:{side}_{index}" for index in range(lab.method_option("repeats", 5)) for side in ("plus", "minus")
    ]
    choices: dict[str, list[Any]] = {
        "rotate": lab.option("rotations", ["none"]),
        "bits": lab.option("bits", list(paper.BITS)),
        "rule": ["wmse", *moved],
    }
    rows = scored(lab, [(model, recipe) for model in lab.models() for recipe in combinations(choices)])
    lab.save_rows([row | {"rule": row["rule"].rpartition(":")[2]} for row in rows])
    keys = "model", "text", "rotate", "bits"
    summary = [
        dict(zip(keys, setting, strict=True)) | _response(*runs) for setting, runs in grouped(rows, *keys).items()
    ]
    lab.save_table(summary)
    labels = ("bits", "bits"), ("response", "mean |change in NLL|")
    line_panels(lab.path(".png"), summary, *labels, ["model", "rotate"], ["text"])
