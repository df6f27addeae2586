"""The options of a recipe that can only be settled once the model and the format are known."""

from collections.abc import Collection
from dataclasses import replace

from tightgrid.amounts import Amount, Size
from tightgrid.errors import TightgridError
from tightgrid.formats.base import Target
from tightgrid.grids import FLOAT_TYPES
from tightgrid.job.outline import tables_of
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.recipe import Recipe


def amount_for(amount: Amount, source: Source) -> Amount:
    """A size learns how many weights the model has, which tells about how many bits each will get."""
    if not isinstance(amount, Size):
        return amount
    return replace(amount, weights=sum(parameter.numel() for parameter in source.skeleton().parameters()))


def settled(recipe: Recipe, model: FloatModel, target: Target, explicit: Collection[str]) -> Recipe:
    """The recipe with its group size, and with the defaults of its type or its format."""
    recipe = replace(recipe, amount=amount_for(recipe.amount, model.source))
    recipe = recipe.with_group_size(layer.columns for layer in model.layers)
    if recipe.type in FLOAT_TYPES:
        _check_widths(recipe, model)
        recipe = replace(recipe, group_size=FLOAT_TYPES[recipe.type].group, groups="static")
    else:
        recipe = target.format.settled(recipe, model, explicit)
    bits, tables = target.format.default_table_bits(recipe), tables_of(model, recipe)
    if not bits or not tables or recipe.quantizes_tables:
        return recipe
    if any(target.table_objection(model.source, table) for table in tables):
        return recipe
    return replace(recipe, embedding_bits=bits)


def _check_widths(recipe: Recipe, model: FloatModel) -> None:
    """Refuse a layer whose rows are not whole blocks of the recipe's float type."""
    grid = FLOAT_TYPES[recipe.type]
    for layer in model.layers:
        if layer.columns % grid.span:
            raise TightgridError(
                f"{recipe.type} needs rows of a multiple of {grid.span} weights, and those of {layer.name} have "
                f"{layer.columns}. Leave it float with --ignore, or give --type FP8."
            )
        if recipe.activations and grid.rows > 1 and layer.columns % grid.group:
            raise TightgridError(
                f"--activations rounds the inputs of {recipe.type} in groups of {grid.group}, and {layer.name} has "
                f"{layer.columns}. Give --type FP8."
            )
