"""A block's experts are found, weighted, priced and solved in batches."""

from contextlib import contextmanager
from functools import partial

import pytest
import shrunk
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid.grids import grid_named
from tightgrid.kernels.precision import FP32
from tightgrid.model.float_model import FloatModel
from tightgrid.model.mixture import float_product
from tightgrid.model.source import Source
from tightgrid.model.structure import Experts
from tightgrid.passes import damage
from tightgrid.passes.experts.inputs import expert_inputs
from tightgrid.passes.experts.sampling import draw_experts
from tightgrid.passes.experts.statistics import StackStatistics
from tightgrid.passes.experts.sweep import sweep_experts
from tightgrid.passes.sensitivity import measure_sensitivity
from tightgrid.recipe import resolve
from tightgrid.runtime.memory import plan_memory
from tightgrid.runtime.streams import Streams

CPU = torch.device("cpu")
ROUTER = "model.layers.1.mlp.gate.weight"


@pytest.fixture(scope="module")
def mixtral(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("mixtral"), "mixtral", torch.bfloat16, num_local_experts=8)


def windows(count, length=64, seed=0):
    return list(torch.randint(tiny.VOCABULARY, (count, length), generator=torch.Generator().manual_seed(seed)))


@contextmanager
def in_first_block(model, text, recipe, **options):
    memory = plan_memory(model, recipe, sum(map(len, text)), True, 10**10)
    streams = Streams(model, text, memory=memory, with_float_twin=True, **options)
    with streams, streams.through(model.blocks[0]):
        yield streams


def coarsen_attention(streams):
    """Leave a drift, a part of which is a linear function of the stream."""
    for stage in streams.block.stages:
        for layer in stage:
            streams.weights.substitute(layer, 0.8 * (layer.weight * 20).round() / 20)


@pytest.mark.parametrize(
    ("family", "order", "gain"),
    [
        ("granitemoe", "qkv o experts", 0.25),
        ("glm4_moe", "experts gate_up down", 1),
        ("qwen2_moe", "gate_up down experts", 1),
        ("gpt_oss", "qkv o experts", 1),
    ],
)
def test_a_mixture_is_found_with_its_place_in_the_block(tmp_path, family, order, gain):
    shrunk.build(family, tmp_path, 4)
    tiny.edit_json(tmp_path / "config.json", lambda config: config.update(residual_multiplier=gain))
    block = FloatModel(Source(tmp_path), CPU).blocks[-1]

    def name(part):
        if isinstance(part, Experts):
            return "experts"
        kinds = [layer.name.split(".")[-1].removesuffix("_proj") for layer in part]
        return ("_" if "up" in kinds else "").join(kinds)

    assert " ".join(map(name, block.parts)).endswith(order)
    assert (block.mixture.writes_residual, block.residual_gain) == (True, gain)
    assert next(layer for layer in block.layers if layer.name.endswith("o_proj")).writes_residual


@pytest.mark.parametrize("options", [{"bits": 3.5}, {"type": "NVFP4", "activations": True}], ids=str)
def test_a_batch_of_experts_equals_the_experts_one_by_one_under_the_least_cap(
    tmp_path, mixtral, text, options, monkeypatch
):
    sizes, gather = [], StackStatistics.of
    monkeypatch.setattr(
        StackStatistics, "of", lambda self, experts: sizes.append(len(experts)) or gather(self, experts)
    )
    options |= {"preset": "balanced", "calibration": text, "candidates": 8}
    options |= {"device": "cpu"}  # a GPU rounds its sums differently for each size of batch
    least = tiny.quantize(mixtral, tmp_path / "out", dry_run=True, **options).least_memory
    tiny.quantize(mixtral, tmp_path / "together", **options)
    assert sizes[-4:] == [8] * 4
    tiny.quantize(mixtral, tmp_path / "apart", max_memory=least + 1000, **options)
    assert sizes[-1] <= 2 and 1 in sizes
    apart, together = (load_file(tmp_path / name / "model.safetensors") for name in ("apart", "together"))
    assert [name for name in together if not torch.equal(apart[name], together[name])] == []


def test_an_expert_that_no_token_reaches_borrows_the_blocks(mixtral):
    model, recipe, text = FloatModel(Source(mixtral), CPU), resolve("fast", mixed_precision=False), windows(32)
    block = model.blocks[0]

    def avoid_the_first(module, arguments):
        return arguments[0], arguments[1].clamp(min=1), arguments[2]

    with (
        block.mixture.module.register_forward_pre_hook(avoid_the_first),
        in_first_block(model, text, recipe) as streams,
    ):
        x = torch.cat([each.inputs for each in streams.routings(block.mixture, False)])
        (run,) = block.mixture.runs(torch.zeros(len(x), 1).long(), torch.ones(len(x), 1))
        reads = x, block.mixture.inner(run, x, streams.weights.multiply)[0]
        with expert_inputs(block.parts[-1], streams, recipe, {}) as inputs:
            for stack, read in zip(block.stacks, reads, strict=True):
                found, weight = StackStatistics(stack, inputs, recipe).of([0, 1]), stack[0].weight.float()
                assert found.tokens[0] == 0 < found.tokens[1]
                borrowed, plain = (
                    ((tightgrid.quantize_matrix(weight, hessian, bits=3).dequantize() - weight) @ read.T).norm()
                    for hessian in (found.hessians[0], None)
                )
                assert borrowed < plain


def test_the_down_layers_make_up_for_drift_on_unseen_text(mixtral):
    model, errors = FloatModel(Source(mixtral), CPU), []
    block = model.blocks[0]
    for drift in (0, 0.5):
        recipe = resolve("fast", bits=8, drift=drift, mixed_precision=False).with_group_size([64])
        with in_first_block(model, windows(64), recipe, held_out=windows(8, seed=1)) as streams:
            coarsen_attention(streams)
            list(sweep_experts(block.parts[-1], streams, recipe, {}, {}))
            with streams.showing_held_out():
                (unseen,) = streams.routings(block.mixture, True)
            errors.append((unseen.wanted - block.mixture.output(streams.weights.multiply, *unseen[:3])).norm())
    assert errors[1] < 0.98 * errors[0]


@pytest.mark.parametrize("distill", [0, 1])
def test_a_router_is_stored_as_the_source_has_it(tmp_path, mixtral, text, distill):
    tiny.quantize(mixtral, tmp_path / "out", calibration=text, drift=0.5, samples=8, candidates=8, distill=distill)
    ours, theirs = load_file(tmp_path / "out" / "model.safetensors")[ROUTER], tiny.plain(mixtral).get_parameter(ROUTER)
    assert ours.dtype == torch.bfloat16
    assert torch.equal(ours.float(), theirs.float())


def test_drawn_experts_stand_for_all_and_a_dominant_one_for_itself():
    worth = torch.rand(128, generator=torch.Generator().manual_seed(0))
    worth[77] = 100
    drawn = draw_experts(worth, 4)
    assert (len(drawn), drawn[77]) == (4, 1)
    assert abs(sum(count * worth[expert] for expert, count in drawn.items()) / worth.sum() - 1) < 1e-4
    assert draw_experts(torch.zeros(3), 4) == {0: 1, 1: 1, 2: 1}


@pytest.mark.parametrize("family", ["mixtral", "llama4_text"])
def test_a_sample_prices_a_stack_as_all_its_experts_do(tmp_path, family, monkeypatch):
    shapes = {"num_local_experts": 16, "intermediate_size": 64, "num_experts_per_tok": 2, "num_hidden_layers": 1}
    model, text = FloatModel(Source(tiny.save(tmp_path, family, **shapes)), CPU), windows(32)
    block, recipe, found = model.blocks[0], resolve("fast", mixed_precision=False, candidates=8), {}
    assert (block.mixture is None) == (family == "llama4_text")
    memory, prices = plan_memory(model, recipe, 2048, False, 10**10), []
    measure_sensitivity(model, text, FP32, recipe, memory, lambda _, own: found.update(own))
    wanted = {stack[0].name: [grid_named("full", 3, 32)] for stack in block.stacks}
    for count in (damage.PRICED_EXPERTS, 16):
        monkeypatch.setattr(damage, "PRICED_EXPERTS", count)
        with in_first_block(model, text, recipe) as streams:
            measured = damage.measure_damage(block, streams, recipe, wanted, found)
        prices.append([price for own in measured.values() for price in own.values()])
    assert len(prices[0]) == 2
    assert prices[0] != prices[1]
    assert prices[0] == pytest.approx(prices[1], rel=0.2)


def test_gradients_pass_through_our_mixture_as_through_the_models_own(mixtral):
    model = FloatModel(Source(mixtral), CPU)
    mixture, x = model.blocks[0].mixture, torch.randn(40, 64, requires_grad=True)
    chosen, gates = torch.rand(40, 8).topk(2).indices, torch.rand(40, 2, requires_grad=True)
    with model.residency.resident(model.blocks[0].module):
        ours, theirs = (
            torch.autograd.grad(forward(x, chosen, gates).square().sum(), (x, gates))
            for forward in (partial(mixture.output, partial(float_product, torch.float32)), mixture.module)
        )
    torch.testing.assert_close(ours, theirs)


def test_stacks_outside_a_mixture_share_a_tensor_scale_since_a_server_may_fuse_them(tmp_path):
    shrunk.build("llama4_text", tmp_path / "source", 2)
    tiny.quantize(tmp_path / "source", tmp_path / "out", calibration=shrunk.ids(), samples=2, type="NVFP4")
    tensors = load_file(tmp_path / "out" / "model.safetensors")
    scales = {
        float(t) for name, t in tensors.items() if "layers.0" in name and ".experts." in name and "tensor_s" in name
    }
    assert len(scales) == 1
