"""A file computes here what it does in llama.cpp, and in the model that it was made from."""

import gguf
import handmade
import numpy as np
import pytest
import tiny
import torch

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf import decoding
from tightgrid.formats.gguf.reading.source import GgufSource

CPU, TEXT = torch.device("cpu"), tiny.prose(60)
WIDE = {"hidden_size": 256, "intermediate_size": 256, "head_dim": 64, "num_hidden_layers": 1, "initializer_range": 0.04}
SLOWED = {"rope_freqs.weight": np.linspace(1, 8, 8, dtype=np.float32)}
YARN = {"rope.scaling.type": "yarn", "rope.scaling.factor": 4.0, "rope.scaling.original_context_length": 32}


@torch.no_grad()
def error_against_llama_cpp(path):
    source, (ids, expected) = GgufSource(path), handmade.llama_cpp_logits(path, TEXT)
    assert source.tokenizer(TEXT)["input_ids"] == ids
    return tiny.distance(source.runnable(CPU, 0)(torch.tensor([ids])).logits[0, :-1], expected)


@pytest.mark.parametrize(
    ("family", "changes", "keys", "tensors"),
    [
        ("llama", {"attention_bias": True, "head_dim": 32}, {}, {"blk.0.attn_output.bias": None}),
        ("llama", {"tie_word_embeddings": True}, {"rope.freq_base": 500.0, "rope.scaling.attn_factor": 1.3}, SLOWED),
        ("llama", {}, {"rope.scale_linear": 2.0, "attention.key_length": None, "attention.value_length": None}, {}),
        ("qwen2", {}, YARN, {"output.bias": np.linspace(-1, 1, tiny.VOCABULARY, dtype=np.float32)}),
        ("qwen2", {}, {"rope.scaling.type": "none", "rope.scaling.factor": 4.0}, {}),
        ("qwen3", {"head_dim": 32}, {"rope.scaling.type": "linear", "rope.scaling.factor": 3.0}, {}),
        ("gpt2", {}, {}, {}),
    ],
)
def test_logits_are_llama_cpps(tmp_path, family, changes, keys, tensors):
    keys = {f"{family}.{key}": value for key, value in keys.items()}
    path = handmade.write(tmp_path / "m.gguf", tiny.model(family, **changes), keys, tensors)
    assert error_against_llama_cpp(path) < 0.003


@pytest.fixture(scope="module")
def wide():
    return tiny.model(**WIDE)


def test_what_llama_quantize_and_its_splitter_made(tmp_path, wide):
    plain, small = handmade.write(tmp_path / "f32.gguf", wide), tmp_path / "small.gguf"
    handmade.run("llama-quantize", plain, small, "Q3_K_M", 1)
    handmade.run("llama-gguf-split", "--split-max-tensors", 5, "--no-tensor-first-split", small, tmp_path / "part")
    shards = sorted(tmp_path.glob("part-*.gguf"))
    whole = tiny.logits(GgufSource(small).runnable(CPU, 0))
    assert error_against_llama_cpp(shards[0]) < 0.03 < 0.1 < tiny.distance(whole, tiny.logits(wide))
    assert torch.equal(tiny.logits(GgufSource(shards[2]).runnable(CPU, 0)), whole)
    assert GgufSource(shards[1]).files == shards
    shards[2].write_bytes(shards[1].read_bytes())
    with pytest.raises(TightgridError, match="is not shard 3 of"):
        GgufSource(shards[0])
    shards[1].rename(tmp_path / "alone.gguf")
    with pytest.raises(TightgridError, match="part-00002-of-0000..gguf is missing"):
        GgufSource(shards[0])
    with pytest.raises(TightgridError, match="must keep their names"):
        GgufSource(tmp_path / "alone.gguf")


def test_every_type_that_the_package_decodes(tmp_path, wide):
    random, refused = np.random.default_rng(0), set()
    for kind, (length, size) in gguf.GGML_QUANT_SIZES.items():
        if kind.name == "Q1_0":  # which we decode ourselves
            continue
        data = random.integers(0, 60, (256, 256 // length * size), np.uint8)  # no scale is then too large
        path = handmade.write(tmp_path / "m.gguf", wide, tensors={"blk.0.ffn_up.weight": (data, kind)})
        try:
            expected = torch.from_numpy(gguf.dequantize(data, kind))
        except NotImplementedError:
            refused.add(kind.name)
            with pytest.raises(TightgridError, match=f"ffn_up.weight is {kind.name}, which"):
                GgufSource(path)
        else:
            found = GgufSource(path).runnable(CPU, 0).model.layers[0].mlp.up_proj(torch.eye(256))
            torch.testing.assert_close(found.T, expected, rtol=1e-6, atol=1e-30)
    assert "I32" in refused and not refused & {"BF16", "Q4_K", "IQ1_M", "TQ1_0", "MXFP4"}


@pytest.mark.parametrize("family", ["llama", "gpt2"])
def test_weights_that_fit_are_decoded_once(tmp_path, monkeypatch, family):
    model, decoded, read = tiny.model(family), [], decoding.row_values
    half = {"position_embd.weight": model.transformer.wpe.weight.detach().half().numpy()} if family == "gpt2" else {}
    source = GgufSource(handmade.write(tmp_path / "m.gguf", model, tensors=half))
    monkeypatch.setattr(decoding, "_WEIGHTS_AT_ONCE", 1000)
    monkeypatch.setattr(decoding, "row_values", lambda *what: decoded.append((rows := read(*what)).nbytes) or rows)
    again = []
    for running in (source.runnable(CPU, 0), source.runnable(CPU, 150_000), source.load_to_write(CPU)):
        assert tiny.distance(tiny.logits(running), tiny.logits(model)) < (1e-3 if half else 1e-5)
        decoded.clear()
        tiny.logits(running, 1)
        again.append(sum(decoded))
        assert max(decoded) <= 4000
    assert again[0] - 150_000 <= again[1] < again[0] - 100_000 and again[2] < 1000


@pytest.mark.parametrize(
    ("family", "rope", "rotate"),
    [
        ("llama", {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0}, "fused"),
        ("qwen3", {"rope_type": "yarn", "attention_factor": 0.8}, "none"),
    ],
)
def test_our_own_file_is_its_checkpoint(tmp_path, text, family, rope, rotate):
    rope = rope | {"factor": 4.0, "original_max_position_embeddings": 32, "rope_theta": 500.0}
    source = tiny.save(tmp_path / "source", family, rope_parameters=rope, tie_word_embeddings=True, num_hidden_layers=1)
    tiny.quantize(source, tmp_path / "native", calibration=text, bits=4, group_size=32, rotate=rotate)
    tightgrid.export(tmp_path / "native", tmp_path / "m.gguf", format="gguf")
    found, native = tightgrid.evaluate([tmp_path / "m.gguf", tmp_path / "native"], text, reference=source, windows=2)
    assert found["kl"] == pytest.approx(native["kl"], rel=1e-3) and found["kl"] > 1e-4
