"""`--format mlx`, opened by mlx-lm and multiplied in its packed form."""

import json

import mlx.core as mx
import mlx_lm
import numpy as np
import pytest
import releases
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.folders.mlx import Mlx

IDS = torch.arange(1, 25)[None]
ROWS = torch.randint(tiny.VOCABULARY, (4, 64), generator=torch.Generator().manual_seed(0))
ROPE = {"rope_parameters": {"rope_type": "linear", "factor": 2.0, "rope_theta": 500.0}}


def assert_mlx_lm_agrees(folder, ours):
    model, _ = mlx_lm.load(folder)
    model.set_dtype(mx.float32)
    assert tiny.distance(torch.from_numpy(np.array(model(mx.array(IDS.numpy())))), ours) < 1e-4


@torch.no_grad()
def logits(folder):
    return tightgrid.load(folder, dtype=torch.float32)(IDS).logits


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The summary and the configuration, once mlx-lm has given the logits of the checkpoint behind them."""
    write, ours = Mlx.write, []
    monkeypatch.setattr(
        Mlx, "write", lambda self, native, *rest: ours.append(logits(native.folder)) or write(self, native, *rest)
    )

    def quantize(source, **options):
        summary = tiny.quantize(source, tmp_path / "out", calibration=ROWS, format="mlx", rotate="none", **options)
        assert_mlx_lm_agrees(tmp_path / "out", ours[0])
        assert summary.checked_by == "mlx-lm"
        return summary, json.loads((tmp_path / "out/config.json").read_text())["quantization"]

    return quantize


def test_by_default_it_has_the_layout_of_mlx_lms_own_converter_and_loses_less(tmp_path, run):
    source = tiny.save(tmp_path / "source", dtype=torch.bfloat16, num_hidden_layers=1, tie_word_embeddings=True)
    summary, described = run(source, preset="balanced")
    mlx_lm.convert(str(source), str(tmp_path / "theirs"), quantize=True)
    files = [load_file(tmp_path / name / "model.safetensors") for name in ("out", "theirs")]
    ours, theirs = ({name: (tensor.shape, tensor.dtype) for name, tensor in file.items()} for file in files)
    assert (ours, described) == (theirs, {"group_size": 64, "bits": 4, "mode": "affine"})
    assert (summary.bits_per_weight, summary.bytes) == (4.5, sum(tensor.nbytes for tensor in files[1].values()))
    ours, theirs = tightgrid.evaluate([tmp_path / "out", tmp_path / "theirs"], ROWS.flip(1), reference=source)
    assert 0 < ours["kl"] < 0.8 * theirs["kl"]
    with pytest.raises(TightgridError, match="neither run --tasks nor write"):
        tightgrid.evaluate(source, reference=tmp_path / "out")


def test_experts_and_tables_of_mixed_widths_within_a_size(tmp_path, run):
    source = tiny.save(tmp_path / "source", "mixtral", num_hidden_layers=1, num_local_experts=2)
    summary, described = run(source, size=112_000, candidates=8)
    assert 90_000 < summary.file_bytes <= 112_000
    assert len({kind for kind in summary.types.values() if kind.startswith("UINT")}) > 1
    assert any(isinstance(own, dict) for own in described.values())
    assert summary.types["lm_head.weight"] != "F32" != summary.types["model.embed_tokens.weight"]


def test_gpt2_with_a_float_layer(tmp_path, run):
    run(tiny.save(tmp_path / "source", "gpt2", num_hidden_layers=1, n_inner=256), preset="paper", bits=3, ignore="c_fc")


@pytest.mark.parametrize(("grid", "stored"), [("full", 5.5), ("affine", 6)])
def test_a_native_checkpoint_is_exported_exactly(tmp_path, grid, stored):
    source = tiny.save(tmp_path / "source", num_hidden_layers=1, **ROPE)
    tiny.quantize(
        source, tmp_path / "native", calibration=ROWS, grid=grid, bits=5, engine="rtn", rotate="none", ignore="mlp"
    )
    done = tightgrid.export(tmp_path / "native", tmp_path / "out", format="mlx")
    assert_mlx_lm_agrees(tmp_path / "out", logits(tmp_path / "native"))
    assert done.bits_per_weight == stored


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bits": 7}, "--bits 6 or 8"),
        ({"group_size": 16}, "--group-size 64 or 32"),
        ({"embedding_bits": 7}, "--embedding-bits 2, 3, 4, 5, 6 or 8"),
        ({"type": "FP8"}, "mlx cannot hold FP8"),
    ],
)
def test_what_is_refused(tmp_path, llama, options, message):
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(llama, tmp_path / "out", format="mlx", **options)


def test_a_rope_scaling_that_mlx_lm_would_ignore_is_refused(tmp_path):
    source = tiny.save(tmp_path / "source", "mixtral", num_hidden_layers=1, **ROPE)
    with pytest.raises(TightgridError, match="linear rope scaling"):
        tiny.quantize(source, tmp_path / "out", format="mlx")


def test_gemma4s_settings_serve_mlx_lm_and_transformers(tmp_path, run, command):
    releases.save(tmp_path / "source", "gemma4-small", whole=False, spare=False)
    run(tmp_path / "source", bits=8)
    assert tightgrid.evaluate(tmp_path / "out", ROWS, reference=tmp_path / "source")["kl"] < 0.01
    assert "Run it with mlx_lm.generate" in command("generate", tmp_path / "out", "the grid").err
