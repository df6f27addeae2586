"""An engine takes a `Problem` and returns its codes, choosing the scales on the way. GPTQ is in ../gptq.py."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from tightgrid.grids import Grid
from tightgrid.kernels.batches import take_rows
from tightgrid.recipe import Recipe
from tightgrid.solver.hessian import Factor

# Takes a group's weights [..., columns, rows], their steps and their grid. Returns each row's scale and offset or None.
ScaleChooser = Callable[[Tensor, Tensor | slice, Grid], tuple[Tensor, Tensor | None]]


@dataclass
class Problem:
    """Some rows of a layer, transposed, with columns in sweep order. Only GPTQ is ever given a batch of layers."""

    weights: Tensor  # [columns, rows]
    factor: Factor
    grid: Grid
    apply_rule: ScaleChooser
    recipe: Recipe
    group_size: int
    groups: Tensor  # [columns], the group that each step belongs to
    on_entry: bool  # groups are runs of steps, and each gets its scale when the sweep reaches it
    scales: Tensor  # [groups, rows], filled by `choose_scales`
    offsets: Tensor | None = None  # like `scales`, on a grid that has offsets
    units: Sequence[Tensor] = ()  # like `scales`: the units of nested scales, and then those of nested offsets
    is_centred: bool = False  # the scales are chosen already, and the offsets are taken out of the weights
    has_fixed_scales: bool = False  # rows that are solved elsewhere share the scales, so they must not change
    moves: Tensor | None = None  # given if a kernel can choose each group's scale on entry, in place of `apply_rule`
    groups_at_once: int = 1  # how many whole groups `apply_rule` may be given, along an axis before their columns

    def grid_of(self, group: int | slice) -> Grid:
        """The grid with this group's units, which decide the scales that it can store."""
        return self.grid.under(*(each[..., group, :].flatten() for each in self.units)) if self.units else self.grid

    def centred(self) -> "Problem":
        """The same problem with the offsets, which must be chosen by now, taken out of the weights."""
        if self.offsets is None:
            return self
        offsets = self.offsets[self.groups]
        weights = self.live(self.weights) - offsets
        if self.factor.original_drift is not None:  # the offsets meet the drifted inputs too
            weights += self.factor.solve(offsets.T @ self.factor.drift()).T
        return replace(self, weights=weights, offsets=None, is_centred=True)

    def live(self, weights: Tensor) -> Tensor:
        """`weights`, with the columns that no input reaches set to zero."""
        has_dead = not self.is_centred and self.factor.has_dead
        return weights.masked_fill(self.factor.dead[..., None], 0) if has_dead else weights

    def spans(self) -> Iterator[slice]:
        """The runs of steps whose scales are chosen at one time."""
        columns = self.weights.shape[-2]
        width = self.group_size if self.on_entry else columns
        return (slice(start, min(start + width, columns)) for start in range(0, columns, width))

    def choose_scales(self, span: slice, weights: Tensor) -> None:
        """Apply the rule to the groups of `span`, whose weights are now `weights`."""
        if self.is_centred or self.has_fixed_scales:
            return
        if self.on_entry:
            self._choose_for_group(span.start // self.group_size, weights, span)
            return
        size, steps = self.group_size, self.groups.argsort(stable=True)
        together = weights.shape[-2] // size if self.groups_at_once > 1 else 0
        for first in range(0, together, self.groups_at_once):
            some = slice(first, min(first + self.groups_at_once, together))
            own = steps[..., some.start * size : some.stop * size]
            self._choose_for_group(
                some, take_rows(weights, own).unflatten(-2, (-1, size)), own.unflatten(-1, (-1, size))
            )
        for index, own in enumerate(steps.split(size, -1)[together:], together):
            self._choose_for_group(index, take_rows(weights, own), own)

    def _choose_for_group(self, index: int | slice, weights: Tensor, steps: Tensor | slice) -> None:
        self.scales[..., index, :], offsets = self.apply_rule(weights, steps, self.grid_of(index))
        if self.offsets is not None and offsets is not None:
            self.offsets[..., index, :] = offsets


@dataclass(frozen=True)
class Engine:
    solve: Callable[[Problem], Tensor]  # returns int8 codes [columns, rows]
    paired: bool = False  # reads the drift between the float model's inputs and the quantized model's
    reset: bool = False  # every block starts from the float model's hidden states
    takes_offsets: bool = False  # it subtracts the offsets itself; any other engine gets centred weights
