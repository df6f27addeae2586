from types import SimpleNamespace

import pytest
import tiny
import torch

import tightgrid
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes.statistics import Statistics
from tightgrid.recipe import resolve
from tightgrid.runtime.memory import plan_memory
from tightgrid.runtime.sharing import ALONE
from tightgrid.runtime.streams import Sample, Streams


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_the_pull_is_the_same_from_the_float_outputs_as_from_the_drift_of_the_inputs(tmp_path, family):
    torch.manual_seed(0)
    model, recipe = FloatModel(Source(tiny.save(tmp_path, family)), torch.device("cpu")), resolve(drift=0.5)
    for name, parameter in model.module.named_parameters():
        if name.endswith("bias"):
            parameter.data = torch.randn(parameter.shape)
    windows, pulls = list(torch.randint(256, (4, 24))), {False: [], True: []}
    for with_outputs, found in pulls.items():
        with Streams(
            model, windows, memory=plan_memory(model, recipe, 96, True, 10**10), with_float_twin=True
        ) as streams:
            for block in model.blocks:
                with streams.through(block):
                    for stage in block.stages:
                        statistics = Statistics(stage[0], model.device, recipe, torch.cat([m.weight for m in stage]))
                        for sample in streams.samples(stage, with_outputs):
                            assert (sample.float_outputs is not None) == (with_outputs and stage[0].writes_residual)
                            statistics.add(sample)
                        statistics.finish(streams)
                        found.append(statistics.cross_covariance)
                        for layer in stage:
                            streams.weights.substitute(layer, (layer.weight * 50).round() / 50)
    assert any(layer.writes_residual for layer in model.layers)
    for direct, shortened in zip(pulls[False][1:], pulls[True][1:], strict=True):
        assert (direct - shortened).norm() < 1e-3 * direct.norm()


def gathered(x, window, **options):
    """Of windows [count, 64, columns]."""
    layer = SimpleNamespace(name="layer", columns=x.shape[2], rows=8, writes_residual=False)
    statistics = Statistics(layer, x.device, resolve("fast", **options))
    statistics.add(Sample(x.flatten(0, 1), None, None, window=window))
    statistics.finish(SimpleNamespace(sharing=ALONE, window_count=len(x)))
    return statistics


def windows_with_a_faint_first_token():
    torch.manual_seed(0)
    x = torch.randn(16, 64, 128)
    x[:, 0] = 0.1 * torch.randn(128)
    return x


def test_the_first_token_keeps_its_output_at_little_cost_to_the_others():
    x, weight = windows_with_a_faint_first_token(), torch.randn(256, 128)
    kept, plain = (
        tightgrid.quantize_matrix(weight, gathered(x, window).hessian, bits=4).dequantize() - weight
        for window in (64, 0)
    )
    assert (kept @ x[0, 0]).square().sum() < 0.2 * (plain @ x[0, 0]).square().sum()
    assert kept.square().sum() < 1.1 * plain.square().sum()


@pytest.mark.parametrize("times", [1, 4])
def test_damage_is_judged_by_the_inputs_own_energy_whatever_was_added_for_the_sweep(times):
    x = windows_with_a_faint_first_token()
    statistics, energy = gathered(x, 64), 2 * x.square().sum() / len(x)
    assert statistics.hessian.trace() > 2 * energy
    assert statistics.as_with_more_text(times).trace().isclose(energy, rtol=1e-4)
    assert torch.allclose(statistics.as_with_more_text(times), gathered(x, 0).as_with_more_text(times), atol=1e-2)
