"""The sweep through a block: each layer is calibrated on the outputs of what is already quantized."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grids import UNQUANTIZED, Grid
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.model.pages import release_pages
from tightgrid.model.structure import Experts, Layer
from tightgrid.passes.experts.sweep import sweep_experts
from tightgrid.passes.reordering import in_own_order
from tightgrid.passes.sensitivity import Sensitivities, Sensitivity
from tightgrid.passes.solved import Shown, SolvedLayers, unpacked
from tightgrid.passes.statistics import Statistics, stage_statistics, stage_weight
from tightgrid.recipe import Recipe
from tightgrid.runtime.sharing import Sharing
from tightgrid.runtime.streams import Streams
from tightgrid.solver.drift import corrected
from tightgrid.solver.hessian import submatrix
from tightgrid.solver.losses import relative_losses
from tightgrid.solver.matrix import Solver


def sweep_block(
    streams: Streams,
    recipe: Recipe,
    grids: Mapping[str, Grid],
    sensitivities: Sensitivities,
    orders: Mapping[str, Tensor | None] | None = None,
    shown: Shown | None = None,
) -> SolvedLayers:
    """Quantize each part of the block that `streams` are in, and send them through the result.

    `grids` overrule the recipe's, and `orders` are those in which a format stores some layers' columns.
    """
    solved = SolvedLayers({}, {})
    for part in streams.block.parts:
        if isinstance(part, Experts):
            own = recipe.for_grids(grids[stack[0].name] for stack in part.stacks if stack[0].name in grids)
            for some in sweep_experts(part, streams, own, grids, sensitivities, shown):
                solved.add(some)
        elif any(grids.get(layer.name) != UNQUANTIZED for layer in part):
            own = recipe.for_grids(grids[layer.name] for layer in part if layer.name in grids)
            name, statistics = part[0].name, stage_statistics(part, streams, own, sensitivities)
            if shown is not None:
                shown(part, statistics.hessian)
            sensitivity, order = sensitivities[name] if recipe.fisher else None, orders[name] if orders else None
            solved.add(sweep_stage(part, statistics, streams, own, grids, sensitivity, order))
            del statistics  # before the next stage's Hessian is gathered
    return solved


def sweep_stage(
    stage: list[Layer],
    statistics: Statistics,
    streams: Streams,
    recipe: Recipe,
    grids: Mapping[str, Grid],
    sensitivity: Sensitivity | None = None,
    order: Tensor | None = None,
) -> SolvedLayers:
    solved, own = SolvedLayers({}, {}), [grids.get(layer.name) or recipe.grid_at(recipe.bits) for layer in stage]
    try:
        matrices, damping = _solve(stage, statistics, recipe, own, sensitivity, streams.sharing, order)
    except TightgridError as error:
        raise TightgridError(f"{stage[0].name}: {error}") from error
    quantized = [layer for layer, grid in zip(stage, own, strict=True) if grid != UNQUANTIZED]
    for layer, matrix in zip(quantized, matrices, strict=True):
        scheme = replace(Scheme.of(matrix, layer.transposed), activations=recipe.activations)
        loss, parts = relative_losses(layer.weight, matrix.dequantize(), statistics.hessian), packed_tensors(matrix)
        if statistics.input_scale is not None:
            parts["input_scale"] = statistics.input_scale.clone()
        solved.add_layer(layer, scheme, parts, float(loss), damping, statistics.tokens)
        streams.weights.substitute(layer, partial(unpacked, scheme, parts, loss.device))
    if sensitivity is not None:
        release_pages(sensitivity.fisher or ())
    return solved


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
) -> tuple[list[QuantizedMatrix], float]:
    """The stage's quantized layers, and the damping that its Hessian needed.

    Layers on one grid share a tensor scale, since servers fuse them.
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
    matrices, solvers, start = list[QuantizedMatrix](), dict[str, Solver](), 0
    kinds = {layer: (grid, recipe.rotation_of(layer.name)) for layer, grid in zip(stage, grids, strict=True)}
    typed = any(grid.name for grid in grids if grid != UNQUANTIZED)
    for (grid, rotation), run in itertools.groupby(stage, key=kinds.__getitem__):
        layers = list(run)
        counts = [layer.rows for layer in layers]
        rows, tiles = slice(start, start + sum(counts)), None
        start = rows.stop
        if grid == UNQUANTIZED:
            continue
        if rotation not in solvers:  # llama.cpp may rotate only some of the layers that read an input
            solvers[rotation] = Solver(hessian, recipe, drift, layers[0].name, typed)
        solver = solvers[rotation]
        if grid.has_tensor_scale:
            grid = grid.reaching(sharing.largest(solver.reach(target[rows])))
        if grid.rows > 1:
            tiles = sharing.largest(torch.cat([solver.tile_scales(own, grid) for own in target[rows].split(counts)]))
        whole = solve_shared(solver, target, rows, grid, sensitivity, sharing, tiles)
        for parts in zip(*(each.split(counts) for each in whole.by_row), strict=True):
            matrices.append(whole.with_rows(parts[0], *(part.clone() for part in parts[1:])))
    damping = max(solver.factor.damping for solver in solvers.values())
    return [each if order is None else in_own_order(each, order) for each in matrices], damping
