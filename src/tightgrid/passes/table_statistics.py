"""The Hessians of the embedding table and the head.

An error Δ in token v's row costs Δ·G·Δᵀ where v is read, G being the second moment of the gradient at the table's
output, and Δ·H·Δᵀ where v is predicted, H being that of the head's input. A token is read about as often as it is
predicted, so a tied table's Hessian is simply G + H.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from greenlet import getcurrent, greenlet
from torch import Tensor

from tightgrid.model.float_model import FloatModel
from tightgrid.model.pages import release_pages
from tightgrid.model.running.replay import GradientSum
from tightgrid.model.running.shelf import Shelf
from tightgrid.model.source.deferred import computed
from tightgrid.model.vocabulary import Table
from tightgrid.passes.token_weights import faint_input_factors, flat_prior, token_factors
from tightgrid.runtime.sharing import Sharing
from tightgrid.solver.hessian import Gram


class _SecondMoment:
    """Clipping the tokens' norms decides the matrix's shape. Its trace is that of the unclipped tokens."""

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
        diagonal += flat_prior(diagonal, tokens)
        return matrix.mul_(sharing.total(self.trace) / diagonal.sum().clamp(min=1e-37))


class TableStatistics:
    """Gathered during the backward pass that measures the layers' sensitivity."""

    def __init__(self, model: FloatModel, tables: Sequence[Table]) -> None:
        self.model, self.tables = model, tables
        self._read = {table: _SecondMoment(table.columns, model.device) for table in tables if table.is_input}
        self._predicted = {table: _SecondMoment(table.columns, model.device) for table in tables if table.head}
        # By table and by the greenlet that runs the window: the gradient of the rows, and its factors [tokens, 1].
        self._looked_up: dict[tuple[Table, greenlet], tuple[GradientSum, Tensor]] = {}

    def _on_look_up(self, table: Table, shelf: Shelf, module: Any, arguments: Any, output: Tensor) -> Tensor | None:
        if (table, getcurrent()) in self._looked_up or not arguments or not torch.is_grad_enabled():
            return None
        rows, gradient = output.detach(), GradientSum(shelf)
        gain = rows.norm() / table_rows(self.model, table, arguments[0].flatten()).norm().clamp(min=1e-37)
        factors = gain * faint_input_factors(rows.reshape(-1, table.columns))  # some families scale the rows
        self._looked_up[table, getcurrent()] = gradient, factors
        return gradient.watch(rows)

    @contextmanager
    def watching(self, shelf: Shelf) -> Iterator[None]:
        """A context for the backward pass. The gradients at the tables' outputs wait on `shelf` for `add_read`."""
        with ExitStack() as hooks:
            for table in self._read:
                module = self.model.module.get_submodule(table.name)
                hooks.enter_context(module.register_forward_hook(partial(self._on_look_up, table, shelf)))
            yield

    def add_read(self) -> None:
        """Count the windows so far, all of which must have been run backwards."""
        for (table, _), (total, factors) in self._looked_up.items():
            if (gradient := total.take()) is not None:
                self._read[table].add(gradient.reshape(-1, table.columns) * factors)
        self._looked_up.clear()

    def add_predicted(self, hidden: Tensor, norms: Tensor) -> None:
        """Count one window's input to the head [tokens, width], given the `norms` of the gradient at its output."""
        for moment in self._predicted.values():
            moment.add(hidden * norms[:, None])

    def hessians(self, windows: int, sharing: Sharing) -> dict[Table, Tensor]:
        """Each table's Hessian, on the scale of a layer's Hessian times its outputs' sensitivity."""
        uses = {
            table: [each[table] for each in (self._read, self._predicted) if table in each] for table in self.tables
        }
        return {t: 2 / windows * torch.stack([use.matrix(sharing) for use in uses[t]]).sum(0) for t in uses}


def table_rows(model: FloatModel, table: Table, rows: slice | Tensor) -> Tensor:
    stored = computed(model.residency.stored[f"{table.name}.weight"])
    found = stored[rows.cpu() if isinstance(rows, Tensor) else rows].to(model.device).to(torch.float32, copy=True)
    release_pages([stored])
    return found
