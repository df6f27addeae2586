"""Quantizing a block's experts, a stack at a time and each stack in batches. The ranks share out each batch."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.grid import peak_of
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.model.packed.scheme import Scheme, packed_members
from tightgrid.model.stored import stack_weights
from tightgrid.model.structure import Experts, Layer
from tightgrid.passes.experts.drift import with_corrections
from tightgrid.passes.experts.inputs import expert_inputs
from tightgrid.passes.experts.statistics import ExpertStatistics, StackStatistics
from tightgrid.passes.inputs import round_inputs
from tightgrid.passes.sensitivity import Sensitivities
from tightgrid.passes.solved import Shown, SolvedLayers, substitute_packed, unpacked
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams
from tightgrid.solver.losses import relative_losses
from tightgrid.solver.matrix import Solver


def weights_of(layers: list[Layer]) -> Tensor:
    """fp32 [experts, out, in]."""
    return stack_weights([layer.weight for layer in layers], torch.float32)


def sweep_experts(
    experts: Experts,
    streams: Streams,
    recipe: Recipe,
    grids: Mapping[str, Grid],
    sensitivities: Sensitivities,
    shown: Shown | None = None,
) -> Iterator[SolvedLayers]:
    """Quantize each stack, and send `streams` through the result. `grids` overrule the recipe's."""
    shared_peak = cache(partial(_shared_peak, experts))
    with expert_inputs(experts, streams, recipe, sensitivities) as inputs:
        for stack in experts.stacks:
            grid = grids.get(stack[0].name) or recipe.grid_at(recipe.bits)
            fisher = sensitivities[stack[0].name].fisher if recipe.fisher else None
            every_input = (seen.inputs for seen in inputs.own(stack, range(len(stack))))
            input_scale = round_inputs(stack, every_input, streams, recipe)
            gathered, ours = StackStatistics(stack, inputs, recipe), SolvedLayers({}, {})
            for statistics in with_corrections(gathered):
                if shown is not None:
                    for layer, hessian in zip(statistics.layers, statistics.hessians, strict=True):
                        shown([layer], hessian)
                if places := streams.sharing.part(range(len(statistics.layers))):
                    statistics = statistics[places[0] : places[-1] + 1]
                    peak = shared_peak() if grid.has_tensor_scale else None
                    ours.add(_sweep_batch(statistics, streams, recipe, grid, fisher, peak, input_scale))
                del statistics  # before the next batch's are gathered
            for solved in streams.sharing.gather(ours):
                substitute_packed(stack, streams, solved)
                yield solved


def _shared_peak(experts: Experts) -> Tensor | None:
    """A server fuses an expert's gate and up under one tensor scale. Outside a mixture they may be in two stacks."""
    if experts.mixture is not None:
        return None
    return torch.stack([peak_of(layer.weight) for stack in experts.stacks for layer in stack]).max()


def _solve(
    statistics: ExpertStatistics, recipe: Recipe, grid: Grid, fisher: list[Tensor] | None, shared_peak: Tensor | None
) -> tuple[QuantizedMatrix, list[float]]:
    """The quantized batch, and the damping that each Hessian needed."""
    target = weights_of(statistics.layers)
    if statistics.corrections is not None:
        target += statistics.corrections
    solver = Solver(statistics.hessians, recipe, None, [layer.name for layer in statistics.layers], bool(grid.name))
    if grid.has_tensor_scale:
        grid = grid.reaching(solver.reach(target, shared_peak))
    return solver.solve(target, grid, fisher), solver.factor.dampings


def _sweep_batch(
    statistics: ExpertStatistics,
    streams: Streams,
    recipe: Recipe,
    grid: Grid,
    fisher: list[Tensor] | None,
    shared_peak: Tensor | None,
    input_scale: Tensor | None,
) -> SolvedLayers:
    layers, solved = statistics.layers, SolvedLayers({}, {})
    batch, dampings = _solve(statistics, recipe, grid, fisher, shared_peak)
    scheme, values = replace(Scheme.of(batch, layers[0].transposed), activations=recipe.activations), batch.dequantize()
    losses = relative_losses(weights_of(layers), values, statistics.hessians).tolist()
    ready = values.to(streams.precision.factor_dtype) if streams.weights.widened else None
    input_scale = None if input_scale is None else input_scale.cpu()
    for place, (layer, parts) in enumerate(zip(layers, packed_members(batch), strict=True)):
        if input_scale is not None:
            parts["input_scale"] = input_scale.clone()
        solved.add_layer(layer, scheme, parts, losses[place], dampings[place], statistics.tokens[place])
        weight = partial(unpacked, scheme, parts, values.device) if ready is None else ready[place]
        streams.weights.substitute(layer, weight)
    return solved
