import pytest
import tiny
import torch

import tightgrid
from tightgrid.model.loading import Source
from tightgrid.model.subject import Subject
from tightgrid.pipeline.fusing import FAMILIES, fused_source


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("tied", [False, True])
def test_fusing_changes_the_weights_and_not_the_logits(tmp_path, family, tied):
    sizes = {"hidden_size": 96, "head_dim": 24, "attention_bias": True, "mlp_bias": True}
    source = tiny.save(tmp_path / "source", family, tie_word_embeddings=tied, **sizes)
    fused_source(Subject(Source(source), torch.device("cpu")), 0, tmp_path / "fused")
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
