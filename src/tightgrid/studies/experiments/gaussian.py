"""κ against bits, and how finite-width RTN landscapes approach the Gaussian one as the effective rank grows."""

import math
from typing import Any

import numpy as np

from tightgrid import theory
from tightgrid.studies.figures import line_panels
from tightgrid.studies.lab import Lab
from tightgrid.studies.row_landscapes import gaussian_minimum
from tightgrid.studies.rows import Row, combinations, grouped

WIDTHS = (256, 1024, 4096, 16384, 65536)
RANKS = {
    "d": lambda d: d,
    "√d": lambda d: math.ceil(d**0.5),
    "log d": lambda d: math.ceil(math.log(d)),
    "8": lambda d: 8,
}
RELATIVE_SCALES = np.linspace(0.35, 2.5, 216)


def landscapes(bits: int, width: int, repeat: int) -> list[Row]:
    """Theorem 1 and Corollary 1, by experiment: how far one Gaussian row's landscape lies from the limit.

    The Gram matrix is a random projector, of each rank in turn.
    """
    m, random = theory.largest_code(bits), np.random.default_rng([width, repeat])
    scales, row = (RELATIVE_SCALES * theory.optimal_scale(m))[:, None], random.standard_normal(width)
    errors, rows = row - scales * np.clip(np.round(row / scales), -m, m), []
    for name, rank_of in RANKS.items():
        rank, seen = rank_of(width), errors
        if rank < width:  # the span of Gaussian columns is uniformly random; its Gram factor makes them orthonormal
            columns = random.standard_normal((width, rank))
            seen = np.linalg.solve(np.linalg.cholesky(columns.T @ columns), (errors @ columns).T).T
        losses = np.square(seen).sum(1) / rank
        worst = float(np.abs(losses - theory.limiting_loss(m, scales[:, 0])).max())
        rows.append({"bits": bits, "rank": name, "width": width, "repeat": repeat, "uniform_error": worst})
        if repeat == 0:  # only the first draw is plotted
            rows[-1]["losses"] = losses.tolist()
    return rows


def _draw_limit(axis: Any, inside: list[Row]) -> None:
    m = theory.largest_code(inside[0]["bits"])
    losses = theory.limiting_loss(m, RELATIVE_SCALES * theory.optimal_scale(m))
    axis.plot(RELATIVE_SCALES, losses / losses.min(), "k--", linewidth=1, label="Gaussian limit")


def _save_curvature(lab: Lab) -> None:
    kappa = [{"bits": bits, "kappa": theory.curvature(theory.largest_code(bits))} for bits in range(2, 9)]
    lab.save_rows(kappa, "-kappa")
    line_panels(lab.path("-kappa.png"), kappa, ("bits", "bits"), ("kappa", "κ at s*"), ())


def _save_landscapes(lab: Lab, rows: list[Row]) -> None:
    """This also takes the long lists of losses out of `rows`."""
    points = []
    for row in rows:
        losses = row.pop("losses", None)
        if losses is not None and row["width"] in WIDTHS[-3:]:
            least = gaussian_minimum(row["bits"])
            pairs = zip(RELATIVE_SCALES.tolist(), losses, strict=True)
            points += [row | {"scale": scale, "loss": loss / least} for scale, loss in pairs]
    lab.save_rows(points, "-landscapes")
    path, labels = lab.path("-landscapes.png"), (("scale", "s / s*"), ("loss", "loss / Gaussian minimum"))
    line_panels(path, points, *labels, ["width"], ["bits", "rank"], log="", marker="", finish=_draw_limit)


def _save_uniform_error(lab: Lab, rows: list[Row]) -> None:
    summary = []
    for (bits, rank, width), group in grouped(rows, "bits", "rank", "width").items():
        low, median, high = np.percentile([row["uniform_error"] for row in group], [10, 50, 90]).tolist()
        summary.append({"bits": bits, "rank": rank, "width": width, "median": median, "low": low, "high": high})
    lab.save_rows(rows)
    lab.save_table(summary)
    labels = ("width", "d"), ("median", "uniform error")
    line_panels(lab.path("-uniform-error.png"), summary, *labels, ["rank"], ["bits"], log="xy")


def study(lab: Lab) -> None:
    """Figures 4, 11 and 12."""
    repeats = list(range(lab.option("repeats", 20)))
    runs = combinations({"bits": lab.option("bits", [3]), "width": list(WIDTHS), "repeat": repeats})
    rows = [row for found in lab.run(landscapes, runs) for row in found]
    _save_curvature(lab)
    _save_landscapes(lab, rows)
    _save_uniform_error(lab, rows)
