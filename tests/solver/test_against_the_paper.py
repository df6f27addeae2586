import paper
import pytest
import tiny
import torch

from tightgrid import quantize_matrix
from tightgrid.solver.quadratic import Quadratic

RULES = ["minmax", "shrink", "wmse", "proxy-static", "rtnh", "rtnh-cross", "analytic"]


def paired_problem(columns):
    weight, inputs = tiny.layer_problem(5, columns, 400)
    return weight, inputs.T @ inputs, 0.1 * (torch.randn_like(inputs) + inputs.roll(1, 1)).T @ inputs


def assert_agrees(found, expected):
    torch.testing.assert_close(found.dequantize(torch.float64), torch.from_numpy(expected), rtol=1e-9, atol=0)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(("bits", "group_size", "groups"), [(2, -1, "ordered"), (3, 16, "ordered"), (4, 16, "static")])
def test_every_rule(rule, bits, group_size, groups):
    weight, hessian, drift = paired_problem(40)
    hessian[7], hessian[:, 7], drift[:, 7] = 0, 0, 0
    found = quantize_matrix(
        weight, hessian, drift=drift, bits=bits, preset="paper", rule=rule, group_size=group_size, groups=groups
    )
    assert_agrees(found, paper.quantize(weight, hessian, bits, rule, group_size, groups == "static", drift=drift))


@pytest.mark.parametrize("rule", ["rtnh", "rtnh-cross"])
@pytest.mark.parametrize(("bits", "columns"), [(2, 150), (4, 600)])
def test_a_wide_output_search_drops_only_candidates_that_cannot_win(rule, bits, columns):
    weight, hessian, drift = paired_problem(columns)
    hessian[7], hessian[:, 7], drift[:, 7] = 0, 0, 0
    found = quantize_matrix(weight, hessian, drift=drift, bits=bits, preset="paper", rule=rule)
    assert_agrees(found, paper.quantize(weight, hessian, bits, rule, -1, drift=drift))


@pytest.mark.parametrize("lowest", [0, -1])
def test_the_least_error_is_found_under_a_hessian_that_does_not_factor(lowest):
    torch.manual_seed(0)
    diagonal, errors, linear = torch.linspace(lowest, -2 * lowest, 200), torch.randn(6, 9, 200), torch.randn(6, 200)
    expected = (errors * (errors * diagonal + linear[:, None])).sum(2).argmin(1)
    assert torch.equal(Quadratic(diagonal.diag()).least(errors, linear), expected)


@pytest.mark.parametrize("engine", ["rtn", "gptq", "gptaq", "rescomp", "qronos"])
@pytest.mark.parametrize(("bits", "group_size"), [(2, -1), (3, -1), (3, 32), (8, 256)])
def test_every_engine_across_lazy_blocks(engine, bits, group_size):
    weight, hessian, drift = paired_problem(300)
    found = quantize_matrix(
        weight, hessian, drift=drift, bits=bits, preset="paper", rule="wmse", engine=engine, group_size=group_size
    )
    assert_agrees(found, paper.quantize(weight, hessian, bits, "wmse", group_size, engine=engine, drift=drift))
