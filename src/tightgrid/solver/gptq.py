"""Algorithm 2 of the paper, "GPTQ with Proxy-static scale selection". docs/paper.md cites the paper.

The functions stand in the order of the algorithm's lines:

    lines 3-8     `factorize`, `to_sweep_order`   order the columns, then damp and factor the Hessian
    lines 9-10    `log_steps`                     lay out the search
    lines 11-33   `sweep_groups`                  for each group of columns:
      13-26       `stored_scales`, `proxy_static`     choose each row's scale
      27-32       `sweep`                             round the columns, and feed their errors forward
    line 34       `to_layer_order`                undo the ordering

Lines 1 and 2 are the `Grid`. `Solver`, in matrix.py, calls `factorize` once for all the layers that read one input,
and the rest for each layer. Shapes that start with "..." may have a leading batch axis, for matrices of one shape
that each have their own Hessian, such as a block's experts.

The sweep is GPTQ in its LDLQ form (Chee et al. 2023), which gives the same codes with no matrix inverse. The paper
factors the damped Hessian A as A⁻¹ = UᵀU, and we factor it as A = VVᵀ, so V = U⁻¹ and 1/U[j, j]² = V[j, j]².
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.grids import Grid
from tightgrid.grids.codebooks import Codebook
from tightgrid.grids.grid import peak_of
from tightgrid.grids.levels import Floats, constant
from tightgrid.grids.scales import Byte
from tightgrid.kernels.batches import add_product, as_batch, diagonal_of, take_rows
from tightgrid.kernels.dispatch import runs_triton
from tightgrid.kernels.groups import Groups, round_groups
from tightgrid.kernels.layout import transposed
from tightgrid.kernels.search import rounding_losses
from tightgrid.kernels.sweep import round_columns
from tightgrid.solver.engines import Engine, Problem
from tightgrid.solver.hessian import Factor, reverse_in_place, submatrix, sweep_order

BLOCK = 128  # columns in one of GPTQ's lazy blocks
_BLOCKS_PER_PRODUCT = 4  # so many blocks get all earlier errors in one product, since BLAS is faster on large ones
_CODEBOOK_WINDOW, _CODEBOOK_CANDIDATES = (-0.3, 0.3), 7


def factorize(
    hessian: Tensor,
    damping: float,
    act_order: bool = True,
    keep_together: Iterable[int] = (),
    drift: Tensor | None = None,
    vector: int = 1,
    names: Sequence[str] = (),
) -> Factor:
    """Algorithm 2, lines 3-8: order, damp and factor `hessian` [..., columns, columns].

    Beyond the paper, a member's damping rises tenfold until it factors. An error starts with its name in `names`.
    """
    prefixes = [f"{name}: " for name in names] or [""] * len(as_batch(hessian))
    for prefix, peak in zip(prefixes, peak_of(as_batch(hessian), 1, 2).tolist(), strict=True):
        if not peak < math.inf:
            raise TightgridError(f"{prefix}The inputs' Hessian holds NaN or infinity.")
    dead = diagonal_of(hessian) == 0  # line 3
    diagonal = diagonal_of(hessian).masked_fill(dead, 1)  # line 4
    order = torch.arange(dead.shape[-1], device=dead.device).expand_as(dead)
    if act_order:
        order = sweep_order(diagonal, keep_together, vector)  # line 5
    result, dampings = hessian.new_empty(hessian.shape), [damping] * len(prefixes)
    for index, is_factored in enumerate(_cholesky(hessian, diagonal, order, damping, result)):
        while not is_factored:
            if dampings[index] > 1e4:
                raise TightgridError(
                    f"{prefixes[index]}The Hessian is far from positive semi-definite; it should be XᵀX."
                )
            dampings[index], own = max(10 * dampings[index], 1e-6), index if hessian.ndim == 3 else ...
            [is_factored] = _cholesky(hessian[own], diagonal[own], order[own], dampings[index], result[own])
    pivots = diagonal_of(result).flip(-1)  # V[j, j]
    feedback = reverse_in_place(result).div_(pivots[..., None])
    return Factor(order, dead.gather(-1, order), feedback, pivots**2, dampings, hessian, drift)


def _cholesky(hessian: Tensor, diagonal: Tensor, order: Tensor, damping: float, result: Tensor) -> list[bool]:
    """Algorithm 2, lines 6-8. Fills `result` with Vᵀ in reverse order, and says for each member whether it factored."""
    backwards = order.flip(-1)  # reversing the matrix, and then its Cholesky factor, gives V
    submatrix(hessian, backwards, result)  # line 6
    diagonal_of(result).copy_(diagonal.gather(-1, backwards) + damping * diagonal.mean(-1, keepdim=True))  # line 7
    # Line 8, in place. The transpose of the symmetric matrix has the layout that LAPACK wants.
    status = torch.empty(hessian.shape[:-2], dtype=torch.int32, device=hessian.device)
    torch.linalg.cholesky_ex(result.mT, out=(result.mT, status))
    return ((status == 0) & diagonal_of(result).isfinite().all(-1)).view(-1).tolist()


def to_sweep_order(weight: Tensor, factor: Factor) -> Tensor:
    """Algorithm 2, line 6. The weight also becomes [..., columns, rows], so that a column is contiguous."""
    return transposed(weight, factor.order)


@cache
def log_steps(low: float, high: float, count: int, crowding: float) -> tuple[float, ...]:
    """Algorithm 2, lines 9-10: the steps η, nearest to zero first, so that a tie goes to the smallest |η|."""
    if crowding == 1:
        steps = torch.linspace(low, high, count, dtype=torch.float64)
    else:
        first, last = (math.copysign(abs(end) ** (1 / crowding), end) for end in (low, high))
        even = torch.linspace(first, last, count, dtype=torch.float64)
        steps = even.abs().pow(crowding).copysign(even)
    steps = steps[steps.abs().argsort(stable=True)]
    return 0.0, *steps[1:].tolist()


def search_factors(low: float, high: float, count: int, crowding: float, like: Tensor) -> Tensor:
    """exp(η) for each step. The tensor is cached on the device, since a copy to a GPU waits for all its work."""
    return constant(tuple(map(math.exp, log_steps(low, high, count, crowding))), like.dtype, like.device)


def sweep_groups(problem: Problem, weights: Tensor, first: Tensor | None = None) -> Tensor:
    """Algorithm 2, lines 11-33: the codes of `weights` [..., columns, rows]. The scales go into `problem.scales`.

    A span is one group, as in the paper, unless all scales are chosen before the sweep. `first` is as in `sweep`.
    """
    feedback, column_cost = problem.factor.feedback, problem.factor.column_cost
    codes, spans = torch.empty_like(weights, dtype=torch.int8), list(problem.spans())
    errors = torch.empty_like(weights[..., : spans[-1].start, :])  # no later column needs those of the last span
    for span in spans:
        # Line 12: the group's weights on entry, which make up for the errors of all earlier groups.
        entry, within = weights[..., span, :], feedback[..., span, span]
        if span.start:
            carried = feedback[..., span, : span.start] @ errors[..., : span.start, :]
            entry = entry + torch.linalg.solve_triangular(within, carried, upper=False, unitriangular=True)

        problem.choose_scales(span, entry)  # lines 13-26: on the paper's grid, `stored_scales`

        groups, cost = problem.groups[..., span], column_cost[..., span]
        centred = entry if problem.offsets is None else entry - take_rows(problem.offsets, groups)
        swept = sweep(centred, within, cost, problem.scales, problem.grid, groups, first)  # lines 27-32
        codes[..., span, :], first = swept.codes, None
        if span.stop < weights.shape[-2]:
            torch.sub(weights[..., span, :], entry, out=errors[..., span, :]).add_(swept.errors)
    return codes


def _gptq(problem: Problem) -> Tensor:
    weights = problem.live(problem.weights)  # line 4: dead columns become zero
    if problem.moves is not None and not problem.is_centred and runs_triton(weights):
        return _sweep_groups_in_kernel(problem, weights, problem.moves)
    return sweep_groups(problem, weights)


def _sweep_groups_in_kernel(problem: Problem, weights: Tensor, moves: Tensor) -> Tensor:
    """`sweep_groups` with Proxy-static, in few launches."""
    factor, grid, units = problem.factor, problem.grid, tuple(problem.units)
    if isinstance(grid.scale, Byte) and grid.scale.unit is not None:
        by_row = grid.scale.unit.expand(problem.scales[..., 0, :].numel()).view_as(problem.scales[..., :1, :])
        units, grid = (by_row.expand_as(problem.scales),), replace(grid, scale=replace(grid.scale, unit=None))
    codes, scales, offsets = round_groups(
        Groups(weights, factor.feedback, factor.column_cost, moves, units, grid), BLOCK
    )
    problem.scales.copy_(scales)
    if problem.offsets is not None and offsets is not None:
        problem.offsets.copy_(offsets)
    return codes


gptq = Engine(_gptq, takes_offsets=True)


@dataclass(frozen=True)
class Group:
    """What a rule is given: the weights of one group of columns, V in line 12.

    The rules that serve a batch get its members' rows one after another, and `column_cost` as [members, columns].
    Groups whose scales are chosen at once count as members too.
    """

    weights: Tensor  # [rows, columns]
    columns: Tensor | slice  # their steps in the sweep
    factor: Factor
    search_window: tuple[float, float]  # the range of η = log(scale / min-max scale)
    candidates: int
    crowding: float = 1  # above 1, the candidates lie closer together near the min-max scale

    @property
    def column_cost(self) -> Tensor:
        """1/U[j, j]² for each column."""
        cost, columns = self.factor.column_cost, self.columns
        if isinstance(columns, slice):
            return cost[..., columns]
        own = cost.gather(-1, columns.reshape(*cost.shape[:-1], -1))
        return own if columns.ndim == 1 else own.view(-1, columns.shape[-1])

    @property
    def hessian(self) -> Tensor:
        return self.factor.hessian(self.columns)

    def sweep_losses(self, scales: Tensor, grid: Grid) -> Tensor:
        """The loss of a GPTQ sweep over this group, at each of `scales` [rows, candidates]."""
        rows, count = scales.shape
        feedback, columns = self.factor.feedback[self.columns][:, self.columns], self.weights.T.contiguous()
        at_once = max(1, min(count, 2**22 // self.weights.numel()))  # candidates are swept together, as further rows
        losses = [
            sweep_with_losses(columns.repeat(1, len(some)), feedback, self.column_cost, some.reshape(1, -1), grid)[1]
            for some in scales.T.split(at_once)
        ]
        return torch.cat(losses).view(count, rows).T


Rule = Callable[[Group, Grid], Tensor]  # returns a scale for each row. rules.py has the others


def stored_scales(rule: Rule, group: Group, grid: Grid) -> Tensor:
    """Algorithm 2, lines 13-26, for all rows at once. The paper's `rule` is `proxy_static`."""
    scales = grid.scale.nearest(rule(group, grid).to(group.weights.dtype))
    if grid.name:  # a named type may be unable to store a scale of 1
        return scales
    return torch.where(peak_of(group.weights, 1) != 0, scales, 1)  # lines 14-16


def minmax(group: Group, grid: Grid) -> Tensor:
    """Min-max, of Table 5, and line 18 of Algorithm 2: the smallest scale that clips nothing."""
    return grid.minmax_scales(group.weights)


def multiples_of_minmax(group: Group, grid: Grid, factors: Tensor) -> Tensor:
    scales = grid.scale.nearest(minmax(group, grid)[:, None] * factors)
    return torch.cat([scales, -scales], 1) if grid.full else scales


def search_moves(window: tuple[float, float], count: int, crowding: float, grid: Grid, like: Tensor) -> Tensor:
    """What leads from a group's first scale to its candidates. Each branch is for a grid beyond the paper."""
    if isinstance(grid.levels, Codebook):  # each candidate costs a search of the codebook, so only a few are tried
        return search_factors(*_CODEBOOK_WINDOW, min(count, _CODEBOOK_CANDIDATES), 1, like)
    low, high = window
    if isinstance(grid.levels, Floats):  # at twice the scale, only the smallest levels differ
        high += math.log(2)
    if isinstance(grid.scale, Byte):  # a byte can hold so few scales that each one in the window is tried
        density = 2**grid.scale.mantissa / math.log(2)
        moves = sorted({0, *range(math.ceil(low * density), math.floor(high * density) + 1)}, key=abs)
        return constant(tuple(moves[:count]), like.dtype, like.device)
    return search_factors(low, high, count, crowding, like)


def candidates(group: Group, grid: Grid) -> Tensor:
    """Algorithm 2, line 20: the scales to try, [rows, candidates]. Each branch is for a grid beyond the paper."""
    moves = search_moves(group.search_window, group.candidates, group.crowding, grid, group.weights)
    if isinstance(grid.levels, Codebook):
        return grid.scale.nearest(grid.levels.usual_scale(group.weights, 1)[:, None] * moves)
    if isinstance(grid.scale, Byte):
        return grid.scale.at(grid.scale.places(minmax(group, grid)).round_()[:, None] + moves)
    return multiples_of_minmax(group, grid, moves)


def proxy_static(group: Group, grid: Grid) -> Tensor:
    """Proxy-static, of Table 5 and Algorithm 2: the least rounding error, each column weighted as GPTQ charges it."""
    scales = candidates(group, grid)
    losses = rounding_losses(group.weights, scales, group.column_cost, grid)  # line 21: Σ (V - Q_s(V))² / U[j, j]²
    return best(scales, losses)


def best(scales: Tensor, losses: Tensor) -> Tensor:
    """Algorithm 2, lines 23-24: each row's scale of least loss. A tie goes to the first."""
    return scales.gather(1, losses.argmin(1, keepdim=True))[:, 0]


class Swept(NamedTuple):
    codes: Tensor  # int8
    errors: Tensor  # the weights minus their quantized values


def sweep(
    weights: Tensor,
    feedback: Tensor,
    column_cost: Tensor,
    scales: Tensor,
    grid: Grid,
    groups: Tensor | None = None,
    first: Tensor | None = None,
    block: int = BLOCK,
    losses: Tensor | None = None,
) -> Swept:
    """Algorithm 2, lines 27-32, in lazy blocks. For each column j of `weights` [..., columns, rows] in turn:

        z = weights[j] + Σ_{i<j} feedback[j, i]·errors[i]     lines 29-30, gathered from the earlier columns
        codes[j] = z, rounded at scales[groups[j]]            line 28
        errors[j] = weights[j] - the value of codes[j]

    For one matrix, `first` is rounded in place of the first column's z, and ‖errors‖²_A is added to `losses` [rows].
    """
    columns = weights.shape[-2]
    if groups is None:
        groups = weights.new_zeros(columns, dtype=torch.long)
    errors = weights.clone(memory_format=torch.contiguous_format)  # a column holds its weights until it is rounded
    codes = torch.empty_like(errors, dtype=torch.int8)
    for start in range(0, columns, block):
        # Matrix products bring in the errors of earlier blocks.
        here, offset = slice(start, start + block), start % (_BLOCKS_PER_PRODUCT * block)
        if offset == 0:
            some = slice(start, start + _BLOCKS_PER_PRODUCT * block)
            fed = errors[..., some, :].clone()
            if start:
                add_product(fed, feedback[..., some, :start], errors[..., :start, :])
        z, recent = fed[..., offset : offset + block, :], slice(start - offset, start)
        if offset:
            add_product(z, feedback[..., here, recent], errors[..., recent, :])
        shift = None
        if first is not None and start == 0:
            shift = first - z[0]
            z[0] = first

        # The kernel goes through this block's columns, and updates z, errors and codes in place.
        within, cost = feedback[..., here, here], column_cost[..., here]
        round_columns(z, errors[..., here, :], within, scales, groups[..., here], grid, codes[..., here, :], cost)

        if shift is not None:
            z[0] -= shift
        if losses is not None:
            losses.addmv_(z.sub_(weights[here]).add_(errors[here]).square_().T, cost)
    return Swept(codes, errors)


def sweep_with_losses(
    weights: Tensor, feedback: Tensor, column_cost: Tensor, scales: Tensor, grid: Grid
) -> tuple[Swept, Tensor]:
    """The `sweep` of one matrix at one scale a row, and each row's loss."""
    losses = weights.new_zeros(weights.shape[1])
    return sweep(weights, feedback, column_cost, scales, grid, losses=losses), losses


def to_layer_order(codes: Tensor, factor: Factor) -> Tensor:
    """Algorithm 2, line 34: the inverse of `to_sweep_order`."""
    return transposed(take_rows(codes, factor.steps))
