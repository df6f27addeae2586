"""Sizes and types where a tensor is many experts, or a model has a second table."""

import gguf
import pytest
import releases
import tiny
import torch

import tightgrid
from tightgrid.job.measurements import Measurements


def test_experts_share_a_type_and_count_by_how_often_they_are_used(tmp_path, text, monkeypatch):
    """The experts are alike, and each token takes one. So whichever takes it, its error does the same harm."""
    model = releases.model("qwen3-moe", num_hidden_layers=1, num_experts_per_tok=1)
    mixture = model.model.layers[0].mlp
    with torch.no_grad():
        for stack in (mixture.experts.gate_up_proj, mixture.experts.down_proj):
            stack[1:] = stack[0]
        mixture.gate.weight[1::2] = -mixture.gate.weight[::2]
    measured, measure = [], Measurements.damages
    monkeypatch.setattr(Measurements, "damages", lambda *given: measured.append(measure(*given)) or measured[-1])

    def damages(name):
        model.save_pretrained(tmp_path / name)
        tiny.tokenizer().save_pretrained(tmp_path / name)
        path, ignore = tmp_path / f"{name}.gguf", ["self_attn", "embed_tokens", "lm_head"]
        enough = {"calibration": text, "samples": 15, "seq_len": 128, "rotate": "none"}  # or Hessians are mostly prior
        summary = tiny.quantize(tmp_path / name, path, size=290_000, ignore=ignore, **enough)
        assert 0 < 290_000 - summary.file_bytes < 10_000
        assert {t.name: t.tensor_type.name for t in gguf.GGUFReader(path).tensors} == summary.types
        assert summary.types["blk.0.ffn_gate_exps.weight"] == summary.types["blk.0.ffn_up_exps.weight"] != "F32"
        return {name.split(".")[-2]: each[0] for name, each in measured[-1].items()}

    among_four = damages("four")
    with torch.no_grad():  # no token reaches the last two any more, where it would lose 900 times as much
        mixture.gate.weight[2:] = 0
        for stack in (mixture.experts.gate_up_proj, mixture.experts.down_proj):
            stack[2:] *= 30
    among_two = damages("two")
    assert among_four.keys() == {"gate_up_proj", "down_proj"}
    assert among_two == pytest.approx(among_four, rel=0.15)


def test_gemma_4s_second_table_competes_for_bytes(tmp_path, text, command):
    releases.save(tmp_path / "source", "gemma4-small", initializer_range=0.02)
    summary = tiny.quantize(
        tmp_path / "source", path := tmp_path / "m.gguf", calibration=text, type="Q5_K_M", samples=1
    )
    assert not {summary.types[f"{name}token_embd.weight"] for name in ("", "per_layer_")} & {"F32", "F16"}
    assert 0 < tightgrid.evaluate(path, text, reference=tmp_path / "source", windows=1)["kl"] < 0.01
    assert command("generate", path, "the grid", "--max-new-tokens", 2).out.startswith("the grid")


@pytest.mark.parametrize("name", ["gemma4-small", "gemma4-moe"])
def test_gemma4_calibrates_on_its_own_text(tmp_path, name):
    """Its blocks differ in their heads, and the text opens with a token whose row is zero."""
    releases.save(tmp_path / "source", name)
    summary = tiny.quantize(tmp_path / "source", tmp_path / "m.gguf", type="Q8_0", pure=True, samples=4, seq_len=16)
    assert summary.check["kl"] < 0.01
