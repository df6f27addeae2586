import dataclasses
import json

import pytest
import tiny

from tightgrid import TightgridError


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bits": 3.5, "group_size": 32},
        {"rotate": "fused", "format": "dense"},
        {"format": "compressed-tensors"},
        {"format": "gptq"},
        {"format": "gguf", "embedding_bits": 8},
    ],
    ids=str,
)
def test_a_dry_run_writes_nothing_and_foretells_the_size(tmp_path, text, options):
    source = tiny.save(tmp_path / "source", tie_word_embeddings=True, num_hidden_layers=1)
    forecast = tiny.quantize(source, tmp_path / "new" / "out", calibration=text, dry_run=True, **options)
    assert list(tmp_path.iterdir()) == [source]
    summary = tiny.quantize(source, tmp_path / "new" / "out", calibration=text, **options)
    assert forecast.bytes == pytest.approx(summary.bytes, rel=0.03)
    assert forecast.recipe == summary.recipe
    assert forecast.disk > summary.bytes
    with pytest.raises(dataclasses.FrozenInstanceError):
        forecast.bytes = 0


def test_the_plan_lists_the_passes_in_order(command, tmp_path, llama):
    words = ["quantize", llama, "-o", tmp_path / "out", "--dry-run"]
    passes = json.loads(command(*words, "--preset=best", "--bits=3.5", "--json").out)["passes"]
    assert list(passes) == ["text", "sensitivity", "allocation", "sweep", "distill", "publish"]
    shown = command(*words, "--preset=fast", "--rotate=none").out
    assert all(part in shown for part in ("Size", "Memory", "Disk", "sweep: 14 layers in 2 blocks"))
    assert "sensitivity" not in shown


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"format": "gptq", "rotate": "hadamard"}, "cannot hold"),
        ({"max_memory": 10**6}, "Too little memory"),
        ({"ignore": "nothing"}, "matches no layer"),
        ({"calibration": "absent.txt"}, "No such file"),
    ],
)
def test_a_dry_run_refuses_what_the_run_would(tmp_path, llama, options, message):
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(llama, tmp_path / "out", dry_run=True, **options)


def test_a_dry_run_refuses_an_output_that_cannot_be_written(llama, text):
    with pytest.raises(TightgridError, match="text.txt is not a folder"):
        tiny.quantize(llama, text / "out", dry_run=True)
