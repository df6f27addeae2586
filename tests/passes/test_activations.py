"""`--activations`: the sweep, the native model, `eval` and transformers all round a layer's inputs alike."""

import shutil

import pytest
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.consumers.transformers import compressed_model
from tightgrid.grids import FLOAT_TYPES
from tightgrid.grids.inputs import rounded_inputs
from tightgrid.passes import sweep
from tightgrid.solver.hessian import Gram

ROWS = torch.randint(1, tiny.VOCABULARY, (4, 64), generator=torch.Generator().manual_seed(0))
PLAIN = {"calibration": ROWS, "rotate": "none", "activations": True}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("source"), num_hidden_layers=1, hidden_size=128, head_dim=32)


def gap(found, expected):
    """Of the median token, since an input may be rounded the other way at a few."""
    return float(((found - expected).norm(dim=-1) / expected.norm(dim=-1)).median())


@pytest.mark.parametrize("name", ["NVFP4", "FP8", "FP8_BLOCK"])
@torch.no_grad()
def test_transformers_and_eval_compute_the_same(tmp_path, source, name):
    summary = tiny.quantize(source, tmp_path / "native", type=name, engine="rtn", ignore="self_attn", **PLAIN)
    done = tightgrid.export(tmp_path / "native", tmp_path / "out", format="compressed-tensors")
    assert (done.checked_by, done.bytes) == ("transformers", summary.bytes)
    ours, ids = tightgrid.load(tmp_path / "native"), ROWS[:, :8]
    theirs = compressed_model(tmp_path / "out", ours, False)(ids).logits
    assert gap(ours(ids).logits, theirs) < 1e-5
    unrounded = shutil.copytree(tmp_path / "out", tmp_path / "unrounded")
    tiny.edit_json(
        unrounded / "config.json",
        lambda c: c["quantization_config"]["config_groups"]["group_0"].pop("input_activations"),
    )
    folders = [tmp_path / "native", tmp_path / "out", unrounded]
    native, exported, weights_alone = (each["kl"] for each in tightgrid.evaluate(folders, ROWS, reference=source))
    assert exported == pytest.approx(native, rel=0.03)
    assert native > 1.3 * weights_alone


def test_each_layer_is_calibrated_on_the_inputs_that_it_will_get(tmp_path, monkeypatch):
    """In fp32, as the loaded model runs. Products in bf16 would tip some of the 4-bit inputs the other way."""
    source = tiny.save(tmp_path / "source", "mixtral", num_local_experts=2)
    seen, add = [], Gram.add
    monkeypatch.setattr(Gram, "add", lambda gram, x: seen.append(x.to("cpu", copy=True)) or add(gram, x))
    options = {"engine": "rtn", "rule": "minmax", "shrinkage": False, "clip_tokens": False, "mixed_precision": False}
    tiny.quantize(source, tmp_path / "out", type="NVFP4", **options | PLAIN)
    model, met = tightgrid.load(tmp_path / "out"), []
    layer = model.model.layers[1].self_attn.o_proj
    layer.register_forward_pre_hook(lambda _, given: met.append(given[0].flatten(0, 1)))
    with torch.no_grad():
        model(ROWS)
    rounded = rounded_inputs(FLOAT_TYPES["NVFP4"], layer.input_scale, met[0])
    assert min(gap(x.sort(0).values, rounded.sort(0).values) for x in seen if x.shape == rounded.shape) < 5e-3
    assert 0.5 < met[0].abs().max() / layer.input_scale / (6 * 448) <= 1
    scales = {k.removeprefix("model.layers.0."): t for k, t in load_file(tmp_path / "out/model.safetensors").items()}
    assert scales["self_attn.q_proj.input_scale"] == scales["self_attn.v_proj.input_scale"]
    assert scales["mlp.experts.down_proj.0.input_scale"] == scales["mlp.experts.down_proj.1.input_scale"]


def test_a_resumed_run_rounds_the_inputs_of_finished_blocks(tmp_path, llama, monkeypatch):
    options, solve = PLAIN | {"type": "NVFP4", "engine": "rtn", "ignore": "self_attn"}, sweep._solve

    def stopping(stage, *rest):
        if ".1." in stage[0].name:
            raise KeyboardInterrupt
        return solve(stage, *rest)

    tiny.quantize(llama, tmp_path / "whole", **options)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sweep, "_solve", stopping)
        tiny.quantize(llama, tmp_path / "resumed", **options)
    tiny.quantize(llama, tmp_path / "resumed", **options)
    assert tiny.files(tmp_path / "whole")["model.safetensors"] == tiny.files(tmp_path / "resumed")["model.safetensors"]


def test_fp8_experts_are_served_and_scored_with_rounded_inputs(tmp_path):
    source = tiny.save(tmp_path / "source", "mixtral", num_hidden_layers=1, num_local_experts=2)
    tiny.quantize(source, tmp_path / "native", type="FP8", ignore="self_attn", distill=1, **PLAIN)
    assert "vllm" in str(tightgrid.export(tmp_path / "native", tmp_path / "out", format="compressed-tensors").commands)
    native, exported = tightgrid.evaluate([tmp_path / "native", tmp_path / "out"], ROWS, reference=source)
    assert exported["kl"] == pytest.approx(native["kl"], rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"type": "MXFP4"}, "needs one of these as --type: NVFP4, FP8"),
        ({"type": "FP8", "rotate": "hadamard"}, "No server has both"),
        ({"type": "FP8", "format": "dense"}, "dense cannot hold --activations"),
        ({"type": "FP8_BLOCK"}, "in groups of 128"),
    ],
)
def test_what_is_refused(tmp_path, llama, options, message):
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(llama, tmp_path / "out", **PLAIN | options)
