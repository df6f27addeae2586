import pytest
import tiny
import torch
from torch.testing import assert_close

from tightgrid import quantize_matrix
from tightgrid.grids import grid_named
from tightgrid.recipe import resolve
from tightgrid.solver.engines import Problem
from tightgrid.solver.engines.paired import paired_sweep
from tightgrid.solver.gptq import Group, factorize, gptq, minmax, stored_scales

WIDTH = 48


@pytest.fixture
def streams():
    weight, inputs = tiny.layer_problem(20, WIDTH)
    return weight, inputs + 0.2 * torch.randn_like(inputs), inputs


def problem_of(streams, bits=3, rule=minmax):
    weight, floats, ours = streams
    factor = factorize(ours.T @ ours, 0.01, drift=(floats - ours).T @ ours)
    groups, scales = torch.zeros(WIDTH, dtype=torch.long), weight.new_ones(1, len(weight))

    def apply_rule(weights, steps, grid):
        return stored_scales(rule, Group(weights.T, steps, factor, (-1, 1), 128), grid), None

    grid = grid_named("narrow", bits)
    return Problem(weight.T[factor.order], factor, grid, apply_rule, resolve("paper"), WIDTH, groups, True, scales)


def test_the_regression_matrix_and_the_shortcut(streams):
    factor = problem_of(streams).factor
    inverse, drift = factor.inverse_factor, factor.drift()
    regression = (drift @ inverse.T).triu(1) @ inverse
    assert_close(regression[5, 6:], drift[5, 6:] @ factor.damped[6:, 6:].inverse())
    residual = ((factor.hessian() + drift) @ inverse.T).triu(1) @ inverse
    assert_close(residual, regression - (inverse / inverse.diagonal()[:, None]).triu(1))


@pytest.mark.parametrize("allw", [False, True])
def test_at_rate_zero_the_paired_engines_are_gptq(streams, allw):
    assert torch.equal(paired_sweep(problem_of(streams), 0, 0, allw, block=16), gptq.solve(problem_of(streams)))


def test_in_one_block_the_modes_agree_and_across_blocks_they_differ(streams):
    def codes(allw, block):
        return paired_sweep(problem_of(streams), 0.25, 0.25, allw, block)

    assert torch.equal(codes(True, WIDTH), codes(False, WIDTH))
    assert not torch.equal(codes(True, 8), codes(False, 8))


def test_without_clipping_allw_does_not_depend_on_the_block(streams):
    def codes(block):
        return paired_sweep(problem_of(streams, 8, lambda *group: 4 * minmax(*group)), 0.25, 0.25, True, block)

    assert torch.equal(codes(8), codes(WIDTH))


def test_on_equal_streams_gptaq_and_qronos_are_gptq_and_rescomp_is_not(streams):
    weight, _, inputs = streams
    names = ("gptq", "gptaq", "qronos", "rescomp")
    codes = [quantize_matrix(weight, inputs.T @ inputs, bits=3, preset="paper", engine=name).codes for name in names]
    assert [torch.equal(codes[0], other) for other in codes[1:]] == [True, True, False]


def test_qronos_objective_is_gptqs_about_the_corrected_weights(streams):
    weight, floats, ours = streams
    factor = problem_of(streams).factor
    weight, floats, ours = (matrix[:, factor.order] for matrix in streams)
    best, ridge = weight + factor.solve(weight @ factor.drift()), (factor.damped - factor.hessian())[0, 0]
    assert_close((best - weight) @ factor.damped, weight @ factor.drift())

    def objective(quantized):
        return (weight @ floats.T - quantized @ ours.T).square().sum() + ridge * (weight - quantized).square().sum()

    error = best - weight.round()
    assert_close(objective(weight.round()) - objective(best), (error @ factor.damped * error).sum())
