"""`--activations`: have the streams round each layer's inputs as the server will, before that layer is calibrated."""

from functools import partial

import torch
from torch import Tensor

from tightgrid.grids import FLOAT_TYPES
from tightgrid.grids.grid import peak_of
from tightgrid.grids.inputs import input_scale, rounded_inputs
from tightgrid.model.structure import Layer
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams


def _peaks(layers: list[Layer], streams: Streams) -> dict[Layer, Tensor]:
    """Each layer's largest input. A server wants one for a stage, and one for a block's experts of one kind."""
    if not layers[0].is_expert:
        peak = torch.stack([peak_of(sample.inputs) for sample in streams.samples(layers)]).max()
        return dict.fromkeys(layers, peak)
    kinds = {(layer.rows, layer.columns): torch.zeros((), device=streams.model.device) for layer in layers}

    def note(layer: Layer, x: Tensor) -> None:
        if layer.is_expert and len(x):
            kinds[layer.rows, layer.columns].clamp_(min=x.norm(torch.inf))

    streams.observe(note)
    return {layer: kinds[layer.rows, layer.columns] for layer in layers}


def round_inputs(layers: list[Layer], streams: Streams, recipe: Recipe) -> dict[Layer, Tensor]:
    """`layers` are a stage, or a block's experts. Returns their input scales, where the type has those."""
    if not (recipe.activations and layers):
        return {}
    grid, scales = FLOAT_TYPES[recipe.type], {}
    if grid.has_tensor_scale:
        peaks = streams.sharing.largest(torch.stack([*_peaks(layers, streams).values()]))
        scales = {layer: input_scale(grid, peak) for layer, peak in zip(layers, peaks, strict=True)}
    for layer in layers:
        streams.weights.roundings[layer] = partial(rounded_inputs, grid, scales.get(layer))
    return scales
