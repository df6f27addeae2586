"""Rows that are solved apart, in ranks and in waves, agree on the scales that they share."""

from types import SimpleNamespace

import pytest
import tiny
import torch
from greenlet import getcurrent, greenlet
from torch import nn

from tightgrid.grids import FLOAT_TYPES
from tightgrid.model.packed import Scheme
from tightgrid.model.structure import Layer
from tightgrid.passes.sensitivity import Sensitivity
from tightgrid.passes.sweep import sweep_stage
from tightgrid.recipe import resolve
from tightgrid.runtime.ranks import Ranks


def layers(*names):
    """The later, the larger their weights."""
    torch.manual_seed(0)
    made = [Layer(name, nn.Linear(32, 72, bias=False).requires_grad_(False)) for name in names]
    for index, layer in enumerate(made):
        layer.weight.mul_(9**index)
    return made


def swept(stage, name, sharing, sensitivity):
    """Each layer's tensors. They must hold the weights that later layers were calibrated on."""
    used, recipe = {}, resolve("fast", type=name, fisher=True)
    known = SimpleNamespace(hessian=torch.eye(32), cross_covariance=None, drift=None, tokens=1, input_scale=None)
    streams = SimpleNamespace(sharing=sharing, weights=SimpleNamespace(substitute=used.__setitem__))
    solved = sweep_stage(stage, known, streams, recipe, {layer.name: FLOAT_TYPES[name] for layer in stage}, sensitivity)
    for layer, unpack in used.items():
        weight = unpack()
        scheme = Scheme(**solved.facts[layer.name]["scheme"])
        parts = {part: solved.tensors[f"{layer.name}.{part}"] for part in scheme.layout()}
        assert torch.equal(scheme.matrix(parts).dequantize(), weight)
        assert tiny.distance(weight, layer.weight) < 0.15
    return solved.tensors


@pytest.mark.parametrize("name", ["NVFP4", "FP8_BLOCK"])
def test_two_ranks_whose_weights_differ_by_a_rounding(name):
    class InTurns(Ranks):
        def gather(self, value):
            return getcurrent().parent.switch(value)

    stages = [layers("q", "k", "v") for _ in range(2)]
    for stage, tipped in zip(stages, (0.999, 1.001), strict=True):
        stage[2].weight[0, 0] = 448 * 6 / 3 / 32 * tipped  # where the tensor scale doubles
    sensitivity = Sensitivity(torch.ones(216), None, [torch.eye(216) + 0.02])

    def work(rank):
        return swept(stages[rank], name, InTurns(rank, 2), sensitivity)

    ranks = [greenlet(work), greenlet(work)]
    said = [each.switch(rank) for rank, each in enumerate(ranks)]
    while not ranks[0].dead:
        said = [each.switch(said) for each in ranks]
    first, second = said
    assert all(torch.equal(first[part], second[part]) for part in first)
    if name == "NVFP4":
        assert first["q.tensor_scale"] == first["k.tensor_scale"] == first["v.tensor_scale"] == 1 / 16
