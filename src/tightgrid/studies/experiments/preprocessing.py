"""On the hardest rows: whether a change of basis brings the best scale to the analytic one, and at what loss."""

import math
from dataclasses import replace
from statistics import median
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tightgrid import theory
from tightgrid.grids import Grid, grid_named
from tightgrid.model.structure import Layer
from tightgrid.recipe import Recipe
from tightgrid.solver.matrix import Solver
from tightgrid.studies.figures import ROTATION_NAMES, line_panels
from tightgrid.studies.lab import Lab
from tightgrid.studies.row_landscapes import Landscape, prepare, walk
from tightgrid.studies.rows import Row, grouped

BINS = 10  # the blocks are divided into so many ranges of depth


class _Target(NamedTuple):
    share: float  # the share of its matrix's output energy that is error
    place: Row
    weight: Tensor  # [1, columns]
    hessian: Tensor
    unit: float  # what its loss is divided by in every basis: `Landscape.unit` in the layer's own


def _in_basis(target: _Target, recipe: Recipe, grid: Grid) -> Row:
    landscape = Landscape(Solver(target.hessian, recipe, name=target.place["layer"]), target.weight, grid)
    scale, loss = landscape.best(8 * recipe.candidates)
    return target.place | {
        "rotate": recipe.rotate,
        "seed": recipe.rotation_seed,
        "scale_gap": abs(math.log(scale / landscape.analytic)),
        "loss": float(loss * landscape.unit / target.unit),
        "effective_rank": theory.effective_rank(landscape.hessian.cpu().numpy()),
    }


def hardest_rows(rotations: int, **arguments: Any) -> list[Row]:
    """In each bin of depth, the worst row of the matrix that loses most of its signal, in four bases."""
    float_model, recipe, windows = prepare(**arguments)
    grid, hardest = grid_named("narrow", int(recipe.bits)), dict[int, _Target]()
    shared = {"bits": grid.bits}

    def visit(block: int, stage: list[Layer], hessian: Tensor) -> None:
        solver, depth = Solver(hessian, recipe), block * BINS // len(float_model.blocks)
        for layer in stage:
            landscape = Landscape(solver, layer.weight, grid)
            losses = landscape.best(recipe.candidates)[1]
            share = float((losses @ landscape.unit) / torch.sum((layer.weight @ hessian) * layer.weight))
            if depth not in hardest or share > hardest[depth].share:
                row = int(losses.argmax())
                place, unit = shared | {"block": block, "layer": layer.name, "row": row}, float(landscape.unit[row])
                hardest[depth] = _Target(share, place, layer.weight[row, None].clone(), hessian.clone(), unit)

    walk(float_model, recipe, windows, visit)
    bases = [replace(recipe, rotate=name, rotation_seed=seed) for seed in range(rotations) for name in ROTATION_NAMES]
    return [_in_basis(target, basis, grid) for target in hardest.values() for basis in bases]


def study(lab: Lab) -> None:
    """Figure 10 and Table 9."""
    runs = [lab.run_arguments(model, bits=bits) for model in lab.models("Llama-8B") for bits in lab.option("bits", [2])]
    draws = {"rotations": lab.option("repeats", 1)}
    rows = [row for found in lab.run(hardest_rows, [run | draws for run in runs]) for row in found]
    lab.save_rows(rows)
    groups, table = grouped(rows, "model", "bits", "rotate"), []
    for (model, bits, rotate), group in groups.items():
        pairs = list(zip(group, groups[model, bits, "hadamard"], strict=True))
        table.append(
            {
                "model": model,
                "bits": bits,
                "preprocessing": ROTATION_NAMES[rotate],
                "median effective rank": median(row["effective_rank"] for row in group),
                "median scale gap": median(row["scale_gap"] for row in group),
                "gap under HIP's": f"{sum(row['scale_gap'] < hip['scale_gap'] for row, hip in pairs)}/{len(pairs)}",
                "median loss over HIP's": median(row["loss"] / max(hip["loss"], 1e-30) for row, hip in pairs),
                "loss under HIP's": f"{sum(row['loss'] < hip['loss'] for row, hip in pairs)}/{len(pairs)}",
            }
        )
    lab.save_table(table)
    first = [row for row in rows if row["seed"] == 0]
    for key, label, log in (("scale_gap", "|log(best scale / analytic)|", ""), ("loss", "least loss found", "y")):
        path = lab.path(f"-{key.replace('_', '-')}.png")
        line_panels(path, first, ("block", "block"), (key, label), ["rotate"], ["model", "bits"], log=log)
