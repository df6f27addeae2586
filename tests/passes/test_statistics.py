import pytest
import tiny
import torch

from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes.statistics import Statistics
from tightgrid.recipe import resolve
from tightgrid.runtime.memory import plan_memory
from tightgrid.runtime.streams import Streams


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_the_pull_is_the_same_from_the_float_outputs_as_from_the_drift_of_the_inputs(tmp_path, family):
    torch.manual_seed(0)
    model, recipe = FloatModel(Source(tiny.save(tmp_path, family)), torch.device("cpu")), resolve(drift=0.5)
    for name, parameter in model.module.named_parameters():
        if name.endswith("bias"):
            parameter.data = torch.randn(parameter.shape)
    windows, pulls = list(torch.randint(256, (4, 24))), {False: [], True: []}
    for with_outputs, found in pulls.items():
        with Streams(model, windows, plan_memory(model, recipe, 96, True, 10**10), paired=True) as streams:
            for block in model.blocks:
                with streams.through(block):
                    for stage in block.stages:
                        statistics = Statistics(stage[0], model.device, recipe, torch.cat([m.weight for m in stage]))
                        for sample in streams.samples(stage, with_outputs):
                            assert (sample.float_outputs is not None) == (with_outputs and stage[0].writes_residual)
                            statistics.add(sample)
                        statistics.finish(streams)
                        found.append(statistics.pull)
                        for layer in stage:
                            streams.substitute(layer, (layer.weight * 50).round() / 50)
    assert any(layer.writes_residual for layer in model.layers)
    for direct, shortened in zip(pulls[False][1:], pulls[True][1:], strict=True):
        assert (direct - shortened).norm() < 1e-3 * direct.norm()
