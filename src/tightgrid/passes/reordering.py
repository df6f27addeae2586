"""Solving a layer with its columns in llama.cpp's order, so that its groups are the file's blocks."""

from dataclasses import replace

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.model.columns import keeps_blocks
from tightgrid.model.structure import Layer
from tightgrid.recipe import Recipe


def solving_order(layer: Layer, recipe: Recipe, grid: Grid, moves_columns: bool = False) -> Tensor | None:
    """The order of the layer's columns in llama.cpp, or None where its own will do.

    It applies if the format `moves_columns`, and to llama.cpp's types in any format, since those may be exported later.
    """
    if layer.order is None or recipe.rotation_of(layer.name) != "none":
        return None
    if not (moves_columns or grid.name.startswith(("Q", "IQ"))):
        return None
    return (
        None if keeps_blocks(layer.order, grid.span if grid.name else grid.group_size(layer.columns)) else layer.order
    )


def in_own_order(matrix: QuantizedMatrix, order: Tensor) -> QuantizedMatrix:
    """The codes go back to the layer's columns. The groups stay as they are, and each column records its own."""
    places = order.argsort().to(matrix.codes.device)
    return replace(matrix, codes=matrix.codes[:, places], group_index=matrix.column_groups()[places].to(torch.int32))
