"""Solving a layer with its columns in llama.cpp's order, so that its groups are the file's blocks."""

from dataclasses import replace

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.model.columns import keeps_blocks
from tightgrid.model.structure import Layer
from tightgrid.recipe import Recipe


def solving_order(layer: Layer, recipe: Recipe, grid: Grid, for_gguf: bool = False) -> Tensor | None:
    """None where its own order will do. llama.cpp's types get that order in any format, to be exported later."""
    if layer.order is None or recipe.rotate not in ("none", "fused"):
        return None
    if not (for_gguf or grid.name.startswith(("Q", "IQ"))):
        return None
    return (
        None if keeps_blocks(layer.order, grid.span if grid.name else grid.group_size(layer.columns)) else layer.order
    )


def in_own_order(matrix: QuantizedMatrix, order: Tensor) -> QuantizedMatrix:
    """The codes go back to the layer's columns. The groups stay as they are, and each column records its own."""
    places = order.argsort().to(matrix.codes.device)
    return replace(matrix, codes=matrix.codes[:, places], group_index=matrix.column_groups()[places].to(torch.int32))
