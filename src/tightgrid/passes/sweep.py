"""The sweep through a block: each layer is calibrated on the outputs of what is already quantized."""

import itertools
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grids import Grid
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.model.structure import Block, Layer
from tightgrid.passes.sensitivity import Sensitivities, Sensitivity
from tightgrid.passes.statistics import Stages, Statistics
from tightgrid.recipe import Recipe
from tightgrid.runtime.sharing import Sharing
from tightgrid.runtime.streams import Streams
from tightgrid.solver.drift import corrected
from tightgrid.solver.matrix import Solver

_REPORT_ROWS = 64


class SolvedLayers(NamedTuple):
    tensors: dict[str, Tensor]  # packed, under their names in the checkpoint
    facts: dict[str, Any]  # by layer: its scheme, loss, damping and tokens

    @property
    def schemes(self) -> dict[str, Scheme]:
        return {name: Scheme(**fact["scheme"]) for name, fact in self.facts.items()}


def relative_loss(weight: Tensor, quantized: Tensor, hessian: Tensor) -> float:
    """‖ΔX‖² / ‖WX‖², on a spread of rows."""
    step = max(1, len(weight) // _REPORT_ROWS)
    error, size = ((rows @ hessian).mul_(rows).sum() for rows in (weight[::step] - quantized[::step], weight[::step]))
    return float(error / size) if size > 0 else 0.0


def sweep_stages(
    stages: Stages, streams: Streams, recipe: Recipe, widths: Mapping[str, int], sensitivities: Sensitivities
) -> SolvedLayers:
    """Quantize each stage as it comes, and send `streams` through the result. `widths` is by layer, under a budget."""
    solved = SolvedLayers({}, {})
    for stage, statistics in stages:
        name, grid = stage[0].name, recipe.grid_at(widths.get(stage[0].name, recipe.bits))
        sensitivity = sensitivities[name] if recipe.fisher else None
        try:
            whole, damping = _solve(stage, statistics, recipe, grid, sensitivity, streams.sharing)
        except TightgridError as error:
            raise TightgridError(f"{name}: {error}") from error
        starts = itertools.accumulate((layer.rows for layer in stage), initial=0)
        for layer, start in zip(stage, starts, strict=False):
            rows = slice(start, start + layer.rows)
            matrix = replace(whole, codes=whole.codes[rows], scales=whole.scales[rows].clone())
            weight = matrix.dequantize()
            solved.facts[layer.name] = {
                "scheme": asdict(Scheme.of(matrix, layer.transposed)),
                "loss": relative_loss(layer.weight, weight, statistics.hessian),
                "damping": damping,
                "tokens": statistics.tokens,
            }
            solved.tensors.update({f"{layer.name}.{part}": t for part, t in packed_tensors(matrix).items()})
            streams.substitute(layer, weight)
    return solved


def _solve(
    stage: list[Layer],
    statistics: Statistics,
    recipe: Recipe,
    grid: Grid,
    sensitivity: Sensitivity | None,
    sharing: Sharing,
) -> tuple[QuantizedMatrix, float]:
    """The stage's layers as one matrix, and the damping that its Hessian needed."""
    target = torch.cat([layer.weight for layer in stage])
    if statistics.pull is not None:
        target = corrected(target, statistics.hessian, statistics.pull, recipe.drift, statistics.judges)
    solver, parts = Solver(statistics.hessian, recipe, statistics.drift, stage[0].name), []

    def solve_rows(rows: slice) -> tuple[Tensor, Tensor]:
        parts.append(solver.solve(target[rows], grid, None if sensitivity is None else sensitivity.among(rows)))
        return parts[0].codes, parts[0].scales

    codes, scales = sharing.by_rows(len(target), solve_rows)
    return replace(parts[0], codes=codes, scales=scales), solver.factor.damping


def substitute_solved(block: Block, streams: Streams, solved: SolvedLayers) -> None:
    """Send `streams` through those of the block's solved layers that they do not meet already."""
    schemes = solved.schemes
    for layer in block.layers:
        if layer not in streams.substituted:
            scheme = schemes[layer.name]
            parts = {part: solved.tensors[f"{layer.name}.{part}"].to(streams.model.device) for part in scheme.layout()}
            streams.substitute(layer, scheme.matrix(parts).dequantize())
