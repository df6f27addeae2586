"""What a format or a type settles in a recipe, once the model is known."""

import math
from dataclasses import replace
from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.formats.limits import refuse
from tightgrid.grids import FLOAT_TYPES
from tightgrid.job.outline import tables_of
from tightgrid.job.request import Request
from tightgrid.model.float_model import FloatModel
from tightgrid.recipe import Recipe

PURE_TABLE_BITS = 6  # at least, as llama-quantize gives a head


def settled(recipe: Recipe, model: FloatModel, request: Request) -> Recipe:
    if len({each.type in FLOAT_TYPES for each in request.recipes.values()}) > 1:
        raise TightgridError("NVFP4, MXFP4 and FP8 cannot share a run with llama.cpp's types: give two commands.")
    if recipe.type in FLOAT_TYPES:
        return _for_a_float_type(recipe, model, request)
    if recipe.grid == "affine" and request.format == "gguf":
        raise refuse(
            "gguf", "--grid affine", "Its types Q4_1, Q5_1 and Q4_K have offsets: give one as --type, with --pure"
        )
    return _for_mlx(recipe, model, request) if request.format == "mlx" else recipe


def _with_tables(recipe: Recipe, model: FloatModel, request: Request, bits: int) -> Recipe:
    """For a format whose tables are quantized unasked."""
    tables = tables_of(model, recipe)
    if recipe.quantizes_tables or not tables or any(request.target.table_objection(model.source, t) for t in tables):
        return recipe
    return replace(recipe, embedding_bits=bits)


def _for_a_float_type(recipe: Recipe, model: FloatModel, request: Request) -> Recipe:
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
    recipe = replace(recipe, group_size=grid.group, groups="static")
    return _with_tables(recipe, model, request, PURE_TABLE_BITS) if request.format == "gguf" else recipe


def _for_mlx(recipe: Recipe, model: FloatModel, request: Request) -> Recipe:
    """The defaults of mlx-lm's own converter."""
    common = math.gcd(*(layer.columns for layer in model.layers))
    usual: dict[str, Any] = {"grid": "affine", "groups": "static", "group_size": 32 if common % 64 else 64}
    recipe = replace(recipe, **{name: value for name, value in usual.items() if name not in request.explicit})
    if recipe.grid == "affine" and recipe.groups == "ordered":
        raise refuse("mlx", "groups formed after activation ordering", "Leave out --groups")
    return _with_tables(recipe, model, request, min(bits for bits in request.target.widths if bits >= recipe.bits))
