"""The embedding table and the head, solved like any layer, a piece at a time."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grids import Grid
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.model.vocabulary import Table
from tightgrid.passes.damage import losses, pricing_recipe
from tightgrid.passes.solved import SolvedLayers
from tightgrid.passes.sweep import solve_shared
from tightgrid.passes.table_statistics import table_rows
from tightgrid.progress import track
from tightgrid.recipe import Recipe
from tightgrid.runtime.sharing import Sharing
from tightgrid.solver.matrix import Solver

_PRICED_ROWS = 256  # on which a table's damage is measured


def _solver(table: Table, hessian: Tensor, recipe: Recipe, grid: Grid) -> Solver:
    """A row is looked up as it is stored, so its groups are adjacent columns."""
    recipe = replace(recipe, rotate=recipe.rotation_of(table.name, is_table=True), groups="static")
    return Solver(hessian, recipe, name=table.name, typed=bool(grid.name))


def table_losses(
    model: FloatModel, table: Table, hessian: Tensor, recipe: Recipe, grids: Sequence[Grid], windows: Sequence[Tensor]
) -> dict[str, float]:
    """Each grid's damage. Rows count by how often their tokens occur, so they are drawn from the text."""
    tokens = torch.cat(list(windows))
    rows = table_rows(model, table, tokens[:: max(1, len(tokens) // _PRICED_ROWS) | 1].clamp(max=table.rows - 1))
    solver = _solver(table, hessian, pricing_recipe(recipe), grids[0])
    try:
        return losses(solver, rows, grids, hessian, rows.new_ones(len(rows)) / len(rows))
    except TightgridError as error:
        raise TightgridError(f"{table.name}: {error}") from error


def solve_table(
    model: FloatModel, table: Table, hessian: Tensor, recipe: Recipe, grid: Grid, sharing: Sharing
) -> SolvedLayers:
    """Only the packed table is ever whole in memory."""
    solver, pieces = _solver(table, hessian, recipe, grid), []
    unsolved = Scheme(table.rows, table.columns, grid.bits, grid.group_size(table.columns))
    for rows in track(unsolved.pieces(), f"Quantizing {table.name.rpartition('.')[2]}"):
        weights = table_rows(model, table, rows)
        try:
            matrix = solve_shared(solver, weights, slice(0, len(weights)), grid, None, sharing)
        except TightgridError as error:
            raise TightgridError(f"{table.name}: {error}") from error
        pieces.append({part: tensor.cpu() for part, tensor in packed_tensors(matrix).items()})
    scheme, tensors = replace(Scheme.of(matrix), rows=table.rows), {}
    for part in scheme.layout():
        of_pieces = [piece.pop(part) for piece in pieces]
        tensors[f"{table.name}.{part}"] = of_pieces[0] if part == "signs" else torch.cat(of_pieces)
    return SolvedLayers(tensors, {table.name: {"scheme": scheme.as_json()}})
