import pytest
import tiny
import torch

import tightgrid
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes.fusing import FAMILIES, write_fused


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tied", [False, True])
def test_fusing_changes_the_weights_and_not_the_logits(tmp_path, family, tied):
    sizes = {"hidden_size": 96, "head_dim": 24, "attention_bias": True, "mlp_bias": True}
    source = tiny.save(tmp_path / "source", family, tie_word_embeddings=tied, **sizes)
    (tmp_path / "fused").mkdir()
    write_fused(FloatModel(Source(source), torch.device("cpu")), 0, tmp_path / "fused")
    original, fused = tiny.plain(source), tiny.plain(tmp_path / "fused")
    assert tiny.distance(tiny.logits(fused), tiny.logits(original)) < 1e-5
    for name, weight in fused.state_dict().items():
        assert weight.ndim == 1 or tiny.distance(weight, original.state_dict()[name]) > 1, name


def test_the_second_table_is_counted_and_said(tmp_path, text):
    source = tiny.save(tmp_path / "source", tie_word_embeddings=True)
    plain, fused = (tiny.quantize(source, tmp_path / r, rotate=r, bits=8, calibration=text) for r in ("none", "fused"))
    assert fused.bytes - plain.bytes == tiny.VOCABULARY * 64 * 4
    assert "81.9 kB more" in fused.notes[0]
    assert tiny.distance(tiny.logits(tightgrid.load(tmp_path / "fused")), tiny.logits(tiny.plain(source))) < 0.04


@pytest.mark.parametrize(
    ("family", "tied", "options", "expected"),
    [
        ("llama", False, {}, "fused"),
        ("qwen3", False, {"bits": 3}, "fused"),
        ("llama", True, {}, "none"),
        ("llama", False, {"bits": 5}, "none"),
        ("llama", False, {"rotate": "none"}, "none"),
        ("llama", False, {"preset": "paper"}, "none"),
        ("gpt2", False, {}, "none"),
    ],
)
def test_presets_fuse_where_it_is_free_and_say_so(tmp_path, text, family, tied, options, expected):
    source = tiny.save(tmp_path / "source", family, tie_word_embeddings=tied)
    summary = tiny.quantize(source, tmp_path / "out", calibration=text, **options)
    tables = (model.get_input_embeddings().weight for model in (tightgrid.load(tmp_path / "out"), tiny.plain(source)))
    assert summary.recipe["rotate"] == expected
    assert torch.equal(*tables) == (expected == "none")
    assert any("adapters" in note for note in summary.notes) == (expected == "fused")
