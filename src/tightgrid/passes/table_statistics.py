"""The Hessians of the embedding table and the head.

An error Δ in token v's row costs Δ·G·Δᵀ where v is read, G being the second moment of the gradient at the table's
output, and Δ·H·Δᵀ where v is predicted, H being that of the head's input. A token is read about as often as it is
predicted, so a tied table's Hessian is simply G + H.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tightgrid.model.float_model import FloatModel
from tightgrid.model.pages import release_pages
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
        """Wrap the function that gives the logits' gradient, so that each token's norm of it is recorded."""

        def noted(logits: Tensor, span: slice) -> Tensor:
            self._note(gradient := gradient_of(logits, span))
            return gradient

        return noted if self._predicted and self.model.structure.plain_head else gradient_of

    @torch.no_grad()
    def finish_window(self, hidden: Tensor) -> None:
        for table, (leaf, gain) in self._looked_up.items():
            if leaf.grad is not None:
                rows, gradients = (each.reshape(-1, table.columns) for each in (leaf, leaf.grad))
                self._read[table].add(gradients * (gain * faint_input_factors(rows)))
        for moment in self._predicted.values():
            moment.add(hidden * torch.cat(self._energies)[:, None])
        self._looked_up, self._energies = {}, []

    def hessians(self, windows: int, sharing: Sharing) -> dict[str, Tensor]:
        """Each table's Hessian, on the scale of a layer's Hessian times its outputs' sensitivity."""
        uses = {
            table: [each[table] for each in (self._read, self._predicted) if table in each] for table in self.tables
        }
        return {t.name: 2 / windows * torch.stack([use.matrix(sharing) for use in uses[t]]).sum(0) for t in uses}


def table_rows(model: FloatModel, table: Table, rows: slice | Tensor) -> Tensor:
    stored = computed(model.residency.stored[f"{table.name}.weight"])
    found = stored[rows.cpu() if isinstance(rows, Tensor) else rows].to(model.device, torch.float32, copy=True)
    release_pages([stored])
    return found
