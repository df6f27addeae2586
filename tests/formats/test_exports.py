"""Each export, opened by its light consumer. benchmarks/consumers/servers.py runs the heavy ones."""

import json
import re

import numpy as np
import pytest
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.native import Checkpoint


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
    source = tiny.save(tmp_path / "source", "qwen2", tie_word_embeddings=True, num_hidden_layers=1)
    _, done, summary = exported(tmp_path, source, "compressed-tensors", calibration=text, **options)
    with torch.no_grad():
        theirs = tiny.plain(tmp_path / "out")(torch.arange(40)[None]).logits
        assert tiny.distance(theirs, tightgrid.load(tmp_path / "native")(torch.arange(40)[None]).logits) < 1e-5
    assert done.bits_per_weight == summary.bits_per_weight


def from_bit_string(words, bits):
    """Unsigned values along the last dimension."""
    digits = np.unpackbits(words.contiguous().numpy().view(np.uint8), axis=-1, bitorder="little")
    return torch.from_numpy(digits.reshape(len(words), -1, bits) @ (1 << np.arange(bits)))


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("llama", {"bits": 2}),
        ("gpt2", {"bits": 3, "preset": "paper", "group_size": 16}),
        ("llama", {"group_size": -1}),
        ("gpt2", {"bits": 6}),
        ("llama", {"bits": 4.6}),
    ],
    ids=str,
)
def test_the_gptq_tensors_hold_our_weights(tmp_path, text, family, options):
    source = tiny.save(tmp_path / "source", family, num_hidden_layers=1)
    native, done, summary = exported(tmp_path, source, "gptq", calibration=text, **options)
    tensors, config = (
        load_file(tmp_path / "out/model.safetensors"),
        json.loads((tmp_path / "out/quantize_config.json").read_text()),
    )
    for layer in native.schemes:
        bits = next((rule for key, rule in config["dynamic"].items() if re.match(key[2:], layer)), config)["bits"]
        group, zeros = tensors[f"{layer}.g_idx"].long(), from_bit_string(tensors[f"{layer}.qzeros"], bits) + 1
        codes = from_bit_string(tensors[f"{layer}.qweight"].T, bits)
        weight = (codes - zeros[group].T) * tensors[f"{layer}.scales"][group].T.float()
        assert torch.equal(weight, native.matrix(layer).dequantize())
    assert config["desc_act"] == (options.get("preset") == "paper")
    assert done.bits_per_weight == 8.25 if options.get("bits") == 6 else done.bits_per_weight >= summary.bits_per_weight


@pytest.mark.parametrize(
    ("family", "format", "options", "message"),
    [
        ("llama", "gptq", {"rotate": "whiten"}, "--rotate none or --rotate fused"),
        ("llama", "compressed-tensors", {"preset": "paper", "group_size": 32}, "--groups static"),
        ("llama", "compressed-tensors", {"group_size": 48}, "--group-size 64 or 32 or 16 or -1"),
        ("llama", "gptq", {"group_size": 8}, "--group-size 64 or 32 or 16 or -1"),
        ("llama", "gptq", {"embedding_bits": 8}, "only float tables"),
        ("gpt2", "compressed-tensors", {}, "Conv1D"),
        ("gpt2", "native", {"rotate": "fused"}, "not gpt2"),
        ("gpt_oss", "gptq", {}, "experts stored as one tensor"),
        ("mixtral", "gptq", {"ignore": "experts.down_proj.1"}, "one expert left float"),
        ("mixtral", "compressed-tensors", {"ignore": "down_proj"}, "anything reads it. Not for vLLM: it fuses"),
    ],
)
def test_what_a_format_cannot_hold_is_refused_before_any_work(tmp_path, family, format, options, message):
    source = tiny.save(tmp_path / "source", family, **({"num_local_experts": 4} if family == "gpt_oss" else {}))
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(source, tmp_path / "out", format=format, **options)
    assert list(tmp_path.iterdir()) == [source]
