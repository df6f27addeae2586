import pytest
import tiny
import torch
from torch.testing import assert_close

from tightgrid import quantize_matrix
from tightgrid.grids import grid_named
from tightgrid.solver.gptq import factorize, sweep
from tightgrid.solver.hessian import Gram


@pytest.fixture
def problem():
    weight, inputs = tiny.layer_problem(70, 150, 400)
    return weight, inputs.T @ inputs


def swept(weight, factor, scale=0.6, bits=3, **options):
    scales = torch.full((1, len(weight)), scale, dtype=torch.float64)
    return sweep(
        weight.T[factor.order], factor.feedback, factor.column_cost, scales, grid_named("narrow", bits), **options
    )


def test_the_gram_matrix_is_the_sum_over_batches():
    x, gram = torch.randn(90, 300), Gram(300, torch.device("cpu"))
    for batch in x.split(40):
        gram.add(batch)
    assert_close(gram.matrix(), x.T @ x, atol=1e-4, rtol=1e-5)


def test_the_factor(problem):
    factor = factorize(problem[1], 0.01)
    damped, inverse, identity = factor.damped, factor.inverse_factor, torch.eye(150, dtype=torch.float64)
    ridge = 0.01 * problem[1].diagonal().mean()
    assert_close(damped, problem[1][factor.order][:, factor.order] + ridge * identity)
    assert_close(inverse.T @ inverse @ damped, identity)
    assert_close(inverse @ (factor.feedback.T * factor.column_cost.sqrt()), identity)
    assert_close(inverse[9, 9] ** 2, damped[9:, 9:].inverse()[0, 0])
    assert_close(factor.solve(damped), identity)
    assert (factor.column_cost >= ridge).all()
    assert (factor.column_cost <= damped.diagonal() * (1 + 1e-12)).all()
    assert (damped.diagonal().diff() <= 0).all()


def test_step_losses_add_up_to_each_rows_loss(problem):
    factor = factorize(problem[1], 0.01)
    result = swept(problem[0], factor, losses=(losses := torch.zeros(70, dtype=torch.float64)))
    assert_close(result.errors, problem[0].T[factor.order] - 0.6 * result.codes.double())
    assert_close(losses, (result.errors * (factor.damped @ result.errors)).sum(0))


def test_codes_depend_on_neither_the_block_nor_the_hessians_size(problem):
    weight, hessian = problem
    codes = swept(weight, factorize(hessian, 0.01)).codes
    assert torch.equal(swept(weight, factorize(hessian, 0.01), block=7).codes, codes)
    assert torch.equal(swept(weight, factorize(1e4 * hessian, 0.01)).codes, codes)


def test_without_clipping_the_loss_is_bounded(problem):
    factor = factorize(problem[1], 0.01)
    swept(problem[0], factor, 0.25, bits=8, losses=(losses := torch.zeros(70, dtype=torch.float64)))
    assert 0 < losses.min() <= losses.max() <= 0.25**2 * factor.column_cost.sum() / 4


def test_weights_on_the_grid_come_back_unchanged(problem):
    codes, factor = torch.randint(-3, 4, (70, 150)), factorize(problem[1], 0.01)
    assert torch.equal(swept(0.6 * codes.double(), factor).codes, codes.T[factor.order].to(torch.int8))


def test_with_a_diagonal_hessian_gptq_is_rounding(problem):
    weight, hessian = problem[0], problem[1].diagonal().diag()
    gptq, rtn = (quantize_matrix(weight, hessian, bits=3, preset="paper", engine=engine) for engine in ("gptq", "rtn"))
    assert torch.equal(gptq.codes, rtn.codes)


def test_dead_columns_come_out_zero(problem):
    weight, hessian = problem
    hessian[3], hessian[:, 3] = 0, 0
    assert not quantize_matrix(weight, hessian, preset="paper").codes[:, 3].any()


def test_damping_rises_until_a_hessian_factors():
    x = torch.randn(3, 50)
    factor = factorize(x.T @ x - 0.2 * torch.eye(50), 0.0)
    assert 0.01 < factor.damping <= 1
    assert factor.feedback.isfinite().all()
