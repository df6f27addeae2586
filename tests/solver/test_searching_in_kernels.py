"""The kernels that search for scales by themselves choose what the rule Proxy-static chooses."""

import pytest
import tiny
from torch.testing import assert_close

from tightgrid import quantize_matrix


@pytest.fixture
def problem():
    weight, inputs = tiny.layer_problem(9, 256, 400)
    weight[0] = 0
    return weight, inputs.T @ inputs


def by_the_rule(problem, options, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("tightgrid.solver.matrix.can_round_groups", lambda grid: False)
        return quantize_matrix(*problem, **options).dequantize()


@pytest.mark.parametrize("name", ["Q2_K", "Q3_K", "Q4_K", "Q6_K", "IQ4_XS"])
def test_on_a_cpu(problem, name, monkeypatch):
    expected = by_the_rule(problem, {"type": name}, monkeypatch)
    monkeypatch.setattr("tightgrid.solver.gptq.rounding_losses", None)
    monkeypatch.setattr("tightgrid.solver.offsets.shifted_losses", None)
    assert_close(quantize_matrix(*problem, type=name).dequantize(), expected)


@pytest.mark.parametrize(
    "options",
    [
        *({"type": name} for name in ("Q3_K", "Q4_K", "IQ4_NL", "Q5_1", "Q8_0", "NVFP4", "IQ2_XS")),
        {"bits": 3, "group_size": 32, "groups": "ordered"},
    ],
    ids=str,
)
def test_in_the_reference_of_a_gpus_sweep(problem, options, monkeypatch):
    expected = by_the_rule(problem, options, monkeypatch)
    monkeypatch.setattr("tightgrid.solver.gptq.runs_triton", lambda weights: True)
    monkeypatch.setattr("tightgrid.solver.gptq.sweep_groups", None)
    assert_close(quantize_matrix(*problem, **options).dequantize(), expected)


@pytest.mark.parametrize("options", [{"group_size": 48}, {"group_size": 64, "grid": "affine"}, {"type": "FP8_BLOCK"}])
def test_groups_that_are_searched_at_once_get_the_same_scales(problem, options, monkeypatch):
    expected = quantize_matrix(*problem, **options).dequantize()
    monkeypatch.setattr("tightgrid.solver.matrix.Solver._groups_at_once", lambda *_: 3)
    assert_close(quantize_matrix(*problem, **options).dequantize(), expected)
