"""A spread of architectures. benchmarks/consumers/architectures.py walks all of them."""

import json

import pytest
import shrunk
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.native import Checkpoint

SPREAD = "bloom falcon_h1 gemma3 gpt_neox gpt_oss deepseek_v3 jamba lfm2 mamba phi3 qwen2_moe qwen3_next"


@pytest.mark.parametrize("model_type", SPREAD.split())
def test_at_8_bits_the_model_is_the_same(tmp_path, model_type, monkeypatch):
    """Two blocks are enough for one of each kind that these hybrids have."""
    if model_type in ("gemma3", "mamba") and not tiny.READS_PACKED:
        pytest.skip("needs transformers 5.27 as the reader")
    monkeypatch.setitem(shrunk.SPECIAL, "deepseek_v3", {"first_k_dense_replace": 1})
    expected = shrunk.build(model_type, tmp_path / "source", 2)
    outcome, detail, exported = shrunk.round_trip(tmp_path, expected, "balanced")
    assert outcome == "works", detail
    assert exported == ("refused" if model_type == "gpt_oss" else "works"), detail


@pytest.mark.skipif(not tiny.READS_PACKED, reason="needs transformers 5.27 as the reader")
def test_rwkv_which_divides_weights_in_place_from_its_seventh_block(tmp_path):
    outcome, detail, exported = shrunk.round_trip(tmp_path, shrunk.build("rwkv", tmp_path / "source", 7), "fast")
    assert outcome == "works", detail
    assert exported == "works", detail


def test_a_model_that_cannot_be_run_backwards_is_refused_with_a_preset_that_works(tmp_path, monkeypatch):
    monkeypatch.setitem(shrunk.SPECIAL, "prophetnet", {"num_decoder_layers": 1})
    expected = shrunk.build("prophetnet", tmp_path / "source", 1)
    outcome, message, _ = shrunk.round_trip(tmp_path, expected, "balanced")
    assert (outcome, "--preset fast" in message) == ("refused", True)
    assert shrunk.round_trip(tmp_path, expected, "fast")[0] == "works"


def test_the_vision_part_of_a_model_passes_through(tmp_path):
    shrunk.build("gemma3", tmp_path / "source", 1)
    tiny.quantize(tmp_path / "source", tmp_path / "native", calibration=shrunk.ids(), samples=2)
    ours, theirs = (tightgrid.load(tmp_path / name).state_dict() for name in ("native", "source"))
    passed = [name for name in theirs if "language_model" not in name]
    assert any("vision_tower" in name for name in passed)
    assert all(torch.equal(ours[name], theirs[name]) for name in passed)


def test_every_expert_is_quantized_even_one_that_no_token_reaches(tmp_path):
    source = tiny.save(tmp_path / "source", "mixtral", num_local_experts=8)
    (tmp_path / "rows.jsonl").write_text('{"input_ids": [1, 2]}')
    summary = tiny.quantize(source, tmp_path / "out", bits=8, calibration=tmp_path / "rows.jsonl", samples=1)
    layers = Checkpoint(tmp_path / "out").schemes
    assert sum(".experts." in name for name in layers) == 2 * 8 * 2
    assert not any(name.endswith(".gate") for name in layers)
    assert any(note.startswith("32 of the experts' 32 layers were short of text") for note in summary.notes)
    errors = (tiny.logits(tightgrid.load(tmp_path / "out")) - (expected := tiny.logits(tiny.plain(source)))).norm(
        dim=-1
    )
    assert (errors / expected.norm(dim=-1)).median() < 0.04


def test_sliding_and_full_blocks_each_get_their_own_mask(tmp_path):
    """The last layer's Hessian is right only if both blocks before it were run with the right masks."""
    source = tiny.save(tmp_path / "source", "gemma2", sliding_window=4)
    window, name = torch.randint(1, tiny.VOCABULARY, (128,)), "model.layers.1.self_attn.o_proj"
    (tmp_path / "rows.jsonl").write_text(json.dumps({"input_ids": window.tolist()}))
    tightgrid.quantize(source, tmp_path / "out", preset="paper", bits=3, calibration=tmp_path / "rows.jsonl")
    model, seen = tightgrid.load(tmp_path / "out").requires_grad_(False), []
    model.get_submodule(name).register_forward_pre_hook(lambda _, x: seen.append(x[0][0]))
    model(window[None])
    weight = load_file(source / "model.safetensors")[f"{name}.weight"]
    expected = tightgrid.quantize_matrix(weight, seen[0].T @ seen[0], preset="paper", bits=3).dequantize()
    assert (expected == model.get_submodule(name).weight).all(1).float().mean() > 0.9


OWN_CODE = """
from pathlib import Path
from transformers import LlamaConfig, LlamaForCausalLM

Path({marker!r}).touch()

class OwnConfig(LlamaConfig):
    model_type = "own"

class OwnForCausalLM(LlamaForCausalLM):
    config_class = OwnConfig
"""


def test_a_models_own_code_runs_only_when_trusted(tmp_path, text):
    source, marker = tiny.save(tmp_path / "source"), tmp_path / "ran"
    expected = tiny.logits(tiny.plain(source))
    (source / "own.py").write_text(OWN_CODE.format(marker=str(marker)))
    classes = {"AutoConfig": "own.OwnConfig", "AutoModelForCausalLM": "own.OwnForCausalLM"}
    tiny.edit_json(source / "config.json", lambda config: config.update(model_type="own", auto_map=classes))
    with pytest.raises(TightgridError, match="--trust-remote-code"):
        tiny.quantize(source, tmp_path / "out", calibration=text)
    assert not marker.exists()
    tiny.quantize(source, tmp_path / "out", bits=8, calibration=text, trust_remote_code=True)
    loaded = tightgrid.load(tmp_path / "out", trust_remote_code=True)
    assert type(loaded).__name__ == "OwnForCausalLM"
    assert tiny.distance(tiny.logits(loaded), expected) < 0.04
