"""κ against bits, and how finite-width RTN landscapes approach the Gaussian one as the effective rank grows."""

import math
from typing import Any

import numpy as np

from tightgrid import theory
from tightgrid.studies.figures import line_panels
from tightgrid.studies.lab import Lab, Row, grouped

WIDTHS = (256, 1024, 4096, 16384, 65536)
RANKS = {
    "d": lambda d: d,
    "√d": lambda d: math.ceil(d**0.5),
    "log d": lambda d: math.ceil(math.log(d)),
    "8": lambda d: 8,
}
RELATIVE_SCALES = np.linspace(0.35, 2.5, 216)


def landscapes(bits: int, width: int, repeat: int) -> list[Row]:
    """One Gaussian row against a random projector of each rank."""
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
        rows[-1] |= {} if repeat else {"losses": losses.tolist()}
    return rows


def study(lab: Lab) -> None:
    kappa = [{"bits": bits, "kappa": theory.curvature(theory.largest_code(bits))} for bits in range(2, 9)]
    lab.save_rows(kappa, "-kappa")
    line_panels(lab.path("-kappa.png"), kappa, ("bits", "bits"), ("kappa", "κ at s*"), ())

    widths, repeats = WIDTHS, lab.option("repeats", 20)
    runs = [
        {"bits": b, "width": d, "repeat": r} for b in lab.option("bits", [3]) for d in widths for r in range(repeats)
    ]
    rows, curves = [row for found in lab.run(landscapes, runs) for row in found], []
    for row in rows:
        m = theory.largest_code(row["bits"])
        least = theory.limiting_loss(m, theory.optimal_scale(m))
        points = zip(RELATIVE_SCALES.tolist(), row.pop("losses", ()), strict=False)
        curves += [
            row | {"scale": scale, "loss": float(loss / least)} for scale, loss in points if row["width"] in widths[-3:]
        ]
    lab.save_rows(rows)
    lab.save_rows(curves, "-landscapes")

    def limit(axis: Any, inside: list[Row]) -> None:
        m = theory.largest_code(inside[0]["bits"])
        losses = theory.limiting_loss(m, RELATIVE_SCALES * theory.optimal_scale(m))
        axis.plot(RELATIVE_SCALES, losses / losses.min(), "k--", linewidth=1, label="Gaussian limit")

    labels = ("scale", "s / s*"), ("loss", "loss / Gaussian minimum")
    line_panels(lab.path("-landscapes.png"), curves, *labels, ["width"], ["bits", "rank"], "", marker="", finish=limit)
    summary = []
    for (bits, rank, width), group in grouped(rows, "bits", "rank", "width").items():
        low, median, high = np.percentile([row["uniform_error"] for row in group], [10, 50, 90]).tolist()
        summary.append({"bits": bits, "rank": rank, "width": width, "median": median, "low": low, "high": high})
    lab.save_table(summary)
    line_panels(
        lab.path("-uniform-error.png"), summary, ("width", "d"), ("median", "uniform error"), ["rank"], ["bits"], "xy"
    )
