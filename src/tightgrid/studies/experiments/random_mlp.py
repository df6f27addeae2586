"""Effective rank against width in a random MLP. An odd activation keeps it growing; ReLU, for contrast, does not."""

from statistics import median

import torch

from tightgrid import theory
from tightgrid.studies.figures import line_panels
from tightgrid.studies.lab import Lab
from tightgrid.studies.rows import Row, grouped

WIDTHS = (64, 128, 256, 512, 1024, 2048, 4096)
DEPTH = 4
ACTIVATIONS = {"tanh": torch.tanh, "ReLU": torch.relu}


def effective_ranks(width: int, repeat: int) -> list[Row]:
    """Theorem 5, by experiment: `width` Gaussian inputs go through Gaussian weights of variance 1 / width."""
    random, rows = torch.Generator().manual_seed(width + repeat), []
    for name, activation in ACTIVATIONS.items():
        x = torch.randn(width, width, generator=random)
        for depth in range(1, DEPTH + 1):
            x = activation(x @ torch.randn(width, width, generator=random) / width**0.5)
            rank = theory.effective_rank((x.T @ x).numpy())
            rows.append({"activation": name, "width": width, "depth": depth, "repeat": repeat, "effective_rank": rank})
    return rows


def study(lab: Lab) -> None:
    runs = [{"width": width, "repeat": repeat} for width in WIDTHS for repeat in range(lab.option("repeats", 3))]
    rows = [row for found in lab.run(effective_ranks, runs) for row in found]
    lab.save_rows(rows)
    groups = grouped(rows, "activation", "depth", "width").values()
    medians = [group[0] | {"median": median(row["effective_rank"] for row in group)} for group in groups]
    line_panels(
        lab.path(".png"), medians, ("width", "width"), ("median", "effective rank"), ["depth"], ["activation"], log="xy"
    )
