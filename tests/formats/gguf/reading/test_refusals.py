import os
import struct
import subprocess
import sys

import gguf
import handmade
import numpy as np
import pytest
import tiny

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf.reading.file import GgufFile
from tightgrid.formats.gguf.reading.source import GgufSource


@pytest.fixture(scope="module")
def model():
    return tiny.model()


@pytest.fixture(scope="module")
def good(tmp_path_factory, model):
    return handmade.write(tmp_path_factory.mktemp("good") / "good.gguf", model)


def start(tensors=0, keys=1, version=3):
    return b"GGUF" + struct.pack("<IQQ", version, tensors, keys)


def key(form, *values):
    return start() + struct.pack(f"<Q1s{form}", 1, b"k", *values)


def tensor(name, shape, kind=0, offset=0):
    return struct.pack(f"<Q1sI{len(shape)}QIQ", 1, name, len(shape), *shape, kind, offset)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"<!DOCTYPE html>", "not a GGUF file"),
        (b"version https://git-lfs.github.com/spec/v1", "Git LFS pointer"),
        (start(version=1), "version 1"),
        (start(version=3 << 24), "big-endian"),
        (start(tensors=2**62), "tensors that it claims"),
        (start(keys=10**6), "1,000,000 keys, more than any"),
        (start(keys=3), "the key '' twice"),
        (start() + struct.pack("<Q", 10**6), "in the name of a key"),
        (key("IQ", 8, 2**63), "bytes of k that it claims"),
        (key("IIQ", 9, 8, 3 * 10**6), "items of k, more than any"),
        (key("IIQQ", 9, 8, 2, 2**64 - 1), "too soon for k"),
        (key("IIQ", 9, 4, 2**25), "header would take more than"),
        (key("IIQ", 9, 9, 1), "array of neither"),
        (key("I", 13), "unknown type 13"),
        (start(1, 0) + tensor(b"t", [1] * 5), "5 dimensions"),
        (start(1, 0) + tensor(b"t", [2**32, 2**32]), "claims that t ends at byte"),
        (start(1, 0) + tensor(b"t", [8], offset=2**63), "claims that t ends at byte"),
        (start(1, 0) + tensor(b"t", [8], offset=4), "no multiple of 32"),
        (start(1, 0) + tensor(b"t", [0, 2**60]), "cannot hold"),
        (start(1, 0) + tensor(b"t", [32], kind=12), "Q4_K cannot hold"),
        (start(1, 0) + tensor(b"t", [32], kind=999), "type 999"),
        (start(2, 0) + tensor(b"t", [16]) + tensor(b"u", [8], offset=32), "t and u overlap"),
        (start(0, 0), "holds no tensors"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_headers_that_lie(tmp_path, content, message):
    (path := tmp_path / "m.gguf").write_bytes(content)
    os.truncate(path, 2**28)  # a hole, so that its length excuses most counts
    with pytest.raises(TightgridError, match=message):
        GgufFile(path)


def test_a_file_cut_anywhere(tmp_path, good):
    (path := tmp_path / "cut.gguf").write_bytes(good.read_bytes())
    for size in (path.stat().st_size - 1, 50_000, *range(9000, 30, -131), *range(30, -1, -1)):
        os.truncate(path, size)
        with pytest.raises(TightgridError, match="cut.gguf is " + ("truncated" if size >= 4 else "not a GGUF")):
            GgufFile(path)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"llama.block_count": 10**9}, "block_count of 1,000,000,000"),
        ({"llama.block_count": 1}, "block_count of 1, and its tensors have 2"),
        ({"llama.context_length": 2**32 - 1}, "context_length of 4,294,967,295"),
        ({"llama.embedding_length": 2**30}, "its tensors have 64"),
        ({"llama.feed_forward_length": 2**30}, "its tensors have 128"),
        ({"llama.feed_forward_length": [128, 64]}, "blocks differ"),
        ({"llama.attention.head_count": 0}, "head_count of 0"),
        ({"llama.attention.head_count_kv": 3}, "cannot share 3"),
        ({"llama.attention.key_length": 2**30}, "its tensors have 16"),
        ({"llama.attention.layer_norm_rms_epsilon": float("nan")}, "epsilon is nan"),
        ({"llama.block_count": "two"}, "wrong type"),
        ({"llama.block_count": None}, "lacks the key llama.block_count"),
        ({"llama.vocab_size": 10**9}, "its table has 320 rows"),
        ({"tokenizer.ggml.token_type": [1]}, "in token_type"),
        ({"general.architecture": "mamba"}, "'mamba', and only .*llama, .*mistral3"),
        ({"general.type": "adapter"}, "its type is 'adapter'"),
        ({"llama.expert_count": 8, "llama.expert_used_count": 9}, "use 9 of 8 experts"),
        ({"llama.expert_count": 2**30, "llama.expert_used_count": 2}, "more than its tensors have"),
        ({"llama.nextn_predict_layers": 2}, "2 of its blocks are for drafts"),
        ({"llama.rope.scaling.type": "longrope"}, "longrope"),
        ({"llama.rope.dimension_count": 8}, "part of a head"),
        ({"llama.attention.head_count_kv": 4}, r"attn_k.weight has the shape \(32, 64\)"),
        ({"tokenizer.ggml.tokens": ["a"] * tiny.VOCABULARY}, "token 'a' twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_settings_that_do_not_fit(tmp_path, model, keys, message):
    with pytest.raises(TightgridError, match=message):
        GgufSource(handmade.write(tmp_path / "m.gguf", model, keys))


def test_tensors_that_do_not_fit(tmp_path, model):
    for tensors, message in (
        ({"blk.1.ffn_norm.weight": None}, "lacks the tensor blk.1.ffn_norm.weight"),
        ({"blk.0.attn_q_norm.weight": np.ones(16, np.float32)}, "no place for its tensor blk.0.attn_q_norm.weight"),
    ):
        with pytest.raises(TightgridError, match=message):
            GgufSource(handmade.write(tmp_path / "m.gguf", model, tensors=tensors))
    with pytest.raises(TightgridError, match="context_length of 1,000,000, and its tensors have 128"):
        GgufFile(handmade.write(tmp_path / "m.gguf", tiny.model("gpt2"), {"gpt2.context_length": 10**6}))


def test_weights_that_are_no_numbers(tmp_path, model, good, text):
    blocks = np.full((64, 68), 255, np.uint8), gguf.GGMLQuantizationType.Q8_0
    path = handmade.write(tmp_path / "nan.gguf", model, tensors={"blk.0.attn_q.weight": blocks})
    with pytest.raises(TightgridError, match="nan.gguf hold NaN"):
        tightgrid.evaluate([good, path], text, windows=1)


def test_the_command_refuses_without_importing_torch(tmp_path, model, good):
    path = handmade.write(tmp_path / "m.gguf", model, {"llama.block_count": 10**9})
    script = (
        "import sys; from tightgrid.cli import run; good, bad = sys.argv[1:]; "
        "print(run(['eval', good, bad, '--reference', good]), run(['generate', bad, 'a']), 'torch' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, good, path], capture_output=True, text=True)
    assert (done.stdout, done.stderr.count("block_count")) == ("2 2 False\n", 2)


def test_the_other_commands_say_which_take_a_gguf(command, tmp_path, good):
    done = command("export", good, "-o", tmp_path / "out", "--format", "gptq")
    assert done.status == 2 and "is a GGUF, which only `quantize`, `inspect`, `eval` and `generate` take" in done.err
    with pytest.raises(TightgridError, match="is a GGUF"):
        tightgrid.load(good)
    assert "It holds good.gguf" in command("generate", good.parent, "a").err
    assert "No such file" in command("generate", tmp_path / "absent.gguf", "a").err
