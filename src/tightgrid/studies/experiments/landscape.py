"""One row's RTN and GPTQ loss against its scale, beside the Gaussian landscape."""

import itertools
from typing import Any

import numpy as np
from torch import Tensor

from tightgrid import theory
from tightgrid.errors import TightgridError
from tightgrid.model.structure import Layer, matches
from tightgrid.solver.matrix import Solver
from tightgrid.studies.figures import line_panels
from tightgrid.studies.lab import Lab, Row, grouped
from tightgrid.studies.row_landscapes import Landscape, gaussian_minimum, prepare, relative_scales, walk

_REACH = (0.25, 4.0)  # of the analytic scale


def curves(layer: str | None, row: int | None, **arguments: Any) -> list[Row]:
    float_model, recipe, windows = prepare(**arguments)
    fitting = [each for each in float_model.layers if matches(each.name, layer or "k_proj")]
    if layer is not None and not fitting:
        raise TightgridError(f"--layer {layer} matches no layer. Names look like {float_model.layers[0].name}.")
    target = (fitting or float_model.layers)[0]
    index, bits = min(150, target.rows - 1) if row is None else row, int(recipe.bits)
    if not 0 <= index < target.rows:
        raise TightgridError(f"--row must be from 0 to {target.rows - 1} for {target.name}, not {index}.")
    shared = {"layer": target.name, "row": index, "bits": bits, "rotate": recipe.rotate}
    rows: list[Row] = []

    def visit(block: int, stage: list[Layer], hessian: Tensor) -> None:
        if target in stage:
            landscape = Landscape(
                Solver(hessian, recipe, None, stage[0].name), target.weight[index, None], recipe.grid_at(bits)
            )
            relative = relative_scales(hessian, *_REACH, 401)
            for engine in ("rtn", "gptq"):
                losses = landscape.losses(landscape.analytic[:, None] * relative, engine == "gptq")[
                    0
                ] / gaussian_minimum(bits)
                points = zip(relative.tolist(), losses.tolist(), strict=True)
                rows.extend(shared | {"engine": engine, "scale": scale, "loss": loss} for scale, loss in points)

    last = next(index for index, block in enumerate(float_model.blocks) if target in block.layers)
    walk(float_model, recipe, windows, visit, last + 1)
    return rows


def _annotate(axis: Any, inside: list[Row]) -> None:
    bits, scales = inside[0]["bits"], np.geomspace(*_REACH, 100)
    m = theory.largest_code(bits)
    axis.plot(
        scales,
        theory.limiting_loss(m, scales * theory.optimal_scale(m)) / gaussian_minimum(bits),
        "k--",
        label="Gaussian",
    )
    axis.axvline(1, color="grey", linestyle=":")
    for index, points in enumerate(grouped(inside, "engine").values()):
        best = min(points, key=lambda row: row["loss"])
        axis.plot(best["scale"], best["loss"], "o", color=f"C{index}", markeredgecolor="black")


def study(lab: Lab) -> None:
    widths, target = lab.option("bits", [2, 3, 8]), {"layer": lab.option("layer", None), "row": lab.option("row", None)}
    settings = itertools.product(lab.models("Llama-8B"), lab.option("rotations", ["none", "hadamard"]), widths)
    runs = [lab.calibrated(model, rotate=rotate, bits=bits) | target for model, rotate, bits in settings]
    rows = [row for found in lab.run(curves, runs) for row in found]
    lab.save_rows(rows)
    labels = ("scale", "scale / analytic scale"), ("loss", "loss / Gaussian minimum")
    line_panels(
        lab.path(".png"), rows, *labels, ["engine"], ["model", "rotate", "bits"], "xy", len(widths), "", _annotate
    )
