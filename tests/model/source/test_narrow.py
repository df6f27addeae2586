"""FP8 and MXFP4 releases stand for floats."""

import json
import shutil

import pytest
import tiny
import torch
from safetensors.torch import load_file
from transformers import FineGrainedFP8Config
from transformers.integrations.mxfp4 import convert_moe_packed_tensors

import tightgrid
from tightgrid import TightgridError
from tightgrid.model.residency import Residency
from tightgrid.model.source import Source
from tightgrid.model.source.deferred import Deferred

FP8 = torch.float8_e4m3fn
BLOCKS = {"quant_method": "fp8", "weight_block_size": [48, 40], "activation_scheme": "dynamic"}  # ragged at both edges
CHANNELS = {"type": "float", "num_bits": 8, "strategy": "channel", "symmetric": True}
COMPRESSED = {"quant_method": "compressed-tensors", "config_groups": {"group_0": {"weights": CHANNELS}}}
WHOLE = 2**20


def in_fp8(weight, block, powers):
    """Block by block: the codes, the scales, and what they stand for."""
    codes, meant = torch.empty_like(weight, dtype=FP8), torch.empty_like(weight)
    scales = torch.empty(-(-len(weight) // block[0]), -(-weight.shape[1] // block[1]))
    for row, column in torch.cartesian_prod(*map(torch.arange, scales.shape)).tolist():
        place = slice(row * block[0], (row + 1) * block[0]), slice(column * block[1], (column + 1) * block[1])
        scale = weight[place].float().abs().max() / 448
        scales[row, column] = scale = scale.log2().ceil().exp2() if powers else scale
        codes[place] = (weight[place].float() / scale).to(FP8)
        meant[place] = codes[place].float() * scale
    return codes, scales, meant


def publish(root, described, block=(48, 40), ending="_scale_inv", store=None, family="llama", extra=None):
    """A release, and the float model that it stands for."""
    floats = tiny.save(root / "floats", family, torch.bfloat16)
    tiny.edit_tensors(floats, lambda tensors: tensors.update(extra or {}))
    release, stored, meant = shutil.copytree(floats, root / "release"), {}, {}
    for name, weight in load_file(floats / "model.safetensors").items():
        if weight.ndim == 2 and "layers" in name and not name.endswith("gate.weight"):
            stored[name], scales, meant[name] = in_fp8(weight, block, powers=store is not None)
            stored[name + ending] = store(scales) if store else scales
            stored[name.removesuffix("weight") + "input_scale"] = torch.ones(())
    tiny.edit_tensors(release, lambda tensors: tensors.update(stored))
    tiny.edit_tensors(floats, lambda tensors: tensors.update(meant))
    tiny.edit_json(release / "config.json", lambda config: config.update(quantization_config=described))
    return release, floats


def assert_same_tensors(release, floats):
    found, expected = Source(release).raw_tensors(), load_file(floats / "model.safetensors")
    assert found.keys() == expected.keys()
    assert all(found[name].dtype == each.dtype and torch.equal(found[name], each) for name, each in expected.items())


def assert_same_result(root, release, floats, text, **options):
    summary = tiny.quantize(release, root / "a", calibration=text, **options)
    tiny.quantize(floats, root / "b", calibration=text, **options)
    ours, theirs = tiny.files(root / "a"), tiny.files(root / "b")
    assert all(ours.pop(name) != theirs.pop(name) for name in ("tightgrid.json", "README.md")) and ours == theirs
    assert any("read as the floats" in note for note in summary.notes)


KINDS = {
    "blocks": (BLOCKS, {}),
    "ue8m0": (BLOCKS | {"scale_fmt": "ue8m0"}, {"store": lambda scales: scales.to(torch.float8_e8m0fnu)}),
    "exponents": (BLOCKS, {"store": lambda scales: (scales.log2() + 127).to(torch.uint8)}),
    "tensor": ({"quant_method": "fp8"}, {"block": (WHOLE, WHOLE), "ending": "_scale", "store": torch.squeeze}),
    "channel": ({"quant_method": "fbgemm_fp8"}, {"block": (1, WHOLE), "ending": "_scale"}),
    "flat channel": (COMPRESSED, {"block": (1, WHOLE), "ending": "_scale", "store": torch.flatten}),
    "modelopt": (None, {"block": (WHOLE, WHOLE), "ending": "_scale"}),
}


@pytest.mark.parametrize("kind", KINDS)
def test_kinds_of_scale(tmp_path, kind):
    release, floats = publish(tmp_path, KINDS[kind][0], **KINDS[kind][1])
    if kind == "modelopt":
        (release / "hf_quant_config.json").write_text(json.dumps({"quantization": {"quant_algo": "FP8"}}))
    assert_same_tensors(release, floats)
    assert Source(release).raw_config == Source(floats).raw_config


def test_transformers_reads_the_same_floats(tmp_path):
    release, _ = publish(tmp_path, BLOCKS | {"weight_block_size": [32, 16]}, (32, 16))
    as_floats = FineGrainedFP8Config(dequantize=True)  # with a GPU, transformers would keep the weights in FP8
    theirs = type(tiny.model()).from_pretrained(release, dtype=torch.bfloat16, quantization_config=as_floats)
    assert torch.equal(tiny.logits(tightgrid.load(release)), tiny.logits(theirs))


@pytest.mark.parametrize(
    ("family", "extra", "options"),
    [
        ("llama", {}, {"rotate": "fused"}),
        ("mixtral", {"mtp.layers.0.proj.weight": torch.randn(64, 64).bfloat16()}, {}),
    ],
)
def test_the_result_is_that_of_the_floats(tmp_path, text, family, extra, options):
    assert_same_result(tmp_path, *publish(tmp_path, BLOCKS, family=family, extra=extra), text, **options)


def test_mxfp4(tmp_path, text):
    floats = tiny.save(tmp_path / "floats", "gpt_oss", torch.bfloat16, num_local_experts=4, num_experts_per_tok=2)
    release, stored, meant = shutil.copytree(floats, tmp_path / "release"), {}, {}
    for name, stack in load_file(floats / "model.safetensors").items():
        if stack.ndim == 3:
            blocks = torch.randint(256, (4, stack.shape[2], stack.shape[1] // 32, 16), dtype=torch.uint8)
            scales = torch.randint(119, 123, blocks.shape[:-1], dtype=torch.uint8)
            stored |= {f"{name}_blocks": blocks, f"{name}_scales": scales}
            meant[name] = convert_moe_packed_tensors(blocks, scales)
    tiny.edit_tensors(floats, lambda tensors: tensors.update(meant))
    tiny.edit_tensors(release, lambda tensors: (tensors.update(stored), [tensors.pop(name) for name in meant]))
    tiny.edit_json(release / "config.json", lambda config: config.update(quantization_config={"quant_method": "mxfp4"}))
    assert_same_tensors(release, floats)
    assert_same_result(tmp_path, release, floats, text)


@pytest.mark.parametrize("which", [0, 1], ids=["fp8", "float experts"])
def test_a_block_is_in_memory_only_while_it_is_resident(tmp_path, which):
    model = Source(publish(tmp_path, BLOCKS, family="mixtral")[which]).load_deferred()
    residency, (first, second) = Residency(model, torch.device("cpu")), model.model.layers
    with residency.resident(first):
        assert not any(isinstance(parameter, Deferred) for parameter in first.parameters())
        assert isinstance(second.mlp.experts.gate_up_proj, Deferred)
        assert isinstance(second.self_attn.q_proj.weight, Deferred) == (which == 0)
    assert all(isinstance(expert, Deferred) for expert in first.mlp.experts.gate_up_proj.detach().mT)
    with pytest.raises(RuntimeError, match="not in memory"):
        first.mlp.experts.down_proj.mul_(2)


@pytest.mark.parametrize("scale", [None, torch.ones(7, 7)])
def test_a_scale_that_is_missing_or_does_not_fit(tmp_path, scale):
    release, name = publish(tmp_path, BLOCKS)[0], "model.layers.1.mlp.up_proj.weight_scale_inv"
    tiny.edit_tensors(release, lambda tensors: tensors.pop(name) if scale is None else tensors.update({name: scale}))
    with pytest.raises(TightgridError, match="up_proj.weight.* missing"):
        tightgrid.load(release)
