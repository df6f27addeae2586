import random

import pytest
import tiny
import torch

from tightgrid import TightgridError, quantize_matrix
from tightgrid.recipe import ENGINES, RULES, resolve
from tightgrid.solver.matrix import Solver


def row_losses(weight, hessian, quantized):
    error = weight - quantized.dequantize(torch.float64)
    return (error @ (hessian + 0.01 * hessian.diagonal().mean() * torch.eye(len(hessian))) * error).sum(1)


@pytest.fixture
def problem():
    weight, inputs = tiny.layer_problem(64, 96, 300)
    return weight, inputs.T @ inputs


@pytest.mark.parametrize("bits", range(2, 9))
@pytest.mark.parametrize("grid", ["narrow", "full"])
def test_codes_fill_the_grid_and_the_inputs_are_left_alone(problem, bits, grid):
    weight, hessian = (matrix.float() for matrix in problem)
    copies = weight.clone(), hessian.clone()
    result = quantize_matrix(weight, hessian, bits=bits, grid=grid, group_size=40, rule="minmax")
    top = 2 ** (bits - 1) - 1
    assert (result.codes.min(), result.codes.max()) == (-top - (grid == "full"), top)
    assert (result.codes.dtype, result.scales.dtype, result.scales.shape) == (torch.int8, torch.float16, (64, 3))
    assert torch.equal(result.dequantize(), result.codes * result.scales.float().repeat_interleave(40, 1)[:, :96])
    assert torch.equal(weight, copies[0])
    assert torch.equal(hessian, copies[1])


def test_the_extra_code_serves_the_side_with_the_larger_weights():
    weight = torch.tensor([[4.0, 1, -2, -3], [-4.0, 3, 1, 0]])
    result = quantize_matrix(weight, bits=3, grid="full", rule="wmse", group_size=-1)
    assert result.scales.tolist() == [[-1], [1]]
    assert torch.equal(result.dequantize(), weight)


@pytest.mark.parametrize("grid", ["narrow", "full"])
def test_true_loss_is_no_worse_than_proxy_static_in_any_row(problem, grid):
    options = {"bits": 3, "preset": "paper", "grid": grid}
    proxy, true = (
        row_losses(*problem, quantize_matrix(*problem, rule=r, **options)) for r in ("proxy-static", "true-loss")
    )
    assert (true <= proxy * (1 + 1e-9)).all()
    assert true.sum() < 0.98 * proxy.sum()


@pytest.mark.parametrize("group_size", [-1, 32, 40])
def test_refinement_never_raises_a_rows_loss(problem, group_size):
    options = {"bits": 3, "preset": "paper", "group_size": group_size, "groups": "static"}
    losses = [row_losses(*problem, quantize_matrix(*problem, refine=rounds, **options)) for rounds in range(3)]
    assert (losses[1] <= losses[0] * (1 + 1e-9)).all()
    assert (losses[2] <= losses[1] * (1 + 1e-9)).all()
    assert losses[2].sum() < 0.98 * losses[0].sum()


def test_rows_make_up_for_each_other_when_the_loss_couples_them(problem):
    weight, hessian = problem
    gradients = torch.randn(8, 64, dtype=torch.float64)
    fisher, solver = gradients.T @ gradients + 0.1 * torch.eye(64), Solver(hessian, resolve("paper"))
    errors = [
        weight - solver.solve(weight, solver.recipe.grid_at(6), blocks).dequantize()
        for blocks in (None, [fisher], [torch.eye(64)])
    ]
    apart, coupled, _ = ((fisher @ error @ hessian * error).sum() for error in errors)
    assert coupled < 0.6 * apart
    assert torch.equal(errors[0], errors[2])


def hard_matrix(kind, rows, columns):
    weight, inputs = torch.randn(rows, columns), torch.randn(2 * columns, columns)
    if kind == "zero rows":
        weight[::2] = 0
    elif kind == "outliers":
        weight[0, 0], inputs[0, -1] = 3e3, 1e6
    elif kind == "rank one":
        weight, inputs = weight[:, :1] * weight[:1], inputs[:1]
    elif kind == "no inputs":
        inputs.zero_()
    elif kind == "below fp16":
        weight *= 1e-12
    return weight, inputs.T @ inputs


@pytest.mark.parametrize("kind", ["zero rows", "outliers", "rank one", "no inputs", "below fp16"])
def test_hard_matrices_give_finite_results(kind):
    draw = random.Random(kind)
    for seed in range(40):
        torch.manual_seed(seed)
        options = {
            "preset": draw.choice(["paper", "fast", "best"]),
            "bits": draw.randint(2, 8),
            "rule": draw.choice(list(RULES)),
            "engine": draw.choice(list(ENGINES)),
            "rotate": draw.choice(["none", "none", "hadamard", "diagonal", "whiten"]),
            "group_size": draw.choice([-1, 1, 5, 32]),
        }
        weight, hessian = hard_matrix(kind, draw.choice([1, 3, 70]), draw.choice([1, 2, 33]))
        result = quantize_matrix(weight, hessian, **options).dequantize()
        assert result.isfinite().all(), options
        assert not result[~weight.any(1)].any(), options


@pytest.mark.parametrize(
    ("weight", "hessian", "options", "message"),
    [
        (torch.full((2, 4), 1e9), None, {}, "beyond fp16's range"),
        (torch.full((2, 4), torch.nan), None, {}, "NaN or infinity"),
        (torch.ones(2, 4), torch.full((4, 4), torch.inf), {}, "NaN or infinity"),
        (torch.ones(2, 4), -torch.eye(4), {}, "positive semi-definite"),
        (torch.ones(2, 4), torch.eye(2), {}, r"must be \[4, 4\]"),
        (torch.ones(4), None, {}, "must be a matrix"),
        (torch.ones(2, 4), None, {"bits": 3.5}, "whole number"),
        (torch.ones(2, 4), None, {"rule": "wmes"}, "Did you mean wmse"),
        (torch.ones(2, 4), None, {"bist": 3}, "Unknown option"),
    ],
)
def test_bad_input_is_named(weight, hessian, options, message):
    with pytest.raises(TightgridError, match=message):
        quantize_matrix(weight, hessian, **options)
