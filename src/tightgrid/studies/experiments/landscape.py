"""One row's RTN and GPTQ loss against its scale, beside the Gaussian landscape."""

import itertools
from typing import Any

import numpy as np
from torch import Tensor

from tightgrid import theory
from tightgrid.errors import TightgridError
from tightgrid.model.structure import Layer, matches
from tightgrid.solver.matrix import Solver
from tightgrid.studies.figures import line_panels, literal
from tightgrid.studies.lab import Lab
from tightgrid.studies.row_landscapes import Landscape, gaussian_minimum, prepare, relative_scales, walk
from tightgrid.studies.rows import Row, grouped

_REACH = (0.25, 4.0)  # the scales that are drawn, as multiples of the analytic one
_BASIN_MARGIN = 1.2  # the inset reaches this factor beyond the best scales and the analytic one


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
        if target not in stage:
            return
        solver = Solver(hessian, recipe, name=stage[0].name)
        landscape = Landscape(solver, target.weight[index, None], recipe.grid_at(bits))
        relative = relative_scales(hessian, *_REACH, 401)
        for engine in ("rtn", "gptq"):
            (losses,) = landscape.losses(landscape.analytic[:, None] * relative, gptq=engine == "gptq")
            points = zip(relative.tolist(), (losses / gaussian_minimum(bits)).tolist(), strict=True)
            rows.extend(shared | {"engine": engine, "scale": scale, "loss": loss} for scale, loss in points)

    last = next(index for index, block in enumerate(float_model.blocks) if target in block.layers)
    walk(float_model, recipe, windows, visit, last + 1)
    return rows


def _mark_optima(axis: Any, bits: int, engines: list[list[Row]]) -> list[float]:
    """Draw the Gaussian landscape, the analytic scale and each engine's best scale. Return those scales."""
    m, scales = theory.largest_code(bits), np.geomspace(*_REACH, 401)
    gaussian = theory.limiting_loss(m, scales * theory.optimal_scale(m)) / gaussian_minimum(bits)
    axis.plot(scales, gaussian, "k--", label="Gaussian")
    axis.axvline(1, color="grey", linestyle=":")
    optima = [min(points, key=lambda row: row["loss"]) for points in engines]
    for index, best in enumerate(optima):
        axis.plot(best["scale"], best["loss"], "o", color=f"C{index}", markeredgecolor="black")
    return [1, *(best["scale"] for best in optima)]


def finish_panel(axis: Any, inside: list[Row]) -> None:
    """Name the layer and the row, mark the optima, and add an inset of the basin around them."""
    first, engines = inside[0], list(grouped(inside, "engine").values())
    axis.set_title(f"{axis.get_title()}\n{literal(first['layer'])}, row {first['row']}", fontsize=9)
    optima = _mark_optima(axis, first["bits"], engines)
    axis.legend(fontsize=7, loc="lower left")

    low, high = min(optima) / _BASIN_MARGIN, max(optima) * _BASIN_MARGIN
    if axis.get_yscale() == "log":  # make room above the curves
        bottom, top = axis.get_ylim()
        axis.set_ylim(bottom, top * (top / bottom) ** 0.3)
    inset = axis.inset_axes((0.33, 0.68, 0.36, 0.29))
    for index, points in enumerate(engines):
        near = [row for row in points if low <= row["scale"] <= high]
        inset.plot([row["scale"] for row in near], [row["loss"] for row in near], color=f"C{index}", linewidth=0.8)
    inset.set(xlim=(low, high), ylim=inset.get_ylim())
    _mark_optima(inset, first["bits"], engines)
    inset.tick_params(labelsize=6)


def study(lab: Lab) -> None:
    """Figure 15."""
    widths, target = lab.option("bits", [2, 3, 8]), {"layer": lab.option("layer", None), "row": lab.option("row", None)}
    settings = itertools.product(lab.models("Llama-8B"), lab.option("rotations", ["none", "hadamard"]), widths)
    runs = [lab.run_arguments(model, rotate=rotate, bits=bits) | target for model, rotate, bits in settings]
    rows = [row for found in lab.run(curves, runs) for row in found]
    lab.save_rows(rows)
    labels = ("scale", "scale / analytic scale"), ("loss", "loss / Gaussian minimum")
    path, panels = lab.path(".png"), ["model", "rotate", "bits"]
    line_panels(path, rows, *labels, ["engine"], panels, log="xy", columns=len(widths), marker="", finish=finish_panel)
