"""NVFP4, MXFP4 and FP8, from the source to each real reader."""

import json
from functools import cache

import gguf
import llama as llama_cpp
import pytest
import tiny
import torch
import transformers
from compressed_tensors.compressors import BaseCompressor
from compressed_tensors.quantization import QuantizationConfig
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.native import Checkpoint

IDS = torch.arange(40)[None]
FAMILIES = {
    "qwen2": {"intermediate_size": 192},
    "qwen3_moe": {"num_experts": 2, "num_experts_per_tok": 2, "moe_intermediate_size": 128},
}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return cache(lambda name: tiny.save(tmp_path_factory.mktemp(name), name, num_hidden_layers=1, **FAMILIES[name]))


@pytest.fixture
def run(tmp_path, source):
    rows = torch.randint(tiny.VOCABULARY, (4, 64), generator=torch.Generator().manual_seed(0))

    def quantize(family="qwen2", output="native", **options):
        return tiny.quantize(source(family), tmp_path / output, **{"calibration": rows, "rotate": "none"} | options)

    return quantize


@torch.no_grad()
def logits(model):
    return model(IDS).logits.float()


def exported(folder):
    return tightgrid.export(folder / "native", folder / "out", format="compressed-tensors")


def by_the_printed_line(done):
    return eval(done.commands["transformers"], {"AutoModelForCausalLM": transformers.AutoModelForCausalLM})


@pytest.mark.parametrize(
    ("family", "name", "preset"),
    [
        ("qwen2", "NVFP4", "balanced"),
        ("qwen2", "FP8_BLOCK", "balanced"),
        ("qwen3_moe", "MXFP4", "paper"),
        ("qwen3_moe", "FP8", "fast"),
    ],
)
@pytest.mark.skipif(not tiny.READS_PACKED, reason="needs transformers 5.27 as the reader")
def test_transformers_computes_the_same(tmp_path, run, family, name, preset):
    summary, done = run(family, type=name, preset=preset), exported(tmp_path)
    theirs = by_the_printed_line(done)
    if (family, name) == ("qwen3_moe", "MXFP4"):  # it would multiply by the experts in bf16
        theirs.model.layers[0].mlp.float()
    assert tiny.distance(logits(theirs), logits(tightgrid.load(tmp_path / "native"))) < 1e-5
    assert (done.checked_by, done.bits_per_weight) == ("transformers", summary.bits_per_weight)
    assert done.bytes == summary.bytes
    assert summary.check["kl"] < (0.03 if "4" in name else 0.002)
    assert {*summary.types.values()} == {name, "F32"}
    refused = name == "FP8_BLOCK" or (family, name) == ("qwen3_moe", "FP8")
    assert ("vllm" not in str(done.commands), "Not for vLLM" in str(done.notes)) == (refused, refused)


def test_a_head_of_integers_beside_nvfp4(tmp_path, run, source, command):
    run(type="NVFP4", embedding_bits=4, ignore=["embed_tokens", "self_attn"], distill=1)
    done, tensors = exported(tmp_path), load_file(tmp_path / "out/model.safetensors")
    in_bf16 = logits(by_the_printed_line(done))
    assert tiny.distance(in_bf16, logits(tightgrid.load(tmp_path / "native"))) < 0.02
    scores = tightgrid.evaluate([tmp_path / "out", tmp_path / "native"], IDS, reference=source("qwen2"))
    assert scores[0]["kl"] == pytest.approx(scores[1]["kl"], rel=1e-3)
    assert tensors["lm_head.weight_packed"].dtype == torch.int32
    assert command("generate", tmp_path / "out", "the grid", "--max-new-tokens", 2).out.startswith("the grid")


def test_transformers_refuses_nvfp4_experts_and_we_read_them(tmp_path, run, command):
    run("qwen3_moe", type="NVFP4", ignore="self_attn")
    done, tensors = exported(tmp_path), load_file(tmp_path / "out/model.safetensors")
    assert list(done.commands) == ["vLLM, on a GPU"]
    assert "Not for transformers: it drops the tensor scale" in done.notes[0]
    with pytest.raises(ValueError, match="transformers misreads this folder: use vLLM"):
        tiny.plain(tmp_path / "out")
    assert tightgrid.evaluate(tmp_path / "out", IDS, reference=tmp_path / "native")["kl"] < 1e-6
    ours, native = (
        command("generate", tmp_path / name, "the grid", "--max-new-tokens", 4) for name in ("out", "native")
    )
    assert (ours.status, ours.out) == (0, native.out)
    config = json.loads((tmp_path / "out/config.json").read_text())["quantization_config"]
    (scheme,) = QuantizationConfig.model_validate(config).config_groups.values()
    expert, reader = "model.layers.0.mlp.experts.1.up_proj.", BaseCompressor.get_value_from_registry(config["format"])
    parts = {name.removeprefix(expert): tensor for name, tensor in tensors.items() if name.startswith(expert)}
    ours = Checkpoint(tmp_path / "native").matrix("model.layers.0.mlp.experts.gate_up_proj.1").dequantize()
    assert torch.equal(reader.decompress(parts, scheme)["weight"].float(), ours[128:])


def test_llama_cpp_runs_mxfp4(tmp_path, run):
    llama_cpp.program("llama-results")
    summary = run(output="out.gguf", type="mxfp4", engine="rtn")
    kinds = {tensor.tensor_type.name for tensor in gguf.GGUFReader(tmp_path / "out.gguf").tensors}
    assert (summary.checked_by, kinds) == ("llama.cpp", {"MXFP4", "Q8_0", "F32"})
    assert summary.check["kl"] < 0.03


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"type": "NVFP4", "format": "gguf"}, "gguf cannot hold NVFP4. Use --format compressed-tensors"),
        ({"type": "FP8", "format": "gptq"}, "gptq cannot hold FP8.*Use --format compressed-tensors"),
        ({"type": "NVFP4", "group_size": 32}, "leave out --group-size"),
        ({"type": "FP8_BLOCK", "family": "qwen3_moe", "format": "compressed-tensors"}, "anything reads it"),
    ],
)
def test_what_is_refused_before_any_work(tmp_path, run, options, message):
    with pytest.raises(TightgridError, match=message):
        run(**options)
    assert not list(tmp_path.iterdir())
