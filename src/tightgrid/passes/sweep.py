"""The sweep through a block: each layer is calibrated on the outputs of what is already quantized."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grids import Grid
from tightgrid.grids.grid import peak_of
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.model.pages import release_pages
from tightgrid.model.structure import Block, Layer
from tightgrid.passes.reordering import in_own_order
from tightgrid.passes.sensitivity import Sensitivities, Sensitivity
from tightgrid.passes.statistics import Stages, Statistics, stage_weight
from tightgrid.recipe import Recipe
from tightgrid.runtime.sharing import Sharing
from tightgrid.runtime.streams import Streams
from tightgrid.solver.drift import corrected
from tightgrid.solver.hessian import submatrix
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
    some = weight[::step]
    error, size = ((rows @ hessian).mul_(rows).sum() for rows in (some - quantized[::step], some))
    return float(error / size) if size > 0 else 0.0


def sweep_stages(
    stages: Stages,
    streams: Streams,
    recipe: Recipe,
    grids: Mapping[str, Grid],
    sensitivities: Sensitivities,
    orders: Mapping[str, Tensor | None] | None = None,
) -> SolvedLayers:
    """Quantize each stage as it comes, and send `streams` through the result.

    `grids` overrule the recipe's, and `orders` are those in which a format stores some layers' columns.
    """
    solved, experts_peak = SolvedLayers({}, {}), cache(partial(_peak_of_experts, streams.block))
    for stage, statistics in stages:
        name, own = stage[0].name, [grids.get(layer.name) or recipe.grid_at(recipe.bits) for layer in stage]
        sensitivity = sensitivities[name] if recipe.fisher else None
        order = orders[name] if orders else None
        try:
            shared_peak = experts_peak() if stage[0].is_expert and own[0].has_tensor_scale else None
            matrices, damping = _solve(stage, statistics, recipe, own, sensitivity, streams.sharing, order, shared_peak)
        except TightgridError as error:
            raise TightgridError(f"{name}: {error}") from error
        for layer, matrix in zip(stage, matrices, strict=True):
            scheme = replace(Scheme.of(matrix, layer.transposed), activations=recipe.activations)
            solved.facts[layer.name] = {
                "scheme": scheme.as_json(),
                "loss": relative_loss(layer.weight, matrix.dequantize(), statistics.hessian),
                "damping": damping,
                "tokens": statistics.tokens,
            }
            parts = packed_tensors(matrix)
            if statistics.input_scale is not None:
                parts["input_scale"] = statistics.input_scale.clone()
            solved.tensors.update({f"{layer.name}.{part}": tensor for part, tensor in parts.items()})
            streams.weights.substitute(layer, partial(unpacked, scheme, parts))
        if sensitivity is not None:
            release_pages(sensitivity.fisher or ())
        del statistics, matrices, matrix  # before the next stage's Hessian is gathered
    return solved


def unpacked(scheme: Scheme, parts: Mapping[str, Tensor]) -> Tensor:
    return scheme.matrix(parts).dequantize()


def _peak_of_experts(block: Block) -> Tensor:
    """A server fuses an expert's gate and up under one tensor scale, and they may be layers of their own here."""
    return torch.stack([peak_of(layer.weight) for layer in block.experts]).max()


def solve_shared(
    solver: Solver,
    target: Tensor,
    rows: slice,
    grid: Grid,
    sensitivity: Sensitivity | None,
    sharing: Sharing,
    tiles: Tensor | None = None,
) -> QuantizedMatrix:
    """Solve these rows of `target`. Each process solves its share of them, and all get the whole."""
    parts = []

    def solve_rows(part: slice) -> tuple[Tensor, ...]:
        ours = slice(rows.start + part.start, rows.start + part.stop)
        fisher = None if sensitivity is None else sensitivity.fisher_of(ours)
        parts.append(solver.solve(target[ours], grid, fisher, None if tiles is None else tiles[part]))
        return parts[0].by_row

    whole = sharing.by_rows(rows.stop - rows.start, solve_rows)
    return parts[0].with_rows(*whole)


def _solve(
    stage: list[Layer],
    statistics: Statistics,
    recipe: Recipe,
    grids: list[Grid],
    sensitivity: Sensitivity | None,
    sharing: Sharing,
    order: Tensor | None,
    shared_peak: Tensor | None,
) -> tuple[list[QuantizedMatrix], float]:
    """The stage's quantized layers, and the damping that its Hessian needed.

    Layers on one grid share a tensor scale, which must also cover `shared_peak`: servers fuse them with other layers.
    """
    target = stage_weight(stage)
    if statistics.cross_covariance is not None:
        target = corrected(target, statistics.hessian, statistics.cross_covariance, recipe.drift, statistics.held_out)
        statistics.cross_covariance = None  # it is as large as the weights
    hessian, drift = statistics.hessian, statistics.drift
    if order is not None:
        order = order.to(target.device)
        target, hessian = target[:, order], submatrix(hessian, order)
        drift = None if drift is None else submatrix(drift, order)
    solver = Solver(hessian, recipe, drift, stage[0].name, any(grid.name for grid in grids))
    matrices, start = list[QuantizedMatrix](), 0
    for grid, run in itertools.groupby(zip(grids, stage, strict=True), key=lambda pair: pair[0]):
        counts = [layer.rows for _, layer in run]
        rows, tiles = slice(start, start + sum(counts)), None
        if grid.has_tensor_scale:
            grid = grid.reaching(sharing.largest(solver.reach(target[rows], shared_peak)))
        if grid.rows > 1:
            tiles = sharing.largest(torch.cat([solver.tile_scales(own, grid) for own in target[rows].split(counts)]))
        whole = solve_shared(solver, target, rows, grid, sensitivity, sharing, tiles)
        for parts in zip(*(each.split(counts) for each in whole.by_row), strict=True):
            matrices.append(whole.with_rows(parts[0], *(part.clone() for part in parts[1:])))
        start += sum(counts)
    return [each if order is None else in_own_order(each, order) for each in matrices], solver.factor.damping


def substitute_solved(block: Block, streams: Streams, solved: SolvedLayers) -> None:
    """Give `streams` the block's quantized weights, where they were read from the journal and not just solved."""
    schemes = solved.schemes
    for layer in block.layers:
        if layer not in streams.weights.substituted:
            scheme = schemes[layer.name]
            parts = {part: solved.tensors[f"{layer.name}.{part}"].to(streams.model.device) for part in scheme.layout()}
            streams.weights.substitute(layer, partial(unpacked, scheme, parts))
            if rounding := scheme.rounding(parts):
                streams.weights.roundings[layer] = rounding
