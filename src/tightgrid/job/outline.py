"""What a quantized model will hold, known before the work."""

from collections.abc import Mapping
from dataclasses import replace

import torch

from tightgrid.formats.folders.names import Names
from tightgrid.formats.native import Contents
from tightgrid.formats.outline import Outline
from tightgrid.grids import UNQUANTIZED, Grid
from tightgrid.model.attention import KV_SCALES, attention_modules
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.structure import Layer
from tightgrid.model.vocabulary import Table, untied
from tightgrid.passes.fusing import second_table
from tightgrid.passes.reordering import solving_order
from tightgrid.recipe import Recipe


def tables_of(model: FloatModel, recipe: Recipe) -> list[Table]:
    """The embedding table and the head. A fused rotation unties them."""
    return untied(model.tables) if recipe.rotate == "fused" else model.tables


def scheme_of(matrix: Layer | Table, recipe: Recipe, grid: Grid) -> Scheme:
    size = grid.group_size(matrix.columns)
    rotation = recipe.rotation_of(matrix.name, isinstance(matrix, Table))
    scheme = Scheme(matrix.rows, matrix.columns, grid.bits, size, rotation=rotation, type=grid.name)
    if rotation != "none" and recipe.block_rotation:
        scheme = scheme.rotated_in_blocks(recipe.block_rotation.size)
    if isinstance(matrix, Table):
        return scheme
    by_activation = recipe.groups == "ordered" and recipe.act_order and size < matrix.columns and not grid.name
    ordered = by_activation or solving_order(matrix, recipe, grid) is not None
    return replace(scheme, ordered_groups=ordered, transposed=matrix.transposed)


def outline_with(model: FloatModel, recipe: Recipe, schemes: Mapping[str, Scheme]) -> Outline:
    """`schemes` has an entry for each layer and table that is quantized."""
    model = model.quantizing(schemes)
    tables = [table for table in tables_of(model, recipe) if table.name in schemes]
    contents = Contents(
        recipe.as_dict(),
        {layer.name: schemes[layer.name] for layer in model.layers},
        model.structure.float_layers,
        model.stacks,
        {table.name: schemes[table.name] for table in tables},
        {table.tied_head: table.name for table in tables if table.tied_head},
    )
    floats = dict(model.float_tensors())
    if raw := model.source.raw_tensors():  # there are none before the weights are fetched
        floats |= {name: raw[name] for name in Names(model.source).renamed_and_dropped()}
    if recipe.rotate == "fused":
        floats |= second_table(model)
    if recipe.kv_cache:  # these stand in for the calibrated ones
        attending = (name for block in model.blocks for name in attention_modules(block))
        floats |= {f"{name}.{kind}": torch.ones(1) for name in attending for kind in KV_SCALES}
    packed = {f"{table.name}.weight" for table in tables}
    return Outline(model.source, contents, {name: tensor for name, tensor in floats.items() if name not in packed})


def outline_of(model: FloatModel, recipe: Recipe, grids: Mapping[str, Grid]) -> Outline:
    matrices: list[Layer | Table] = [*model.layers, *tables_of(model, recipe)]
    quantized = [matrix for matrix in matrices if grids.get(matrix.name, UNQUANTIZED) != UNQUANTIZED]
    return outline_with(model, recipe, {each.name: scheme_of(each, recipe, grids[each.name]) for each in quantized})
