"""From a Hessian and a recipe to quantized matrices."""

import copy
import pkgutil
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tightgrid.errors import TightgridError, first_line
from tightgrid.grids import ALL_TYPES, FLOAT_TYPES, TYPES, Grid, fitting
from tightgrid.grids.codebooks import VECTOR
from tightgrid.grids.grid import peak_of
from tightgrid.grids.matrix import QuantizedMatrix
from tightgrid.grids.scales import Nested
from tightgrid.kernels.layout import transposed
from tightgrid.recipe import ENGINES, RULES, Recipe, resolve
from tightgrid.solver.coupling import solve_in_waves
from tightgrid.solver.engines import Engine, Problem
from tightgrid.solver.hessian import factorize
from tightgrid.solver.refine import refine
from tightgrid.solver.rotation import choose_rotation
from tightgrid.solver.rules import Rule, true_loss
from tightgrid.solver.units import nested_grids

_GROUPS_OF_TYPES = {grid.group for grid in TYPES.values()}
ROOM = 3.0  # above a tensor's largest weight: feedback widens it, and its best scale may be twice the min-max one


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
    """The lengths of the groups that gain by it. Longer ones, and MXFP4's coarse scales, prefer the freer order."""
    if recipe.type in FLOAT_TYPES:
        return {recipe.group_size} & {16}
    if recipe.grid == "affine":
        return {recipe.group_size} & {16, 32}
    return _GROUPS_OF_TYPES


class _Grouping(NamedTuple):
    size: int
    groups: Tensor  # [columns], the group of each step of the sweep
    on_entry: bool  # groups are runs of steps
    adjacent: bool  # groups are runs of the layer's own columns
    spans: list[int]  # of each group, where scales are nested


class Solver:
    """Quantizes the layers that read one input. They share its rotation, its ordering and its factorization."""

    def __init__(
        self, hessian: Tensor, recipe: Recipe, drift: Tensor | None = None, name: str = "", typed: bool = False
    ) -> None:
        """If it is to solve for types, their groups are kept together, so that each can choose its scale on entry.

        That loses 5 to 10% less than the freer order does with scales that were chosen beforehand.
        """
        self.recipe, self.rule, self.engine = recipe, rule_of(recipe), engine_of(recipe)
        self.rotation = choose_rotation(recipe.rotate, hessian, recipe.damping, recipe.rotation_seed, name)
        if self.rotation is not None:
            hessian, drift = self.rotation.gram(hessian), None if drift is None else self.rotation.gram(drift)
        # A group's true loss exists only if the sweep takes its columns one after another.
        keeps_groups = self.rule is true_loss and recipe.groups == "static" and 0 < recipe.group_size < len(hessian)
        self._together = _kept_together(recipe) if typed else {recipe.group_size} if keeps_groups else set()
        vector = VECTOR if self._together == _GROUPS_OF_TYPES and len(hessian) % 256 == 0 else 1  # others lose no more
        self.factor = factorize(hessian, recipe.damping, recipe.act_order, self._together, drift, vector)
        self.steps = self.factor.order.argsort()  # each original column's step

    def _grouping(self, grid: Grid) -> _Grouping:
        width = len(self.steps)
        size = grid.group_size(width)
        static = (self.recipe.groups == "static" or bool(grid.name)) and size < width
        on_entry = not static or size in self._together
        numbering = torch.arange(width, device=self.steps.device) if on_entry else self.factor.order
        spans = []
        if isinstance(grid.scale, Nested):
            firsts = self.factor.order[::size].tolist() if on_entry else range(0, width, size)
            spans = [column // grid.span for column in firsts]
        adjacent = static or size == width or not self.recipe.act_order
        return _Grouping(size, numbering // size, on_entry, adjacent, spans)

    def with_rule(self, name: str) -> "Solver":
        """Another rule on the same factorization."""
        other = copy.copy(self)
        other.rule = _look_up("rule", name, RULES)
        return other

    def in_sweep_order(self, weight: Tensor) -> Tensor:
        """[out, in] in the layer's own basis to the engines' [columns, rows]."""
        weight = weight.to(self.factor.feedback.dtype)
        return transposed(weight if self.rotation is None else self.rotation.weights(weight), self.factor.order)

    def reach(self, weight: Tensor, beside: Tensor | None = None) -> Tensor:
        """How far a tensor scale must let groups reach, for this matrix and the largest weight `beside` it."""
        peak = peak_of(weight if self.rotation is None else self.rotation.weights(weight))
        return ROOM * (peak if beside is None else peak.maximum(beside))

    def tile_scales(self, weight: Tensor, grid: Grid) -> Tensor:
        """[out, groups], for a whole matrix on a grid whose rows share scales."""
        problem = self._problem(self.in_sweep_order(weight), grid, self._grouping(grid))
        for span in problem.spans():
            problem.choose_scales(span, problem.weights[span])
        return problem.scales.T

    def solve(
        self, weight: Tensor, grid: Grid, fisher: Sequence[Tensor] | None = None, tiles: Tensor | None = None
    ) -> QuantizedMatrix:
        """`fisher`, the diagonal blocks of the outputs' Fisher matrix, lets rows make up for each other's errors.

        For a part of a matrix, give what it shares with the rest: a grid with its tensor scale, or its `tiles`' scales.
        """
        weights, grouping = self.in_sweep_order(weight), self._grouping(grid)
        grid.check_reach(weights)
        grid = grid.reaching(self.reach(weight)) if grid.lacks_tensor_scale else grid
        tiles = self.tile_scales(weight, grid) if tiles is None and grid.rows > 1 else tiles
        solve = self._solve_rows if fisher is None else partial(self._solve_coupled, fisher=fisher)
        codes, *by_group = solve(weights, grid, grouping, tiles)
        index = None if grouping.adjacent else grouping.groups[self.steps].int()
        if grouping.adjacent:
            by_group = [each[grouping.groups[self.steps[:: grouping.size]]] for each in by_group]
        forms = filter(None, (grid.scale, grid.offset))
        scales, *offsets = (form.stored(each.T).contiguous() for form, each in zip(forms, by_group, strict=True))
        return QuantizedMatrix(
            transposed(codes.index_select(0, self.steps)), scales, grid, index, self.rotation, *offsets
        )

    def _nested_grids(self, weights: Tensor, grid: Grid, grouping: _Grouping) -> list[Grid]:
        if not isinstance(grid.scale, Nested):
            return []
        spans = nested_grids(weights[self.steps], grid)
        return [spans[span] for span in grouping.spans]

    def _problem(self, weights: Tensor, grid: Grid, grouping: _Grouping) -> Problem:
        size, groups, on_entry, *_ = grouping
        scales = weights.new_ones(-(-len(weights) // size), weights.shape[1])
        offsets = None if grid.offset is None else torch.zeros_like(scales)
        shared = weights, self.factor, grid, self.rule, self.recipe, size, groups, on_entry, scales
        return Problem(*shared, offsets, self._nested_grids(weights, grid, grouping))

    def _solve_rows(self, weights: Tensor, grid: Grid, grouping: _Grouping, tiles: Tensor | None) -> list[Tensor]:
        """Codes, scales and, if the grid has them, offsets."""
        problem = self._problem(weights, grid, grouping)
        if tiles is not None:
            problem = replace(problem, scales=tiles.T.contiguous(), is_given=True)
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
        whole: list[Tensor] = []

        def solve(rows: Tensor, targets: Tensor) -> Tensor:
            given = None if tiles is None else tiles[rows]
            codes, scales, *offsets = parts = self._solve_rows(targets.contiguous(), grid, grouping, given)
            whole[:] = whole or [part.new_empty(len(part), weights.shape[1]) for part in parts]
            for each, part in zip(whole, parts, strict=True):
                each[:, rows] = part
            values = grid.values(codes, scales[grouping.groups])
            return values.add_(offsets[0][grouping.groups]) if offsets else values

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
    if recipe.is_budget:
        raise TightgridError(f"A budget of {recipe.bits} bits is spread over a model; one matrix takes a whole number.")
    weight = weight.to(torch.promote_types(weight.dtype, torch.float32))
    hessian = torch.as_tensor(torch.eye(width) if hessian is None else hessian).to(weight)
    drift = None if drift is None else torch.as_tensor(drift).to(weight)
    for name, matrix in (("Hessian", hessian), ("drift", drift)):
        if matrix is not None and matrix.shape != (width, width):
            raise TightgridError(f"The {name} must be [{width}, {width}] like the inputs, not {list(matrix.shape)}.")
    return Solver(hessian, recipe, drift, typed=bool(grid.name)).solve(weight, grid)
