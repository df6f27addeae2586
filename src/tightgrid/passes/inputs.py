"""`--activations`: have the streams round each layer's inputs as the server will, before that layer is calibrated."""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from tightgrid.grids import FLOAT_TYPES
from tightgrid.grids.grid import peak_of
from tightgrid.grids.inputs import input_scale, rounded_inputs
from tightgrid.model.structure import Layer
from tightgrid.recipe import Recipe
from tightgrid.runtime.streams import Streams


def round_inputs(layers: list[Layer], inputs: Iterable[Tensor], streams: Streams, recipe: Recipe) -> Tensor | None:
    """Returns the input scale, where the type has one. Only then are the layers' `inputs` read.

    `layers` are a stage or a stack of experts, for each of which a server wants one scale.
    """
    if not recipe.activations:
        return None
    grid, scale = FLOAT_TYPES[recipe.type], None
    if grid.has_tensor_scale:
        peaks = torch.stack([torch.zeros((), device=streams.model.device), *map(peak_of, inputs)])
        scale = input_scale(grid, streams.sharing.largest(peaks.max()))
    for layer in layers:
        streams.weights.roundings[layer] = partial(rounded_inputs, grid, scale)
    return scale
