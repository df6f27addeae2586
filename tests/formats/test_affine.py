"""`--grid affine` in compressed-tensors and gptq."""

import json

import numpy as np
import pytest
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.native import Checkpoint

IDS = torch.arange(40)[None]
ROWS = torch.randint(tiny.VOCABULARY, (4, 64), generator=torch.Generator().manual_seed(0))


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("source"), num_hidden_layers=1)


def unsigned(words, bits):
    digits = np.unpackbits(words.contiguous().numpy().view(np.uint8), axis=-1, bitorder="little")
    return torch.from_numpy(digits.reshape(len(words), -1, bits) @ (1 << np.arange(bits)))


@pytest.mark.parametrize("options", [{"preset": "paper", "bits": 6}, {"bits": 3, "distill": 1}], ids=str)
def test_both_exports_hold_it(tmp_path, source, options):
    options = options | {"grid": "affine", "rotate": "none", "ignore": "self_attn"}
    summary = tiny.quantize(source, tmp_path / "native", calibration=ROWS, **options)
    done = tightgrid.export(tmp_path / "native", tmp_path / "out", format="compressed-tensors")
    with torch.no_grad():
        theirs, ours = tiny.plain(tmp_path / "out")(IDS).logits, tightgrid.load(tmp_path / "native")(IDS[:, :9]).logits
    assert tiny.distance(theirs[:, :9], ours) < 1e-5
    assert (done.checked_by, done.bits_per_weight) == ("transformers", summary.bits_per_weight)

    done = tightgrid.export(tmp_path / "native", tmp_path / "gptq", format="gptq")
    config = json.loads((tmp_path / "gptq/quantize_config.json").read_text())
    assert (config["checkpoint_format"], config["sym"], list(done.commands)) == ("gptq_v2", False, ["GPTQModel"])
    tensors, layer = load_file(tmp_path / "gptq/model.safetensors"), "model.layers.0.mlp.down_proj"
    group, zeros = tensors[f"{layer}.g_idx"].long(), unsigned(tensors[f"{layer}.qzeros"], config["bits"])
    levels = unsigned(tensors[f"{layer}.qweight"].T, config["bits"]) - zeros[group].T
    weight = Checkpoint(tmp_path / "native").matrix(layer).dequantize()
    assert torch.equal(levels * tensors[f"{layer}.scales"][group].T.float(), weight)
    assert len(zeros.unique()) > 1


def test_a_size_is_kept_and_the_head_stays_symmetric(tmp_path, source):
    options = {"candidates": 8, "grid": "affine", "format": "compressed-tensors", "rotate": "none", "size": 170_000}
    summary = tiny.quantize(source, tmp_path / "out", calibration=ROWS, **options)
    assert (summary.checked_by, summary.file_bytes <= 170_000) == ("transformers", True)
    assert summary.types["lm_head.weight"].startswith("INT")
    assert summary.types["model.layers.0.mlp.up_proj.weight"].startswith("UINT")


def test_transformers_is_not_offered_experts_with_zero_points(tmp_path):
    source = tiny.save(tmp_path / "source", "mixtral", num_hidden_layers=1)
    plan = tiny.quantize(source, tmp_path / "out", grid="affine", format="compressed-tensors", dry_run=True)
    assert "Not for transformers: it cannot load experts with zero points" in plan.notes[0]


@pytest.mark.parametrize(
    ("options", "message"), [({"format": "gguf"}, "Q4_1"), ({"groups": "ordered"}, "leave out --groups ordered")]
)
def test_what_is_refused(tmp_path, source, options, message):
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(source, tmp_path / "out", grid="affine", **options)
