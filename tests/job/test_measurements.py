"""--measurements: what is kept serves later runs, and only those of the same model and text."""

import json
import shutil
import threading
from pathlib import Path

import pytest
import tiny

import tightgrid
from tightgrid import TightgridError, recipe
from tightgrid.runtime.kept import KeptStore

MEASURING = {"writing text", "sensitivity", "allocation"}
SMALL = {"preset": "balanced", "samples": 2, "seq_len": 32, "candidates": 4}


@pytest.fixture(autouse=True)
def without_llama_cpp(monkeypatch):
    monkeypatch.setenv("PATH", "")


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("sources") / "m", num_hidden_layers=1)


@pytest.fixture(scope="module")
def first(tmp_path_factory, source, text):
    folder = tmp_path_factory.mktemp("first")
    tiny.quantize(source, folder / "out", calibration=text, bits=4.5, measurements=folder / "kept", **SMALL)
    return folder


@pytest.fixture
def kept(tmp_path, first):
    return shutil.copytree(first / "kept", tmp_path / "kept")


def test_a_file_is_the_same_alone_with_others_and_from_kept_measurements(tmp_path, monkeypatch):
    """Under 4 bits `best` tunes codes too, and each file extrapolates the types that the other sweeps."""
    monkeypatch.setattr(recipe, "_MOST_SWEPT_TOKENS", 5 * 8)
    wide = {"hidden_size": 256, "intermediate_size": 32, "num_attention_heads": 2, "num_hidden_layers": 1}
    source = tiny.save(tmp_path / "m", tie_word_embeddings=True, **wide)
    options = SMALL | {"preset": "best", "seq_len": 8, "samples": 4, "teacher_samples": 3}
    small, fine, finer = tiny.quantize(source, tmp_path / "all", size="64kB", type=["Q4_K_M", "Q8_0"], **options)
    options |= {"measurements": tmp_path / "kept"}
    for together, amount, measured in (
        (finer, {"type": "Q8_0"}, MEASURING),
        (fine, {"type": "Q4_K_M"}, set()),
        (small, {"size": "64kB"}, set()),
    ):
        alone = tiny.quantize(source, tmp_path / Path(together.output).name, **amount | options)
        assert Path(alone.output).read_bytes() == Path(together.output).read_bytes()
        assert MEASURING & alone.phases.keys() == measured


def test_another_format_adds_what_it_lacks_and_needs_no_calibration(tmp_path, source, text, kept):
    before = tiny.files(kept)
    later = tiny.quantize(source, tmp_path / "later.gguf", measurements=kept, **SMALL)
    assert MEASURING & later.phases.keys() == {"allocation"}
    assert before.items() < tiny.files(kept).items()
    tiny.quantize(source, tmp_path / "alone.gguf", calibration=text, **SMALL)
    assert (tmp_path / "later.gguf").read_bytes() == (tmp_path / "alone.gguf").read_bytes()


def test_a_fused_rotation_has_measurements_of_its_own(tmp_path, source, kept):
    fused = tiny.quantize(source, tmp_path / "out", rotate="fused", measurements=kept, **SMALL)
    assert "sensitivity" in fused.phases
    assert len(list(kept.glob("sensitivity-*"))) == 2


def test_a_part_that_was_cut_short_is_measured_again(tmp_path, source, first, kept):
    (part,) = kept.glob("sensitivity-*")
    part.with_suffix(".draft").write_bytes(b"left by a run that was killed")
    part.write_bytes(part.read_bytes()[:-8])
    again = tiny.quantize(source, tmp_path / "out", bits=4.5, measurements=kept, **SMALL)
    assert MEASURING & again.phases.keys() == {"sensitivity"}
    assert tiny.files(tmp_path / "out") == tiny.files(first / "out")
    assert tiny.files(kept) == tiny.files(first / "kept")


def test_a_run_waits_for_another_that_is_measuring_and_takes_its_result(tmp_path, source, first, kept, caplog):
    (part,) = kept.glob("sensitivity-*")
    part.unlink()
    holds, is_awaited = threading.Event(), threading.Event()

    def other_run():
        with KeptStore(kept).adding():
            holds.set()
            is_awaited.wait(60)
            shutil.copy(first / "kept" / part.name, part)

    caplog.handler.addFilter(lambda record: "Waiting for another run" in record.msg and is_awaited.set())
    threading.Thread(target=other_run).start()
    holds.wait()
    with caplog.at_level("INFO"):
        summary = tiny.quantize(source, tmp_path / "out", measurements=kept, **SMALL)
    caplog.handler.filters.clear()
    assert is_awaited.is_set() and "sensitivity" not in summary.phases


def test_measurements_of_another_model_or_text_are_refused_with_what_differs(tmp_path, source, kept):
    before, other = tiny.files(kept), tiny.save(tmp_path / "other", num_hidden_layers=1, seed=1)
    for model, options, message in (
        (other, {}, "another model: the source differs in model.safetensors"),
        (source, {"calibration": [tiny.prose(500, seed=1)]}, "another text: --calibration gives other tokens"),
        (source, {"seq_len": 16, "seed": 1}, "--seq-len was 32 and is 16 now, --seed was 0 and is 1 now"),
    ):
        with pytest.raises(TightgridError, match=message):
            tiny.quantize(model, tmp_path / "out", measurements=kept, **SMALL | options)
    assert tiny.files(kept) == before and not list(tmp_path.glob("out*"))


def test_what_is_not_our_measurements_is_refused_and_left_alone(tmp_path, source, kept):
    (theirs := tmp_path / "theirs").mkdir()
    (theirs / "measurements.json").write_text('{"height": 3}')
    tiny.edit_json(kept / "measurements.json", lambda header: header.update(version=2))
    for path, message in (
        (theirs, "something other than"),
        (theirs / "measurements.json", "something other than"),
        (theirs / "measurements.json/inside", "no folder"),
        (kept, "format version 2"),
        (tmp_path / "out/kept", "one inside the other"),
    ):
        with pytest.raises(TightgridError, match=message):
            tiny.quantize(source, tmp_path / "out", measurements=path)
    assert tiny.files(theirs) == {"measurements.json": b'{"height": 3}'} and not list(tmp_path.glob("out*"))


def test_version_1_opens_and_nothing_is_measured_again(tmp_path):
    """Never regenerate tests/measurements: users have folders like it."""
    fixture = shutil.copytree(Path(__file__).parents[1] / "measurements/v1", tmp_path / "v1")
    assert json.loads((fixture / "kept/measurements.json").read_text())["version"] == 1
    options = {"samples": 2, "seq_len": 16, "bits": 4.9, "embedding_bits": 4, "teacher_samples": 1}
    summary = tightgrid.quantize(fixture / "source", tmp_path / "out", measurements=fixture / "kept", **options)
    assert not MEASURING & summary.phases.keys()
    assert summary.calibration == "2 windows, 32 tokens, from the text given"
    assert len(summary.layers) > 1 and summary.check["kl"] < 0.02
