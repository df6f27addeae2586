"""The embedding table and the head, solved like any layer.

An error Δ in token v's row costs Δ·G·Δᵀ where v is read, G being the second moment of the gradient at the table's
output, and Δ·H·Δᵀ where v is predicted, H being that of the head's input. A token is read about as often as it is
predicted, so a tied table's Hessian is simply G + H.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grids import Grid
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.model.pages import release_pages
from tightgrid.model.source.deferred import computed
from tightgrid.model.vocabulary import Table
from tightgrid.passes.allocation import Choice, Damages, losses, quick
from tightgrid.passes.sensitivity import reach_of
from tightgrid.passes.statistics import PRIOR, token_factors
from tightgrid.passes.sweep import SolvedLayers, solve_shared
from tightgrid.progress import track
from tightgrid.recipe import Recipe
from tightgrid.runtime.sharing import Sharing
from tightgrid.solver.hessian import Gram
from tightgrid.solver.matrix import Solver

_ROWS = 256  # on which a table's damage is measured


class _Moment:
    """Its shape comes from tokens whose norms are clipped, and its size from all as they are."""

    def __init__(self, width: int, device: torch.device) -> None:
        self.gram, self.trace = Gram(width, device), torch.zeros((), device=device)

    def add(self, rows: Tensor) -> None:
        rows = rows.float().nan_to_num(0, 0, 0)
        self.gram.add(rows * token_factors(rows, None))
        self.trace += rows.square().sum()

    def matrix(self, sharing: Sharing) -> Tensor:
        sharing.total(self.gram.lower)
        tokens = int(sharing.total(torch.tensor(self.gram.tokens, device=self.trace.device)))
        diagonal = (matrix := self.gram.matrix()).diagonal()
        diagonal += PRIOR * min(len(diagonal) / max(tokens, 1), 10) * diagonal.mean()
        return matrix.mul_(sharing.total(self.trace) / diagonal.sum().clamp(min=1e-37))


class TableStatistics:
    """Gathered during the backward pass that measures the layers' sensitivity."""

    def __init__(self, model: FloatModel, tables: Sequence[Table]) -> None:
        self.model, self.tables = model, tables
        self._read = {table: _Moment(table.columns, model.device) for table in tables if table.is_input}
        self._predicted = {table: _Moment(table.columns, model.device) for table in tables if table.head}
        self._looked_up: dict[Table, tuple[Tensor, Tensor]] = {}
        self._energies: list[Tensor] = []

    def _on_look_up(self, table: Table, module: Any, arguments: tuple[Tensor, ...], output: Tensor) -> Tensor | None:
        if table in self._looked_up or not arguments:
            return None
        leaf = output.detach().requires_grad_()
        gain = leaf.detach().norm() / table_rows(self.model, table, arguments[0].flatten()).norm().clamp(min=1e-37)
        self._looked_up[table] = leaf, gain  # some families scale the rows
        return leaf.clone()

    def _note(self, gradient: Tensor) -> None:
        self._energies.append(torch.linalg.vector_norm(gradient, dim=-1).flatten())

    def _on_head(self, module: Any, arguments: Any, output: Tensor) -> None:
        if output.requires_grad:
            output.register_hook(self._note)

    @contextmanager
    def watching(self) -> Iterator[None]:
        with ExitStack() as hooks:
            for table in self._read:
                module = self.model.module.get_submodule(table.name)
                hooks.enter_context(module.register_forward_hook(partial(self._on_look_up, table)))
            if self._predicted and not self.model.structure.plain_head:
                hooks.enter_context(self.model.module.get_output_embeddings().register_forward_hook(self._on_head))
            yield

    def noting(self, gradient_of: Callable[[Tensor, slice], Tensor]) -> Callable[[Tensor, slice], Tensor]:
        def noted(logits: Tensor, span: slice) -> Tensor:
            self._note(gradient := gradient_of(logits, span))
            return gradient

        return noted if self._predicted and self.model.structure.plain_head else gradient_of

    @torch.no_grad()
    def finish_window(self, hidden: Tensor) -> None:
        for table, (leaf, gain) in self._looked_up.items():
            if leaf.grad is not None:
                rows, gradients = (each.reshape(-1, table.columns) for each in (leaf, leaf.grad))
                self._read[table].add(gradients * (gain * reach_of(rows)))
        for moment in self._predicted.values():
            moment.add(hidden * torch.cat(self._energies)[:, None])
        self._looked_up, self._energies = {}, []

    def hessians(self, windows: int, sharing: Sharing) -> dict[str, Tensor]:
        """On the scale of a layer's Hessian times its outputs' sensitivity."""
        jobs = {
            table: [each[table] for each in (self._read, self._predicted) if table in each] for table in self.tables
        }
        return {t.name: 2 / windows * torch.stack([job.matrix(sharing) for job in jobs[t]]).sum(0) for t in jobs}


def table_rows(model: FloatModel, table: Table, rows: slice | Tensor) -> Tensor:
    stored = computed(model.residency.stored[f"{table.name}.weight"])
    found = stored[rows.cpu() if isinstance(rows, Tensor) else rows].to(model.device, torch.float32, copy=True)
    release_pages([stored])
    return found


def _solver(hessian: Tensor, recipe: Recipe, grid: Grid) -> Solver:
    """A row is looked up as it is stored, so it has no rotation and no order of its own."""
    return Solver(hessian, replace(recipe, rotate="none", groups="static"), typed=bool(grid.name))


def table_damages(
    model: FloatModel,
    tables: Sequence[Table],
    hessians: dict[str, Tensor],
    recipe: Recipe,
    choices: Sequence[Choice],
    windows: Sequence[Tensor],
) -> Damages:
    """Rows count by how often their tokens occur, so they are drawn from the text."""
    tokens, damages = torch.cat(list(windows)), Damages()
    for table in tables:
        hessian, grids = hessians[table.name], next(each.grids for each in choices if table.name in each.names)
        rows = table_rows(model, table, tokens[:: max(1, len(tokens) // _ROWS) | 1].clamp(max=table.rows - 1))
        solver = _solver(hessian, quick(recipe), grids[0])
        try:
            damages[table.name] = losses(solver, rows, grids, hessian, rows.new_ones(len(rows)) / len(rows))
        except TightgridError as error:
            raise TightgridError(f"{table.name}: {error}") from error
    return damages


def solve_table(
    model: FloatModel, table: Table, hessian: Tensor, recipe: Recipe, grid: Grid, sharing: Sharing
) -> SolvedLayers:
    """A piece at a time, so that only the packed table is ever whole."""
    solver, pieces = _solver(hessian, recipe, grid), []
    scheme = Scheme(table.rows, table.columns, grid.bits, grid.group_size(table.columns), type=grid.name)
    for rows in track(scheme.pieces(), f"Quantizing {table.name.rpartition('.')[2]}"):
        weights = table_rows(model, table, rows)
        try:
            matrix = solve_shared(solver, weights, slice(0, len(weights)), grid, None, sharing)
        except TightgridError as error:
            raise TightgridError(f"{table.name}: {error}") from error
        pieces.append({part: tensor.cpu() for part, tensor in packed_tensors(matrix).items()})
    tensors = {f"{table.name}.{part}": torch.cat([piece.pop(part) for piece in pieces]) for part in scheme.layout()}
    return SolvedLayers(tensors, {table.name: {"scheme": scheme.as_json()}})
