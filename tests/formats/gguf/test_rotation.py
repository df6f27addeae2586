"""`--rotate hadamard`, which the tests' llama.cpp ignores. `benchmarks.consumers.rotation` runs it in a newer one."""

import forked
import gguf
import handmade
import llama
import numpy as np
import on_device
import pytest
import releases
import tiny
import torch
from scipy.linalg import block_diag, hadamard

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf import writer
from tightgrid.formats.gguf.reading.source import GgufSource
from tightgrid.formats.gguf.rotation import block_size

EIGHT_BITS = {"type": "Q8_0", "pure": True, "rotate": "hadamard", "samples": 1}
FIXED = {"transform": "normalized-sylvester-walsh-hadamard", "axis": "input-last-dimension"}


def stored(path):
    """The rotation's keys and all tensors, as the gguf package reads them."""
    reader, prefix = gguf.GGUFReader(path), "prism.hadamard."
    keys = {key.removeprefix(prefix): field.contents() for key, field in reader.fields.items() if prefix in key}
    return keys, {tensor.name: gguf.dequantize(tensor.data, tensor.tensor_type) for tensor in reader.tensors}


def rotated(weight, keys):
    """W·D·H, as llama.cpp defines it."""
    width, size = weight.shape[-1], keys["block_size"]
    signs = np.ones(width)
    if keys["sign_mode"] == "explicit":
        start = sum(keys["sign_widths"][: keys["sign_widths"].index(width)])
        signs = np.array(keys["sign_values"][start : start + width])
    return (weight * signs @ block_diag(*[hadamard(size) / size**0.5] * (width // size))).astype(np.float32)


@pytest.fixture
def without_llama_cpp(monkeypatch):
    monkeypatch.setenv("PATH", "")


@pytest.mark.parametrize("is_tied", [True, False])
def test_the_file_holds_the_sources_weights_as_llama_cpp_rotates_them(tmp_path, text, without_llama_cpp, is_tied):
    source = tiny.save(tmp_path / "source", num_hidden_layers=1, intermediate_size=192, tie_word_embeddings=is_tied)
    tiny.quantize(source, path := tmp_path / "out.gguf", calibration=text, **EIGHT_BITS)
    (keys, tensors), floats = stored(path), handmade.parts(tiny.plain(source))[1]
    assert keys.items() >= (FIXED | {"block_size": 64, "sign_widths": [64, 192], "version": 1 + is_tied}).items()
    assert keys.get("tied_output", False) == is_tied and keys["inverse_weight_names"] == ["token_embd.weight"]
    assert {*keys["sign_values"]} == {-1, 1}
    matrices = {name for name, tensor in floats.items() if tensor.ndim == 2}
    assert {*keys["weight_names"]} == matrices - {"token_embd.weight"}
    for name in matrices:
        assert tiny.distance(torch.tensor(tensors[name]), torch.tensor(rotated(floats[name], keys))) < 0.02


@pytest.mark.parametrize(("name", "options"), [("qwen3.5-moe", {}), ("qwen3-next", {"preset": "balanced"})])
def test_hybrids_and_experts_leave_out_only_what_llama_cpp_refuses(tmp_path, text, without_llama_cpp, name, options):
    releases.save(source := tmp_path / "source", name, num_experts_per_tok=4)
    summary = tiny.quantize(source, path := tmp_path / "out.gguf", calibration=text, **EIGHT_BITS | options)
    keys = stored(path)[0]
    left_out = {tensor for tensor, kind in summary.types.items() if kind == "Q8_0"} - {*keys["weight_names"]}
    small = {"ssm_ba"} if name == "qwen3-next" else {"ssm_alpha", "ssm_beta"}
    assert {tensor.split(".")[-2] for tensor in left_out} == {"token_embd", *small}
    assert keys.get("gdn_v_grouped", False) == (name == "qwen3.5-moe")
    assert tightgrid.evaluate(path, text, reference=source, windows=1)["kl"] < 1e-3


def test_a_template_with_joined_layers(tmp_path, text, without_llama_cpp):
    source = tiny.save(tmp_path / "source", num_hidden_layers=1)
    template = handmade.write_joined(tmp_path / "float.gguf", tiny.plain(source))
    tiny.quantize(source, path := tmp_path / "out.gguf", calibration=text, template=template, **EIGHT_BITS)
    assert "blk.0.attn_qkv.weight" in stored(path)[0]["weight_names"]
    assert tightgrid.evaluate(path, text, reference=source, windows=1)["kl"] < 1e-3


@pytest.mark.parametrize(
    ("weights_by_width", "size"),
    [
        ({576: 80, 1536: 27}, 64),  # SmolLM2-135M, in millions
        ({4096: 6150, 14336: 1880}, 2048),  # Llama 3 8B
        ({2048: 20800, 4096: 400, 768: 9660}, 256),  # Qwen3-30B-A3B
        ({4096: 6000, 4128: 100}, 4096),
        ({16384: 1}, 8192),
    ],
)
def test_the_block_is_the_largest_unless_few_weights_hold_it_back(weights_by_width, size):
    assert block_size(weights_by_width) == size


def test_a_rotated_run_measures_only_its_damages_and_says_what_it_needs(tmp_path, text):
    llama.program("llama-results")
    source, kept = tiny.save(tmp_path / "source", num_hidden_layers=1), tmp_path / "kept"
    plain = tiny.quantize(source, tmp_path / "plain.gguf", type="Q5_0", calibration=text, measurements=kept)
    assert plain.checked_by == "llama.cpp" and not stored(tmp_path / "plain.gguf")[0]
    before = {path.name for path in kept.iterdir()}
    options = {"format": "gguf", "type": ["Q5_0", "Q5_1"], "rotate": "hadamard", "measurements": kept}
    summary, _ = tiny.quantize(source, folder := tmp_path / "out", **options)
    assert {path.name.partition("-")[0] for path in kept.iterdir() if path.name not in before} == {"damage"}
    assert 0.95 * plain.file_bytes < summary.file_bytes <= plain.file_bytes + 512  # which spent no bytes on keys

    assert all("hadamard" in path.name for path in folder.glob("*.gguf"))
    assert "garbage" in str(summary.warnings) and "garbage" in (folder / "README.md").read_text()
    assert summary.checked_by == "the gguf package" and "too old for this file" in str(summary.warnings)


def test_the_check_still_finds_a_wrong_file_beside_an_old_llama_cpp(tmp_path, text, monkeypatch):
    llama.program("llama-results")
    right = writer.rotation_keys
    monkeypatch.setattr(writer, "rotation_keys", lambda *given: right(*given) | {"prism.hadamard.block_size": 32})
    source = tiny.save(tmp_path / "source", num_hidden_layers=1)
    with pytest.raises(TightgridError, match="does not compute what the quantized model does"):
        tiny.quantize(source, tmp_path / "out.gguf", calibration=text, **EIGHT_BITS)


def test_tuning_keeps_the_rotation(tmp_path, text, without_llama_cpp):
    source = tiny.save(tmp_path / "source", num_hidden_layers=1)
    options = {"type": "Q4_0", "pure": True, "rotate": "hadamard", "distill": 1}
    summary = tiny.quantize(source, tmp_path / "out.gguf", calibration=text, **options)
    before = next(note for note in summary.notes if "Distillation" in note).partition(" from ")[2].split()[0]
    assert float(before) < 0.02 and summary.check["kl"] < 0.02


@pytest.mark.parametrize(
    ("family", "kind", "message"),
    [("qwen2", "hadamard", "only for llama, qwen3"), ("llama", "whiten", "Give --rotate hadamard, fused or none")],
)
def test_what_llama_cpp_cannot_rotate_is_refused_before_any_work(tmp_path, family, kind, message):
    source = tiny.save(tmp_path / "source", family)
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(source, tmp_path / "out.gguf", rotate=kind)
    assert list(tmp_path.iterdir()) == [source]


def test_the_papers_rotation_is_not_exported(tmp_path, text):
    """Its widths fit llama.cpp's one block, but each layer has signs of its own."""
    source = tiny.save(tmp_path / "source", num_hidden_layers=1, intermediate_size=64)
    tiny.quantize(source, tmp_path / "native", calibration=text, rotate="hadamard")
    with pytest.raises(TightgridError, match="straight to a GGUF"):
        tightgrid.export(tmp_path / "native", tmp_path / "out.gguf")


def handmade_rotated(path, model, **changes):
    names = ["blk.0.ffn_down.weight", "blk.1.attn_q.weight"]
    keys = FIXED | {"version": 1, "block_size": 16, "weight_names": names, "sign_mode": "explicit"}
    keys |= {"inverse_weight_names": ["token_embd.weight"], "sign_widths": [128, 64], "sign_values": [1, -1, -1] * 64}
    keys |= {"sign_mode": changes.get("sign_mode") or "explicit"}
    floats = handmade.parts(model)[1]
    tensors = {name: rotated(floats[name], keys) for name in (*names, "token_embd.weight")}
    keys = {f"prism.hadamard.{key}": value for key, value in (keys | changes).items()}
    return handmade.write(path, model, keys, tensors)


@pytest.mark.parametrize("mode", ["explicit", "identity"])
def test_another_tools_rotated_file_is_read(tmp_path, mode):
    model = tiny.model()
    read = GgufSource(handmade_rotated(tmp_path / "m.gguf", model, sign_mode=mode)).load_to_write(torch.device("cpu"))
    assert tiny.distance(tiny.logits(read), tiny.logits(model)) < 1e-5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 3}, "Cannot run .*version is 3"),
        ({"version": None}, "lacks the key prism.hadamard.version"),
        ({"transform": "fourier"}, "Cannot run .*'fourier'"),
        ({"gdn_v_grouped": True}, "not for llama"),
        ({"version": 2, "tied_output": True}, "do not fit its table and its head"),
        ({"block_size": 128}, "block_size of 128"),
        ({"block_size": 0}, "block_size of 0"),
        ({"weight_names": ["blk.0.attn_norm.weight"]}, "does not take it"),
        ({"weight_names": ["blk.7.attn_q.weight"]}, "lacks that tensor"),
        ({"sign_values": [1, 2, -1] * 64}, "one vector of ±1"),
        ({"sign_widths": [64, 64]}, "one vector of ±1"),
        ({"sign_widths": [192]}, "no signs for the width 64"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_rotation_that_does_not_fit_is_refused(tmp_path, changes, message):
    with pytest.raises(TightgridError, match=message):
        GgufSource(handmade_rotated(tmp_path / "m.gguf", tiny.model(), **changes))


def test_another_device_rotates_experts_and_tables(tmp_path, text, without_llama_cpp):
    source = tiny.save(tmp_path / "source", "mixtral", num_hidden_layers=1, num_experts_per_tok=4)
    words = ["quantize", source, "-o", path := tmp_path / "out.gguf", "--calibration", text, "--rotate=hadamard"]
    words += ["--type=Q8_0", "--pure", "--samples=2", "--seq-len=24", "--candidates=4", "--preset=fast"]
    with forked.worker() as worker:
        done = worker.apply(on_device.command, (list(map(str, words)),))
    assert (done.status, done.peak > 0) == (0, True), done.err
    assert "blk.0.ffn_down_exps.weight" in stored(path)[0]["weight_names"]
    assert tightgrid.evaluate(path, text, reference=source, windows=1)["kl"] < 1e-3
