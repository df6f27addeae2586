"""The change in NLL when every row's WMSE scale is moved by 5%, up or down at random, and the model quantized anew."""

from functools import partial
from statistics import mean

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.solver.rotation import random_signs
from tightgrid.solver.rules import Group, Rule, wmse
from tightgrid.studies.end_to_end import scored
from tightgrid.studies.figures import line_panels
from tightgrid.studies.lab import PAPER_BITS, Lab, grouped

DELTA = 0.05


def _perturbed(direction: int, side: int, group: Group, grid: Grid) -> Tensor:
    # A rule is not told its layer. The largest weight names it, whatever the bits and the order of the columns.
    layer = f"{list(group.weights.shape)} {float(group.weights.abs().max())}"
    signs = random_signs(len(group.weights), direction, layer).to(group.weights.device, torch.float32)
    return wmse(group, grid) * (1 + side * DELTA * signs)


def __getattr__(name: str) -> Rule:
    """The rules plus_0, minus_0, plus_1 and so on."""
    side, _, direction = name.partition("_")
    if side not in ("plus", "minus") or not direction.isdigit():
        raise AttributeError(name)
    return partial(_perturbed, int(direction), 1 if side == "plus" else -1)


def study(lab: Lab) -> None:
    moved = [f"{__name__}:{side}_{index}" for index in range(lab.method("repeats", 5)) for side in ("plus", "minus")]
    recipes = [
        {"bits": bits, "rule": rule} for bits in lab.option("bits", list(PAPER_BITS)) for rule in ("wmse", *moved)
    ]
    rows = scored(lab, [(model, recipe) for model in lab.models() for recipe in recipes])
    lab.save_rows([row | {"rule": row["rule"].rpartition(":")[2]} for row in rows])
    summary = [
        {"model": model, "text": text, "bits": bits, "response": mean(abs(row["nll"] - base["nll"]) for row in others)}
        for (model, text, bits), (base, *others) in grouped(rows, "model", "text", "bits").items()
    ]
    lab.save_table(summary)
    line_panels(lab.path(".png"), summary, ("bits", "bits"), ("response", "mean |change in NLL|"), ["model"], ["text"])
