"""Engines: each takes a `Problem` and returns its codes, choosing the scales on the way."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.grids.grid import peak_of
from tightgrid.kernels.layout import transposed
from tightgrid.recipe import Recipe
from tightgrid.solver.hessian import Factor
from tightgrid.solver.offsets import scales_and_offsets
from tightgrid.solver.rules import Group, Rule
from tightgrid.solver.tiles import shared_scales

CROWDING = 2.0  # in a type's short groups, what pays is a scale that happens to fit, and seldom one that clips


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
    offsets: Tensor | None = None  # the same, on a grid that has them
    grids: Sequence[Grid] = ()  # each group's, where they differ in the scales that they can store
    is_centred: bool = False  # the scales are chosen already, and the offsets are taken out of the weights
    is_given: bool = False  # the scales are shared with rows that are solved elsewhere, and must stay

    def grid_of(self, group: int) -> Grid:
        return self.grids[group] if self.grids else self.grid

    def centred(self) -> "Problem":
        """Once the offsets are chosen: the same problem on a grid without them."""
        if self.offsets is None:
            return self
        offsets = self.offsets[self.groups]
        weights = self.live(self.weights) - offsets
        if self.factor.original_drift is not None:  # the offsets meet the drifted inputs too
            weights += self.factor.solve(offsets.T @ self.factor.drift()).T
        return replace(self, weights=weights, offsets=None, is_centred=True)

    def live(self, weights: Tensor) -> Tensor:
        """With the columns that no input reaches set to zero."""
        has_dead = not self.is_centred and self.factor.has_dead
        return weights.masked_fill(self.factor.dead[:, None], 0) if has_dead else weights

    def spans(self) -> Iterator[slice]:
        """The runs of steps whose scales are chosen at one time."""
        width = self.group_size if self.on_entry else len(self.weights)
        return (slice(start, min(start + width, len(self.weights))) for start in range(0, len(self.weights), width))

    def choose_scales(self, span: slice, weights: Tensor) -> None:
        """Apply the rule to the groups of `span`, whose weights are now `weights`."""
        if self.is_centred or self.is_given:
            return
        if self.on_entry:
            self._apply_rule(span.start // self.group_size, weights, span)
            return
        for index, steps in enumerate(self.groups.argsort(stable=True).split(self.group_size)):
            self._apply_rule(index, weights[steps], steps)

    def _apply_rule(self, index: int, weights: Tensor, steps: Tensor | slice) -> None:
        grid, search = self.grid_of(index), (self.recipe.search_window, self.recipe.candidates)
        group = Group(transposed(weights), steps, self.factor, *search, CROWDING if grid.name else 1)
        if grid.rows > 1:
            self.scales[index] = shared_scales(self.rule, group, grid)
            return
        if self.offsets is not None:
            self.scales[index], self.offsets[index] = scales_and_offsets(self.rule, group, grid)
            return
        scales = grid.scale.nearest(self.rule(group, grid).to(weights.dtype))
        self.scales[index] = scales if grid.name else torch.where(peak_of(group.weights, 1) != 0, scales, 1)


@dataclass(frozen=True)
class Engine:
    solve: Callable[[Problem], Tensor]  # returns int8 codes [columns, rows]
    paired: bool = False  # reads the drift between the float model's inputs and the quantized model's
    reset: bool = False  # both streams restart from the float model's at every block
    takes_offsets: bool = False  # as they are chosen. Any other engine gets a problem that is centred already
