"""How sharply single rows' GPTQ losses rise about their best scales, against the Gaussian curvature κ."""

import itertools
import math
from statistics import median, quantiles
from typing import Any

import torch
from torch import Tensor

from tightgrid import theory
from tightgrid.grids import grid_named
from tightgrid.model.structure import Layer
from tightgrid.solver.matrix import Solver
from tightgrid.studies import paper
from tightgrid.studies.figures import line_panels
from tightgrid.studies.lab import Lab
from tightgrid.studies.row_landscapes import Landscape, prepare, sample_rows, walk
from tightgrid.studies.rows import Row, grouped

DELTAS = (0.02, 0.05, 0.1)
COMPARED_DELTA = 0.05  # the δ at which Figure 14 compares HIP with no rotation
ROWS = 32


def about_best_scales(**arguments: Any) -> list[Row]:
    """C_sym(δ) = (L(ŝ(1 + δ)) + L(ŝ(1 - δ)) - 2L(ŝ)) / δ² and log(ŝ / analytic), for some rows of each matrix."""
    float_model, recipe, windows = prepare(**arguments)
    shared = {"bits": recipe.bits, "rotate": recipe.rotate, "seed": recipe.seed}
    rows: list[Row] = []

    def visit(block: int, stage: list[Layer], hessian: Tensor) -> None:
        solver, deltas = Solver(hessian, recipe, name=stage[0].name), hessian.new_tensor(DELTAS)
        for layer in stage:
            chosen = sample_rows(layer, ROWS)
            landscape = Landscape(solver, layer.weight[chosen], grid_named("narrow", int(recipe.bits)))
            scales, least = landscape.best(recipe.candidates)
            up, down = landscape.losses(scales[:, None] * torch.cat([1 + deltas, 1 - deltas])).chunk(2, 1)
            found = ((up + down - 2 * least[:, None]) / deltas**2).tolist()
            gaps = (scales / landscape.analytic).log().abs().tolist()
            for row, gap, values in zip(chosen.tolist(), gaps, found, strict=True):
                place = shared | {"layer": layer.name, "row": row, "scale_gap": gap}
                rows.extend(
                    place | {"delta": delta, "c_sym": value} for delta, value in zip(DELTAS, values, strict=True)
                )

    walk(float_model, recipe, windows, visit)
    return rows


def _kappa(bits: int) -> float:
    return theory.curvature(theory.largest_code(bits))


def _draw_kappa(axis: Any, inside: list[Row]) -> None:
    widths = sorted({row["bits"] for row in inside})
    axis.plot(widths, list(map(_kappa, widths)), "k--", linewidth=1, label="κ")


def paired_ratios(rows: list[Row]) -> list[Row]:
    """The median over rows of C_sym with HIP over C_sym without, at δ = 5%, where both are positive."""
    pairs, compared = [], [row for row in rows if row["delta"] == COMPARED_DELTA]
    for group in grouped(compared, "model", "bits", "seed", "layer", "row").values():
        found = {row["rotate"]: row["c_sym"] for row in group if 0 < row["c_sym"] < math.inf}
        if found.keys() >= {"none", "hadamard"}:
            pairs.append(group[0] | {"ratio": found["hadamard"] / found["none"]})
    return [
        {"model": model, "bits": bits, "pairs": len(group), "ratio": median(row["ratio"] for row in group)}
        for (model, bits), group in grouped(pairs, "model", "bits").items()
    ]


def scale_gaps(rows: list[Row]) -> list[Row]:
    """How far the rows' best scales lie from the analytic ones, in their logarithm."""
    table, keys = [], ("model", "bits", "rotate")
    for setting, group in grouped([row for row in rows if row["delta"] == DELTAS[0]], *keys).items():
        deciles = quantiles([row["scale_gap"] for row in group], n=10, method="inclusive")
        table.append(dict(zip(keys, setting, strict=True)) | {"median": deciles[4], "ninth decile": deciles[8]})
    return table


def study(lab: Lab) -> None:
    """Figures 3, 13 and 14."""
    widths, rotations = lab.option("bits", list(paper.BITS)), lab.option("rotations", ["none", "hadamard"])
    settings = itertools.product(lab.models(), rotations, widths, range(lab.method_option("repeats", 3)))
    runs = [lab.run_arguments(model, rotate=rotate, bits=bits, seed=seed) for model, rotate, bits, seed in settings]
    rows = [row for found in lab.run(about_best_scales, runs) for row in found]
    lab.save_rows(rows)
    keys = ("model", "rotate", "delta", "bits")
    medians = []
    for setting, group in grouped(rows, *keys).items():
        low, middle, high = quantiles([row["c_sym"] for row in group], method="inclusive")
        found = {"low": low, "median": middle, "high": high, "kappa": _kappa(group[0]["bits"])}
        medians.append(dict(zip(keys, setting, strict=True)) | found)
    lab.save_table(medians)
    lab.save_table(scale_gaps(rows), "-scale-gap")
    labels = ("bits", "bits"), ("median", "median C_sym")
    line_panels(lab.path(".png"), medians, *labels, ["model"], ["rotate", "delta"], columns=3, finish=_draw_kappa)
    if ratios := paired_ratios(rows):
        compared = [row for row in medians if row["delta"] == COMPARED_DELTA]
        line_panels(lab.path("-hip.png"), compared, *labels, ["model", "rotate"], ["delta"], finish=_draw_kappa)
        lab.save_table(ratios, "-ratio")
        line_panels(
            lab.path("-ratio.png"), ratios, labels[0], ("ratio", "median C_sym with HIP / without"), ["model"], log=""
        )
