"""Engines: each takes a `Problem` and returns its codes, choosing the scales on the way."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.recipe import Recipe
from tightgrid.solver.hessian import Factor
from tightgrid.solver.rules import Group, Rule


@dataclass
class Problem:
    """Some rows of a layer, transposed, with columns in sweep order."""

    weights: Tensor  # [columns, rows]
    factor: Factor
    grid: Grid
    rule: Rule
    recipe: Recipe
    group_size: int
    groups: Tensor  # [columns], the group that each step belongs to
    on_entry: bool  # groups are runs of steps, and each gets its scale when the sweep reaches it
    scales: Tensor  # [groups, rows], filled by `choose_scales`

    def live(self, weights: Tensor) -> Tensor:
        """With the columns that no input reaches set to zero."""
        return weights.masked_fill(self.factor.dead[:, None], 0) if self.factor.dead.any() else weights

    def spans(self) -> Iterator[slice]:
        """The runs of steps whose scales are chosen at one time."""
        width = self.group_size if self.on_entry else len(self.weights)
        return (slice(start, min(start + width, len(self.weights))) for start in range(0, len(self.weights), width))

    def choose_scales(self, span: slice, weights: Tensor) -> None:
        """Apply the rule to the groups of `span`, whose weights are now `weights`."""
        if self.on_entry:
            self.scales[span.start // self.group_size] = self._apply_rule(weights, span)
            return
        for index, steps in enumerate(self.groups.argsort(stable=True).split(self.group_size)):
            self.scales[index] = self._apply_rule(weights[steps], steps)

    def _apply_rule(self, weights: Tensor, steps: Tensor | slice) -> Tensor:
        group = Group(weights.T.contiguous(), steps, self.factor, self.recipe.search_window, self.recipe.candidates)
        scales = self.rule(group, self.grid).to(weights.dtype)
        return torch.where((group.weights != 0).any(1), self.grid.scale.nearest(scales), 1)


@dataclass(frozen=True)
class Engine:
    solve: Callable[[Problem], Tensor]  # returns int8 codes [columns, rows]
    paired: bool = False  # reads the drift between the float model's inputs and the quantized model's
    reset: bool = False  # both streams restart from the float model's at every block
