"""Draft heads in a GGUF, and under a fused rotation. benchmarks/consumers/draft_heads.py runs all families' heads."""

import drafts
import gguf
import llama
import pytest
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf.drafting import draft_type
from tightgrid.formats.gguf.reading.rows import all_values
from tightgrid.formats.gguf.reading.shards import read_shards
from tightgrid.formats.gguf.reading.source import GgufSource
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes.fusing import check_fusable, write_fused

CPU = torch.device("cpu")
IDS = torch.tensor(tiny.tokenizer()(tiny.prose(30))["input_ids"])
ROUGH = {"engine": "rtn", "rule": "minmax", "samples": 1, "seq_len": 16}


def fused(source):
    (folder := source.with_name("fused")).mkdir()
    check_fusable(model := FloatModel(Source(source), CPU))
    write_fused(model, 0, folder)
    return folder


def set_last_gains(folder, name, of_model, of_head):
    is_qwen = "qwen" in name
    gains = {"model.norm.weight": of_model, drafts.stored_name("shared_head.norm.weight", is_qwen): of_head}
    tiny.edit_tensors(folder, lambda tensors: tensors.update({key: gain - int(is_qwen) for key, gain in gains.items()}))


@pytest.mark.parametrize("name", drafts.FAMILIES)
def test_fusing_is_exact_where_the_last_gains_have_one_size(tmp_path, name):
    source = drafts.save(tmp_path / "source", name, stacked=name == "qwen3.5-moe")
    set_last_gains(source, name, 1.7 * torch.randn(64).sign(), 0.6 * torch.randn(64).sign())
    assert tiny.distance(drafts.logits(fused(source), IDS), drafts.logits(source, IDS)) < 1e-4


@pytest.mark.parametrize("dead_channels", [0, 1])
def test_and_close_where_they_have_not(tmp_path, dead_channels):
    source = drafts.save(tmp_path / "source", "qwen3.5")
    of_model, of_head = 2 + 0.4 * torch.randn(2, 64)
    of_model[:dead_channels] = 0
    set_last_gains(source, "qwen3.5", of_model, of_head)
    error = tiny.distance(drafts.logits(fused(source), IDS), drafts.logits(source, IDS))
    assert error < (0.3 if dead_channels else 0.1)


def test_the_printed_command_drafts_with_a_head_from_a_side_file(tmp_path, text):
    source, path = drafts.save(tmp_path / "source", "qwen3.5", side_file="mtp.safetensors"), tmp_path / "out.gguf"
    summary = tiny.quantize(source, path, calibration=text, size=(size := 150_000), rotate="fused", **ROUGH)
    assert path.stat().st_size <= size and "llama" not in str(summary.warnings)
    assert summary.types["blk.2.nextn.eh_proj.weight"] == "Q8_0" and "blk.2.ffn_up.weight" in summary.types
    with llama.serving(summary.commands["llama.cpp"]) as server:
        answer = server.ask("/completion", prompt=IDS[:8].tolist(), n_predict=8, logit_bias=[["a", 1e3]])
    assert answer["timings"]["draft_n"] > 0
    assert GgufSource(path).runnable(CPU, 0)(IDS[None]).logits.isfinite().all()


@pytest.mark.parametrize("name", ["qwen3-next", "glm4-moe"])
def test_an_export_rounds_the_heads_experts_in_order(tmp_path, text, name):
    source = drafts.save(tmp_path / "source", name, hidden_size=256)
    tiny.quantize(source, tmp_path / "native", calibration=text, bits=4, group_size=32, **ROUGH)
    tightgrid.export(tmp_path / "native", tmp_path / "out.gguf")
    stored, tensors = read_shards(tmp_path / "out.gguf").tensors, load_file(source / "model.safetensors")
    for role, kind in {"up": "Q4_K", "down": "IQ4_NL"}.items():
        names = [drafts.stored_name(f"mlp.experts.{index}.{role}_proj.weight", "qwen" in name) for index in range(4)]
        stack, expected = stored[f"blk.2.ffn_{role}_exps.weight"], torch.stack([tensors[each] for each in names])
        plain = gguf.dequantize(gguf.quantize(expected.numpy(), q4_0 := gguf.GGMLQuantizationType.Q4_0), q4_0)
        assert stack.type.name == kind
        found = all_values(stack).view(expected.shape)
        assert tiny.distance(found, expected) < 0.9 * tiny.distance(torch.from_numpy(plain), expected)
    gain = tensors[drafts.stored_name("hnorm.weight", "qwen" in name)] + ("qwen" in name)
    assert torch.equal(all_values(stored["blk.2.nextn.hnorm.weight"]).flatten(), gain)
    done = tightgrid.export(tmp_path / "native", tmp_path / "bare.gguf", draft_head=False)
    assert not any(each.startswith("blk.2.") for each in read_shards(tmp_path / "bare.gguf").tensors)
    assert "draft" not in done.commands["llama.cpp"] and "(MTP) are left out" in str(done.notes)


def test_a_head_of_another_layout_in_a_side_file_is_refused_unless_it_is_given_up(tmp_path, text):
    source = drafts.save(tmp_path / "source", "qwen3.5", side_file="mtp.safetensors")
    (source / "mtp.safetensors").unlink()
    torch.save({"mtp.fc.weight": torch.ones(64, 128)}, source / "mtp.pt")
    with pytest.raises(TightgridError, match=r"mtp\.pt.*--no-draft-head"):
        tiny.quantize(source, tmp_path / "out.gguf", calibration=text)
    assert tiny.quantize(source, tmp_path / "out.gguf", calibration=text, draft_head=False, dry_run=True)
    with pytest.raises(TightgridError, match="--no-draft-head is for GGUF only"):
        tiny.quantize(source, tmp_path / "out", draft_head=False)


@pytest.mark.parametrize(
    ("recipe", "expected"),
    [
        ({"bits": 2}, "Q3_K"),
        ({"bits": 5.5}, "Q5_K"),
        ({"bits": 4, "type": "Q4_0", "pure": True}, "Q4_0"),
        ({"bits": 4, "among": ["Q2_K", "IQ4_XS", "Q8_0", "BF16"]}, "IQ4_XS"),
    ],
)
def test_the_heads_type_follows_the_recipe(recipe, expected):
    assert draft_type(recipe, "blk.2.ffn_up.weight", 256) == expected
