"""The affine grid, with each way of storing its offsets."""

import pytest
import tiny
import torch
from torch.testing import assert_close

import tightgrid
from tightgrid.grids import AFFINE, grid_named
from tightgrid.kernels import tuning
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.recipe import ENGINES, RULES, resolve
from tightgrid.solver.matrix import Solver


@pytest.fixture(scope="module")
def problem():
    """Each row has a mean of its own, and some have one sign."""
    weight, inputs = (each.float() for each in tiny.layer_problem(rows=24, columns=80, tokens=300))
    return weight + torch.linspace(-3, 3, 24)[:, None], inputs.T @ inputs


def loss(problem, grid, **options):
    """Of the stored tensors, which must hold what the sweep chose."""
    weight, hessian = problem
    recipe = resolve(grid="affine" if grid.name else "full", group_size=grid.group, **options)
    matrix = Solver(hessian, recipe, typed=bool(grid.name)).solve(weight, grid)
    scheme, tensors = Scheme.of(matrix), packed_tensors(matrix)
    assert {name: (tuple(part.shape), part.dtype) for name, part in tensors.items()} == scheme.layout()
    assert torch.equal(scheme.matrix(tensors).dequantize(), matrix.dequantize())
    error = matrix.dequantize() - weight
    return float(((error @ hessian) * error).sum())


@pytest.mark.parametrize("kind", AFFINE)
@pytest.mark.parametrize(("bits", "group"), [(2, 64), (3, -1), (4, 32), (8, 64)])
def test_it_beats_the_symmetric_grid_and_min_max(problem, kind, bits, group):
    grid = AFFINE[kind](bits, group)
    ours = loss(problem, grid)
    assert ours < 0.75 * loss(problem, grid_named("full", bits, group))
    assert ours < loss(problem, grid, rule="minmax")


def test_real_offsets_beat_zero_points(problem):
    assert loss(problem, AFFINE["OFFSET_F16"](4, 64)) < 0.95 * loss(problem, AFFINE["ZERO_POINT"](4, 64))


def test_every_rule_and_engine_keeps_to_zero_points(problem):
    grid = AFFINE["ZERO_POINT"](4, 32)
    most = 1.2 * loss(problem, grid, engine="rtn", rule="minmax")
    for options in [{"rule": r} for r in RULES if r != "analytic"] + [{"engine": e, "refine": 1} for e in ENGINES]:
        assert loss(problem, grid, candidates=12, **options) < most, options


def test_constant_rows():
    weight = torch.tensor([0, 0.37, -2.5, 1e-6])[:, None].expand(4, 64)
    assert_close(tightgrid.quantize_matrix(weight, grid="affine").dequantize(), weight, rtol=2e-3, atol=1e-6)


def test_the_tuning_kernel_counts_levels_from_zero():
    torch.manual_seed(0)
    start, scales = torch.randint(-4, 4, (6, 2, 21), dtype=torch.int8), torch.rand(6, 2)
    gradient, results = torch.randn(6, 2, 21), []
    for step in (tuning.step_codes, tuning.step_codes_reference):
        codes, state = start.clone(), torch.stack([start, 0 * start, 0 * start]).float()
        results.append((step(gradient, scales, state, codes, AFFINE["OFFSET_F16"](3, 21), 0.8), state, codes))
    assert_close(*results)
