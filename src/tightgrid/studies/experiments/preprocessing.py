"""On the hardest rows: whether a change of basis brings the best scale to the analytic one, and at what loss."""

import math
from dataclasses import replace
from statistics import median
from typing import Any

import torch
from torch import Tensor

from tightgrid.grids import grid_named
from tightgrid.model.structure import Layer
from tightgrid.solver.matrix import Solver
from tightgrid.studies.figures import ROTATION_NAMES, line_panels
from tightgrid.studies.lab import Lab, Row, grouped, short_name
from tightgrid.studies.row_landscapes import Landscape, prepare, walk

BINS = 10


def hardest_rows(**arguments: Any) -> list[Row]:
    """In each bin of depth, the worst row of the matrix that loses most of its signal, in four bases."""
    float_model, recipe, windows = prepare(**arguments)
    grid, hardest = grid_named("narrow", int(recipe.bits)), dict[int, tuple[float, list[Row]]]()

    def compare(block: int, layer: Layer, row: int, hessian: Tensor, unit: Tensor) -> list[Row]:
        rows = []
        for rotate in ROTATION_NAMES:
            landscape = Landscape(
                Solver(hessian, replace(recipe, rotate=rotate), None, layer.name), layer.weight[row, None], grid
            )
            scale, loss = landscape.best(8 * recipe.candidates)
            place = {
                "model": short_name(arguments["model"]),
                "bits": grid.bits,
                "block": block,
                "layer": layer.name,
                "row": row,
            }
            gap = abs(math.log(scale / landscape.analytic))
            rows.append(place | {"rotate": rotate, "scale_gap": gap, "loss": float(loss * landscape.unit / unit)})
        return rows

    def visit(block: int, stage: list[Layer], hessian: Tensor) -> None:
        solver, depth = Solver(hessian, recipe), block * BINS // len(float_model.blocks)
        for layer in stage:
            landscape = Landscape(solver, layer.weight, grid)
            losses = landscape.best(recipe.candidates)[1]
            share = float((losses @ landscape.unit) / torch.sum((layer.weight @ hessian) * layer.weight))
            if depth not in hardest or share > hardest[depth][0]:
                row = int(losses.argmax())
                hardest[depth] = share, compare(block, layer, row, hessian, landscape.unit[row])

    walk(float_model, recipe, windows, visit)
    return [row for _, rows in hardest.values() for row in rows]


def study(lab: Lab) -> None:
    runs = [lab.calibrated(model, bits=bits) for model in lab.models("Llama-8B") for bits in lab.option("bits", [2])]
    rows = [row for found in lab.run(hardest_rows, runs) for row in found]
    lab.save_rows(rows)
    groups, table = grouped(rows, "model", "bits", "rotate"), []
    for (model, bits, rotate), group in groups.items():
        pairs = list(zip(group, groups[model, bits, "hadamard"], strict=True))
        table.append(
            {
                "model": model,
                "bits": bits,
                "preprocessing": ROTATION_NAMES[rotate],
                "median scale gap": median(row["scale_gap"] for row in group),
                "gap under HIP's": f"{sum(row['scale_gap'] < hip['scale_gap'] for row, hip in pairs)}/{len(pairs)}",
                "median loss over HIP's": median(row["loss"] / max(hip["loss"], 1e-30) for row, hip in pairs),
                "loss under HIP's": f"{sum(row['loss'] < hip['loss'] for row, hip in pairs)}/{len(pairs)}",
            }
        )
    lab.save_table(table)
    for key, label, log in (("scale_gap", "|log(best scale / analytic)|", ""), ("loss", "least loss found", "y")):
        path = lab.path(f"-{key.replace('_', '-')}.png")
        line_panels(path, rows, ("block", "block"), (key, label), ["rotate"], ["model", "bits"], log)
