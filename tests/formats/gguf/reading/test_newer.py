"""What llama.cpp's converter has begun to write: joined tensors, lists of blocks, and further types."""

import gguf
import handmade
import numpy as np
import pytest
import releases
import tiny
import torch

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf.reading.header import read_header
from tightgrid.formats.gguf.reading.source import GgufSource

CPU, TEXT = torch.device("cpu"), tiny.prose(30)
QKV = {"attn_qkv": ("attn_q", "attn_k", "attn_v")}
JOINED = QKV | {"attn_qkv_gate": ("attn_qkv", "attn_gate"), "ssm_beta_alpha": ("ssm_beta", "ssm_alpha")}


def logits(path):
    return tiny.logits(GgufSource(path).runnable(CPU, 0))


def rewrite(path, target, keys=(), change=lambda tensors: None):
    """A copy of a file. `change` gets each tensor's data and type by its name."""
    reader = gguf.GGUFReader(path)
    writer = gguf.GGUFWriter(target, reader.fields["general.architecture"].contents())
    for key, field in reader.fields.items():
        if not key.startswith("GGUF.") and key not in ("general.architecture", *keys):
            writer.add_key_value(key, field.contents(), *field.types[:2])
    for key, value in dict(keys).items():
        writer.add_array(key, value)
    change(tensors := {tensor.name: (np.array(tensor.data), tensor.tensor_type) for tensor in reader.tensors})
    for name, (data, kind) in tensors.items():
        writer.add_tensor(name, data, raw_dtype=kind)
    handmade.finish(writer)
    return target


def join(tensors):
    for block in (0, 1):
        for whole, parts in JOINED.items():
            for suffix in ("weight", "bias"):
                names = [f"blk.{block}.{part}.{suffix}" for part in parts]
                if all(name in tensors for name in names):
                    data, kinds = zip(*map(tensors.pop, names), strict=True)
                    tensors[f"blk.{block}.{whole}.{suffix}"] = np.concatenate(data), kinds[0]


@torch.no_grad()
def error_against_llama_cpp(path):
    ids, expected = handmade.llama_cpp_logits(path, TEXT)
    return tiny.distance(GgufSource(path).runnable(CPU, 0)(torch.tensor([ids])).logits[0, :-1], expected)


@pytest.fixture(scope="module")
def ours(tmp_path_factory, text):
    """Of two blocks, of which the second has full attention."""
    folder, files = tmp_path_factory.mktemp("ours"), {}
    for name in ("qwen3.5", "olmo3"):
        releases.save(folder / name, name, whole=False, spare=False)
        options = {"bits": 8, "group_size": 32, "engine": "rtn", "rule": "minmax", "samples": 1, "seq_len": 16}
        tiny.quantize(folder / name, folder / f"{name}-native", calibration=text, rotate="none", **options)
        tightgrid.export(folder / f"{name}-native", files.setdefault(name, folder / f"{name}.gguf"))
    return files


@pytest.mark.parametrize(("family", "changes"), [("qwen2", {}), ("llama", {"attention_bias": True, "head_dim": 32})])
def test_joined_queries_keys_and_values(tmp_path, family, changes):
    model = tiny.model(family, **changes)
    path = rewrite(handmade.write(tmp_path / "apart.gguf", model), tmp_path / "joined.gguf", change=join)
    assert {"blk.1.attn_qkv.weight", "blk.1.attn_qkv.bias"} < read_header(path).tensors.keys()
    assert tiny.distance(logits(path), tiny.logits(model)) < 1e-5
    assert error_against_llama_cpp(path) < 0.003


def test_the_joined_tensors_of_qwen35(tmp_path, ours):
    path = rewrite(ours["qwen3.5"], tmp_path / "joined.gguf", change=join)
    joined = {"blk.0.attn_qkv_gate.weight", "blk.0.ssm_beta_alpha.weight", "blk.1.attn_qkv.weight"}
    assert joined < read_header(path).tensors.keys()
    assert torch.equal(logits(path), logits(ours["qwen3.5"]))


def test_a_joined_tensor_that_does_not_fit(tmp_path):
    apart = dict.fromkeys(f"blk.0.attn_{part}.weight" for part in "qkv")
    for rows, others, message in ((65, apart, "65 rows of .* do not divide"), (128, {}, "both by itself and in")):
        tensors = others | {"blk.0.attn_qkv.weight": np.ones((rows, 64), np.float32)}
        with pytest.raises(TightgridError, match=message):
            GgufSource(handmade.write(tmp_path / "m.gguf", tiny.model(), tensors=tensors))


@pytest.mark.parametrize(
    ("name", "key"),
    [("qwen3.5", "qwen35.attention.recurrent_layers"), ("olmo3", "olmo2.attention.sliding_window_pattern")],
)
def test_a_list_of_blocks_is_obeyed(tmp_path, ours, name, key):
    """The two blocks change places, which no period can say."""

    def swap(tensors):
        blocks = {name: tensors.pop(name) for name in list(tensors) if name.startswith("blk.")}
        tensors.update({f"blk.{1 - int(name[4])}{name[5:]}": tensor for name, tensor in blocks.items()})

    assert torch.equal(logits(rewrite(ours[name], tmp_path / "same.gguf", {key: [True, False]})), logits(ours[name]))
    swapped = GgufSource(rewrite(ours[name], tmp_path / "swapped.gguf", {key: [False, True]}, swap))
    assert swapped.config.layer_types == GgufSource(ours[name]).config.layer_types[::-1]
    with pytest.raises(TightgridError, match="not a whole number for each block"):
        GgufSource(rewrite(ours[name], tmp_path / "short.gguf", {key: [True]}))


@pytest.fixture(scope="module")
def wide():
    return tiny.model(hidden_size=128, num_hidden_layers=1, initializer_range=0.04)


def test_q1_0_and_a_matrixs_own_scale_are_llama_cpps(tmp_path, wide):
    blocks = np.random.default_rng(0).integers(0, 256, (128, 18), np.uint8)
    blocks[:, :2] = np.linspace(0.01, 0.03, 128, dtype=np.float16)[:, None].view(np.uint8)
    tensors = {"blk.0.ffn_up.weight": (blocks, gguf.GGMLQuantizationType.Q1_0)}
    tensors |= {"blk.0.ffn_up.scale": np.float32([3]), "blk.0.ffn_up.input_scale": np.float32([0.5])}
    assert error_against_llama_cpp(handmade.write(tmp_path / "m.gguf", wide, tensors=tensors)) < 0.02


@pytest.mark.parametrize(
    ("number", "row", "values"),
    [
        (42, b"\x00\x38" + b"\xe4" * 16 + b"\x00\xc0" + b"\x1b" * 16, [-0.5, 0, 0.5, 1] * 16 + [-4, -2, 0, 2] * 16),
        (43, b"\x38\xc4\x7e\x01" * 32, [1, -3, 448, 2**-9] * 32),
    ],
    ids=["Q2_0", "F8_E4M3"],
)
def test_types_that_the_gguf_package_lacks(tmp_path, wide, monkeypatch, number, row, values):
    with monkeypatch.context() as patch:  # so that its writer takes them
        patch.setitem(gguf.GGML_QUANT_SIZES, number, (128, len(row)))
        data = np.tile(np.frombuffer(row, np.uint8), (128, 1))
        path = handmade.write(tmp_path / "m.gguf", wide, tensors={"blk.0.ffn_up.weight": (data, number)})
    found = GgufSource(path).runnable(CPU, 0).model.layers[0].mlp.up_proj(torch.eye(128))
    assert found.T.tolist() == [values] * 128
