"""From a Hessian and a recipe to quantized matrices."""

import copy
import pkgutil
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tightgrid.errors import TightgridError, first_line
from tightgrid.grids import ALL_TYPES, FLOAT_TYPES, TYPES, Grid, fitting
from tightgrid.grids.codebooks import VECTOR
from tightgrid.grids.grid import peak_of
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import Nested
from tightgrid.kernels.batches import for_each_row, take_rows
from tightgrid.kernels.choosing import best_scales, has_cpu_search
from tightgrid.kernels.groups import can_round_groups
from tightgrid.kernels.layout import transposed
from tightgrid.recipe import ENGINES, RULES, Recipe, resolve
from tightgrid.solver.coupling import solve_in_waves
from tightgrid.solver.engines import Engine, Problem
from tightgrid.solver.gptq import (
    Group,
    Rule,
    factorize,
    gptq,
    minmax,
    proxy_static,
    search_moves,
    stored_scales,
    to_layer_order,
    to_sweep_order,
)
from tightgrid.solver.offsets import scales_and_offsets, trims_to_try
from tightgrid.solver.refine import refine
from tightgrid.solver.rotation import Rotation, block_rotation, choose_rotation
from tightgrid.solver.rules import shrink, true_loss, wmse
from tightgrid.solver.tiles import shared_scales
from tightgrid.solver.units import nested_units

_GROUPS_OF_TYPES = {grid.group for grid in TYPES.values()}
_RULES_FOR_BATCHES = (minmax, shrink, wmse, proxy_static)
_SEARCHED_AT_ONCE = 2**14  # pairs of a row and a group, for each member, whose scales a GPU chooses in one search
# A tensor scale must reach so many times the largest weight. Error feedback widens the weights, and a group's best
# scale may be twice its min-max scale.
TENSOR_HEADROOM = 3.0
_CROWDING_FOR_TYPES = 2.0  # a type's short groups gain from a scale that happens to fit, and seldom from one that clips


def _look_up(option: str, name: str, table: dict[str, str]) -> Any:
    try:
        return pkgutil.resolve_name(table.get(name, name))
    except (ImportError, AttributeError, ValueError) as error:
        raise TightgridError(f"Cannot import --{option} {name}: {first_line(error)}.") from error


def rule_of(recipe: Recipe) -> Rule:
    return _look_up("rule", recipe.rule, RULES)


def engine_of(recipe: Recipe) -> Engine:
    found = _look_up("engine", recipe.engine, ENGINES)
    return found if isinstance(found, Engine) else Engine(found)


def reads_float_inputs(recipe: Recipe) -> bool:
    """Whether the float model's activations are needed beside the quantized model's."""
    return bool(recipe.drift) or engine_of(recipe).paired or recipe.rule == "rtnh-cross"


def _kept_together(recipe: Recipe) -> set[int]:
    """The group sizes whose columns the sweep keeps together, so that each group can choose its scale on entry.

    That loses 5 to 10% less than plain activation order with scales that are chosen beforehand. Longer groups, and
    MXFP4 with its coarse scales, do better in plain activation order.
    """
    if recipe.type in FLOAT_TYPES:
        return {recipe.group_size} & {16}
    if recipe.grid == "affine":
        return {recipe.group_size} & {16, 32}
    return _GROUPS_OF_TYPES


class _Grouping(NamedTuple):
    size: int
    groups: Tensor  # the group of each step of the sweep: [columns] if `on_entry`, else [..., columns]
    on_entry: bool  # groups are runs of steps
    adjacent: bool  # groups are runs of the layer's own columns
    spans: Tensor | None  # the span that each group lies in, where scales are nested


def _crowding(grid: Grid) -> float:
    return _CROWDING_FOR_TYPES if grid.name else 1


def _is_built_in(grid: Grid) -> bool:
    parts = filter(None, (grid.levels, grid.scale, grid.offset))
    return all(type(part).__module__.startswith("tightgrid.grids.") for part in parts)


def _rotation_for(hessian: Tensor, recipe: Recipe, name: str | Sequence[str]) -> Rotation | None:
    kind = recipe.rotation_of(name if isinstance(name, str) else name[0])
    if kind == "hadamard" and recipe.block_rotation:
        return block_rotation(hessian, recipe.block_rotation.size, recipe.rotation_seed)
    return choose_rotation(kind, hessian, recipe.damping, recipe.rotation_seed, name)


class Solver:
    """Quantizes the layers that read one input. They share its rotation, its ordering and its factorization.

    Given Hessians [members, in, in], it solves a batch of such inputs at once, and every tensor that it takes or gives
    has that leading axis. GPTQ and the usual rules then make as many calls for all members as for one. Other engines,
    rules and grids are given one member at a time.
    """

    def __init__(
        self,
        hessian: Tensor,
        recipe: Recipe,
        drift: Tensor | None = None,
        name: str | Sequence[str] = "",
        typed: bool = False,
    ) -> None:
        """`name` decides the rotation. A batch has one for each member, with which that member's errors start.

        `typed` says that the grids will be named types, such as Q4_K.
        """
        self.recipe, self.rule, self.engine = recipe, rule_of(recipe), engine_of(recipe)
        self._names, width = () if isinstance(name, str) else name, hessian.shape[-1]
        self.rotation = _rotation_for(hessian, recipe, name)
        if self.rotation is not None:
            hessian = self.rotation.gram(hessian)
            drift = None if drift is None else self.rotation.gram(drift)
        self._together: set[int] = set()
        if typed:
            self._together = _kept_together(recipe)
        elif self.rule is true_loss and recipe.groups == "static" and 0 < recipe.group_size < width:
            self._together = {recipe.group_size}  # a group has a true loss only if its columns are swept in a row
        # Codebooks round runs of adjacent columns. Keeping those runs whole costs the other types nothing.
        vector = VECTOR if self._together == _GROUPS_OF_TYPES and width % 256 == 0 else 1
        self.factor = factorize(hessian, recipe.damping, recipe.act_order, self._together, drift, vector, self._names)

    def _grouping(self, grid: Grid) -> _Grouping:
        width = self.factor.steps.shape[-1]
        size = grid.group_size(width)
        static = (self.recipe.groups == "static" or bool(grid.name)) and size < width
        on_entry = not static or size in self._together
        numbering = torch.arange(width, device=self.factor.steps.device) if on_entry else self.factor.order
        spans = None
        if isinstance(grid.scale, Nested):
            firsts = self.factor.order if on_entry else torch.arange(width, device=numbering.device)
            spans = firsts[..., ::size] // grid.span
        adjacent = static or size == width or not self.recipe.act_order
        return _Grouping(size, numbering // size, on_entry, adjacent, spans)

    def with_rule(self, name: str) -> "Solver":
        """A solver with another rule, which shares this one's factorization."""
        other = copy.copy(self)
        other.rule = _look_up("rule", name, RULES)
        return other

    def _members(self) -> Iterator["Solver"]:
        """A solver for each member of the batch."""
        for index in range(len(self.factor.dampings)):
            member = copy.copy(self)
            member.factor, member._names = self.factor.member(index), ()
            member.rotation = None if self.rotation is None else self.rotation.member(index)
            yield member

    def _goes_member_by_member(self, grid: Grid) -> bool:
        is_usual = self.engine is gptq and self.rule in _RULES_FOR_BATCHES and not self.recipe.refine
        return self.factor.order.ndim == 2 and not (is_usual and _is_built_in(grid))

    def in_sweep_order(self, weight: Tensor) -> Tensor:
        """Rotate and reorder a layer's weight [..., out, in] into the [..., columns, rows] that engines take."""
        weight = weight.to(self.factor.feedback.dtype)
        return to_sweep_order(weight if self.rotation is None else self.rotation.weights(weight), self.factor)

    def reach(self, weight: Tensor, shared_peak: Tensor | None = None) -> Tensor:
        """The largest value that a tensor scale must cover. `shared_peak` is the peak of layers that share it."""
        weight = weight if self.rotation is None else self.rotation.weights(weight.to(self.factor.feedback.dtype))
        peak = peak_of(weight, -2, -1).to(self.factor.feedback.dtype)
        return TENSOR_HEADROOM * (peak if shared_peak is None else peak.maximum(shared_peak))

    def tile_scales(self, weight: Tensor, grid: Grid) -> Tensor:
        """The scales [..., out, groups] of a whole matrix, on a grid whose rows share scales."""
        if self._goes_member_by_member(grid):
            return torch.stack([each.tile_scales(weight[i], grid.member(i)) for i, each in enumerate(self._members())])
        problem = self._problem(self.in_sweep_order(weight), grid, self._grouping(grid))
        for span in problem.spans():
            problem.choose_scales(span, problem.weights[..., span, :])
        return problem.scales.mT

    def solve(
        self, weight: Tensor, grid: Grid, fisher: Sequence[Tensor] | None = None, tiles: Tensor | None = None
    ) -> QuantizedMatrix:
        """`fisher`, the diagonal blocks of the outputs' Fisher matrix, lets rows make up for each other's errors.

        In a batch, a block is [n, n] if the members share it. For some rows of a matrix, give what they share with the
        rest: a grid with its tensor scale, or `tiles`, the result of `tile_scales` for these rows.
        """
        weights, grouping = self.in_sweep_order(weight), self._grouping(grid)
        self._check_reach(weights, grid)
        if grid.lacks_tensor_scale:
            grid = grid.reaching(self.reach(weight))
        if tiles is None and grid.rows > 1:
            tiles = self.tile_scales(weight, grid)
        codes, *by_group = self._solve_sorted(weights, grid, fisher, tiles)
        del weights  # the codes are about to be copied twice

        group_of_column, index = grouping.groups.expand_as(self.factor.steps).gather(-1, self.factor.steps), None
        if grouping.adjacent:  # put the groups back in the layer's order, and no index needs to be stored
            by_group = [take_rows(each, group_of_column[..., :: grouping.size]) for each in by_group]
        else:
            index = group_of_column.int()
        forms = filter(None, (grid.scale, grid.offset))
        scales, *offsets = (form.stored(each.mT).contiguous() for form, each in zip(forms, by_group, strict=True))
        return QuantizedMatrix(to_layer_order(codes, self.factor), scales, grid, index, self.rotation, *offsets)

    def _check_reach(self, weights: Tensor, grid: Grid) -> None:
        try:
            grid.check_reach(weights)
        except TightgridError:
            for name, member in zip(self._names, weights, strict=False):
                try:
                    grid.check_reach(member)
                except TightgridError as error:
                    raise TightgridError(f"{name}: {error}") from error
            raise

    def _solve_sorted(
        self, weights: Tensor, grid: Grid, fisher: Sequence[Tensor] | None, tiles: Tensor | None
    ) -> list[Tensor]:
        """What `_solve_rows` returns, for all rows of weights that are in sweep order."""
        if self._goes_member_by_member(grid):
            solved = []
            for i, member in enumerate(self._members()):
                blocks = None if fisher is None else [block if block.ndim == 2 else block[i] for block in fisher]
                own_tiles = None if tiles is None else tiles[i]
                solved.append(member._solve_sorted(weights[i], grid.member(i), blocks, own_tiles))
            return [torch.stack(parts) for parts in zip(*solved, strict=True)]
        if fisher is None:
            return self._solve_rows(weights, grid, self._grouping(grid), tiles)
        return self._solve_coupled(weights, grid, self._grouping(grid), tiles, fisher)

    def _apply_rule(self, weights: Tensor, steps: Tensor | slice, grid: Grid) -> tuple[Tensor, Tensor | None]:
        recipe, rows = self.recipe, transposed(weights)
        group = Group(rows.flatten(0, -2), steps, self.factor, recipe.search_window, recipe.candidates, _crowding(grid))
        offsets = None
        if weights.is_cpu and has_cpu_search(grid) and (moves := self._moves(grid, weights)) is not None:
            scales, offsets = best_scales(group.weights, group.column_cost, moves, grid)
        elif grid.rows > 1:
            scales = shared_scales(self.rule, group, grid)
        elif grid.offset is not None:
            scales, offsets = scales_and_offsets(self.rule, group, grid)
        else:
            scales = stored_scales(self.rule, group, grid)
        if rows.ndim == 2:
            return scales, offsets
        return scales.view(rows.shape[:-1]), None if offsets is None else offsets.view(rows.shape[:-1])

    def _moves(self, grid: Grid, like: Tensor) -> Tensor | None:
        """What a kernel needs in order to choose this grid's scales as the rule does, or None if it cannot."""
        if self.rule is not proxy_static or not can_round_groups(grid):
            return None
        if grid.offset is not None:
            return trims_to_try(self.recipe.candidates, grid, like)
        return search_moves(self.recipe.search_window, self.recipe.candidates, _crowding(grid), grid, like)

    def _groups_at_once(self, weights: Tensor, grid: Grid) -> int:
        """Searching many groups at once saves a GPU launches. A CPU is faster on what fits its cache."""
        has_units = isinstance(grid.scale, Nested) or grid.has_tensor_scale
        if weights.is_cpu or has_units or self.rule not in _RULES_FOR_BATCHES or not _is_built_in(grid):
            return 1
        columns, rows = weights.shape[-2:]  # the search's tensors stay near the size of the weights
        return max(1, min(_SEARCHED_AT_ONCE // rows, columns // (2 * self.recipe.candidates)))

    def _problem(self, weights: Tensor, grid: Grid, grouping: _Grouping) -> Problem:
        (*members, columns, rows), spans = weights.shape, grouping.spans
        scales = weights.new_ones(*members, -(-columns // grouping.size), rows)
        return Problem(
            weights=weights,
            factor=self.factor,
            grid=grid.map_tensor_scales(lambda units: units.repeat_interleave(rows)),  # rules see rows, not members
            apply_rule=self._apply_rule,
            recipe=self.recipe,
            group_size=grouping.size,
            groups=grouping.groups,
            on_entry=grouping.on_entry,
            scales=scales,
            offsets=None if grid.offset is None else torch.zeros_like(scales),
            units=() if spans is None else nested_units(take_rows(weights, self.factor.steps), grid, spans),
            moves=self._moves(grid, weights) if grouping.on_entry and not columns % max(grid.group, 1) else None,
            groups_at_once=self._groups_at_once(weights, grid),
        )

    def _solve_rows(self, weights: Tensor, grid: Grid, grouping: _Grouping, tiles: Tensor | None) -> list[Tensor]:
        """Codes, scales and, if the grid has them, offsets."""
        problem = self._problem(weights, grid, grouping)
        if tiles is not None:
            problem = replace(problem, scales=tiles.mT.contiguous(), has_fixed_scales=True)
        scales, offsets = problem.scales, problem.offsets
        if offsets is not None and not self.engine.takes_offsets:
            for span in problem.spans():
                problem.choose_scales(span, problem.live(weights)[span])
            problem = problem.centred()
        codes = self.engine.solve(problem)
        for _round in range(self.recipe.refine):
            codes = refine(problem.centred(), codes)
        return [codes, scales] if offsets is None else [codes, scales, offsets]

    def _solve_coupled(
        self, weights: Tensor, grid: Grid, grouping: _Grouping, tiles: Tensor | None, fisher: Sequence[Tensor]
    ) -> list[Tensor]:
        whole: list[Tensor] = []  # what `_solve_rows` returns, for all rows; each wave fills in its own

        def solve(rows: Tensor, targets: Tensor) -> Tensor:
            given = None if tiles is None else take_rows(tiles, rows)
            codes, scales, *offsets = parts = self._solve_rows(targets.contiguous(), grid, grouping, given)
            if not whole:
                whole.extend(part.new_empty(*part.shape[:-1], weights.shape[-1]) for part in parts)
            for each, part in zip(whole, parts, strict=True):
                each.scatter_(-1, for_each_row(rows, part), part)
            values = grid.values(codes, take_rows(scales, grouping.groups))
            return values.add_(take_rows(offsets[0], grouping.groups)) if offsets else values

        solve_in_waves(weights, fisher, solve)
        return whole


@torch.no_grad()
def quantize_matrix(
    weight: Tensor, hessian: Tensor | None = None, *, drift: Tensor | None = None, **options: Any
) -> QuantizedMatrix:
    """Quantize `weight` [out, in], given `hessian` [in, in] = XᵀX, with the recipe options of `quantize`.

    `type` names a tensor type, such as Q4_K or NVFP4. Without a Hessian all inputs count alike.
    `drift` [in, in] is (X - X̃)ᵀX̃, for the engines and rules that read it.
    The work is done in float64 if the weight is, else in float32. The arguments are not modified.
    """
    weight = torch.as_tensor(weight)
    if weight.ndim != 2 or not weight.numel():
        raise TightgridError(f"The weight must be a matrix [out, in], not of shape {list(weight.shape)}.")
    width = weight.shape[1]
    if options.get("type"):
        options["pure"] = True
    recipe = resolve(**options).with_group_size([width])
    if recipe.activations:
        raise TightgridError("One matrix has no inputs to round: give the Hessian of the rounded ones.")
    if recipe.size:
        raise TightgridError("A size is spread over a model; one matrix takes bits or a type.")
    grid = ALL_TYPES[recipe.type] if recipe.type else recipe.grid_at(recipe.bits)
    if recipe.type and width % grid.span:
        other = "" if width % 32 else f" {fitting(grid, width).name} fits them."
        raise TightgridError(f"{grid.name} needs rows of a multiple of {grid.span} weights, not of {width}.{other}")
    if recipe.chooses_grids:
        raise TightgridError(f"A budget of {recipe.bits} bits is spread over a model; one matrix takes a whole number.")
    weight = weight.to(torch.promote_types(weight.dtype, torch.float32))
    hessian = torch.as_tensor(torch.eye(width) if hessian is None else hessian).to(weight)
    drift = None if drift is None else torch.as_tensor(drift).to(weight)
    for name, matrix in (("Hessian", hessian), ("drift", drift)):
        if matrix is not None and matrix.shape != (width, width):
            raise TightgridError(f"The {name} must be [{width}, {width}] like the inputs, not {list(matrix.shape)}.")
    return Solver(hessian, recipe, drift, typed=bool(grid.name)).solve(weight, grid)
