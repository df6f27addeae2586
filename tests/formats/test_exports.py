"""Each export, opened by its light consumer. benchmarks/consumers.py runs the heavy ones."""

import json

import gguf
import numpy as np
import pytest
import tiny
import torch
import transformers
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf import families
from tightgrid.formats.native import Checkpoint

WIDE = {"hidden_size": 256, "intermediate_size": 256, "head_dim": 64, "num_hidden_layers": 1}


def exported(folder, source, format, **options):
    summary = tiny.quantize(source, folder / "native", **options)
    return Checkpoint(folder / "native"), tightgrid.export(folder / "native", folder / "out", format=format), summary


@pytest.mark.parametrize(
    "options",
    [
        *({"bits": bits} for bits in range(2, 9)),
        {"preset": "paper"},
        {"bits": 3.7, "group_size": 32},
        {"ignore": "layers.0.mlp", "rotate": "fused"},
    ],
    ids=str,
)
def test_transformers_computes_the_same_from_compressed_tensors(tmp_path, text, options):
    source = tiny.save(tmp_path / "source", "qwen2", tie_word_embeddings=True)
    _, done, summary = exported(tmp_path, source, "compressed-tensors", calibration=text, **options)
    with torch.no_grad():
        theirs = tiny.plain(tmp_path / "out")(torch.arange(40)[None]).logits
        assert tiny.distance(theirs, tightgrid.load(tmp_path / "native")(torch.arange(40)[None]).logits) < 1e-5
    assert done.bits_per_weight == summary.bits_per_weight


def from_bit_string(words, bits):
    """Unsigned values along the last dimension."""
    digits = np.unpackbits(words.contiguous().numpy().view(np.uint8), axis=-1, bitorder="little")
    return torch.from_numpy(digits.reshape(len(words), -1, bits) @ (1 << np.arange(bits)))


@pytest.mark.parametrize("family", ["gpt2", "llama"])
@pytest.mark.parametrize(
    "options",
    [{"bits": 2}, {"bits": 3, "preset": "paper", "group_size": 16}, {"group_size": -1}, {"bits": 6}, {"bits": 4.6}],
    ids=str,
)
def test_the_gptq_tensors_hold_our_weights(tmp_path, text, family, options):
    native, done, summary = exported(
        tmp_path, tiny.save(tmp_path / "source", family), "gptq", calibration=text, **options
    )
    tensors, config = (
        load_file(tmp_path / "out/model.safetensors"),
        json.loads((tmp_path / "out/quantize_config.json").read_text()),
    )
    for layer in native.schemes:
        bits = config.get("dynamic", {}).get("+:^" + layer.replace(".", r"\.") + "$", config)["bits"]
        group, zeros = tensors[f"{layer}.g_idx"].long(), from_bit_string(tensors[f"{layer}.qzeros"], bits) + 1
        codes = from_bit_string(tensors[f"{layer}.qweight"].T, bits)
        weight = (codes - zeros[group].T) * tensors[f"{layer}.scales"][group].T.float()
        assert torch.equal(weight, native.matrix(layer).dequantize())
    assert config["desc_act"] == (options.get("preset") == "paper")
    assert done.bits_per_weight == 8.25 if options.get("bits") == 6 else done.bits_per_weight >= summary.bits_per_weight


@pytest.mark.parametrize(
    ("bits", "options", "kind"),
    [
        (2, {"grid": "narrow"}, "TQ2_0"),
        (2, {}, "Q2_K"),
        (3, {}, "Q3_K"),
        (3, {"group_size": 64}, "Q4_0"),
        (4, {}, "Q4_0"),
        (5, {"group_size": 32}, "Q5_0"),
        (6, {}, "Q6_K"),
        (7, {}, "Q8_0"),
        (8, {}, "Q8_0"),
    ],
)
def test_ggufs_decoder_gives_our_weights(tmp_path, text, bits, options, kind):
    source = tiny.save(tmp_path / "source", "qwen3", **WIDE)
    native, done, _ = exported(tmp_path, source, "gguf", calibration=text, bits=bits, **{"group_size": 256} | options)
    tensors = {tensor.name: tensor for tensor in gguf.GGUFReader(tmp_path / "out").tensors}
    layers = [tensors[families.tensor_name(f"{layer}.weight")] for layer in native.schemes]
    for layer, tensor in zip(native.schemes, layers, strict=True):
        assert tensor.tensor_type.name == kind
        assert (gguf.dequantize(tensor.data, tensor.tensor_type) == native.matrix(layer).dequantize().numpy()).all()
    assert done.bits_per_weight == 8 * sum(t.n_bytes for t in layers) / sum(t.n_elements for t in layers)
    assert done.bytes == sum(tensor.n_bytes for tensor in tensors.values())


@pytest.mark.parametrize("family", ["llama", "qwen2", "qwen3", "gpt2"])
def test_transformers_reads_the_gguf_file_back_as_the_same_model(tmp_path, text, family):
    # transformers' reader takes these from its own defaults, not from the file.
    gpt2 = {"n_inner": None, "max_position_embeddings": 1024, "vocab_size": 50257}
    changes = {"gpt2": gpt2, "qwen3": {"head_dim": 128}}.get(family, {})
    source = tiny.save(tmp_path / "source", family, dtype=torch.bfloat16, **changes)
    tiny.tokenizer(chat_template="{{ messages[0].content }}").save_pretrained(source)
    tiny.quantize(source, tmp_path / "native", calibration=text, ignore=["0.mlp", "1.*attn"])
    tightgrid.export(tmp_path / "native", tmp_path / "model.gguf", format="gguf")
    theirs = transformers.AutoModelForCausalLM.from_pretrained(tmp_path, gguf_file="model.gguf", dtype=torch.float32)
    with torch.no_grad():
        found = theirs(torch.arange(40)[None]).logits
        assert tiny.distance(found, tiny.plain(tmp_path / "native")(torch.arange(40)[None]).logits) < 1e-4
    assert (
        gguf.GGUFReader(tmp_path / "model.gguf").fields["tokenizer.chat_template"].contents()
        == "{{ messages[0].content }}"
    )


def test_an_eight_bit_table(tmp_path, llama, text):
    options = {"format": "gguf", "embedding_bits": 8, "rotate": "none"}
    summary = tiny.quantize(llama, tmp_path / "model.gguf", calibration=text, **options)
    table = next(t for t in gguf.GGUFReader(tmp_path / "model.gguf").tensors if t.name == "token_embd.weight")
    found = torch.from_numpy(gguf.dequantize(table.data, table.tensor_type))
    assert table.tensor_type.name == "Q8_0"
    assert tiny.distance(found, tiny.plain(llama).model.embed_tokens.weight.detach()) < 0.008
    assert summary.bits_per_weight == 4.5
    assert summary.commands == {"llama.cpp": f"llama-server -m {tmp_path / 'model.gguf'}"}


def test_llama_3s_rotary_factors():
    rope = {"rope_type": "llama3", "rope_theta": 500.0, "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0}
    scaled = tiny.model(rope_parameters=rope | {"original_max_position_embeddings": 64})
    plain = tiny.model(rope_parameters={"rope_type": "default", "rope_theta": 500.0})
    factors = plain.model.rotary_emb.inv_freq / scaled.model.rotary_emb.inv_freq
    torch.testing.assert_close(families.derived_tensors(scaled.config)["rope_freqs.weight"], factors)


@pytest.mark.parametrize(
    ("family", "format", "options", "message"),
    [
        ("llama", "gguf", {"rotate": "hadamard"}, "--rotate none or --rotate fused"),
        ("llama", "gptq", {"rotate": "whiten"}, "--rotate none or --rotate fused"),
        ("llama", "compressed-tensors", {"preset": "paper", "group_size": 32}, "--groups static"),
        ("llama", "compressed-tensors", {"group_size": 48}, "--group-size 64 or 32 or 16 or -1"),
        ("llama", "gptq", {"group_size": 8}, "--group-size 64 or 32 or 16 or -1"),
        ("llama", "gguf", {"group_size": 16}, "--group-size 64 or 32 or -1"),
        ("llama", "gguf", {"bits": 3.5}, "this budget"),
        ("llama", "gptq", {"embedding_bits": 8}, "only with --format gguf"),
        ("gpt2", "compressed-tensors", {}, "Conv1D"),
        ("gpt2", "native", {"rotate": "fused"}, "not gpt2"),
        ("opt", "gguf", {}, "a opt model"),
        ("mixtral", "gptq", {}, "experts stored as one tensor"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_before_any_work(tmp_path, family, format, options, message):
    source = tiny.save(tmp_path / "source", family)
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(source, tmp_path / "out", format=format, **options)
    assert list(tmp_path.iterdir()) == [source]
