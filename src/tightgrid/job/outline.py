"""What a quantized model will hold, known before the work."""

from tightgrid.formats.base import Outline
from tightgrid.formats.native import Contents
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.structure import Layer
from tightgrid.recipe import Recipe


def _scheme_of(layer: Layer, recipe: Recipe) -> Scheme:
    size = recipe.grid_at(recipe.bits).group_size(layer.columns)
    ordered = recipe.groups == "ordered" and recipe.act_order and size < layer.columns
    rotation = "none" if recipe.rotate == "fused" else recipe.rotate
    return Scheme(layer.rows, layer.columns, int(recipe.bits), size, ordered, rotation, layer.transposed)


def outline_of(model: FloatModel, recipe: Recipe, schemes: dict[str, Scheme] | None = None) -> Outline:
    """Without `schemes`, as the recipe will make them; a budget's layers are given its whole bits."""
    schemes = schemes or {layer.name: _scheme_of(layer, recipe) for layer in model.layers}
    contents = Contents(recipe.as_dict(), schemes, model.structure.float_layers, model.stacks)
    return Outline(model.source, contents, sum(tensor.nbytes for tensor in model.float_tensors().values()))
