"""llama.cpp, and the gguf package where it is missing, compute from the file what transformers does."""

import shutil

import gguf
import llama
import pytest
import tiny
import torch
from exporting import Exporting

import tightgrid
from tightgrid import TightgridError
from tightgrid.model.source import Source

IDS = torch.tensor(tiny.tokenizer()(tiny.prose(60))["input_ids"][:80])
YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 64}
LLAMA3 = YARN | {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0}
BETAS = YARN | {"beta_fast": 4, "beta_slow": 2}
ROUNDED = {"bits": 8, "rotate": "none", "engine": "rtn", "rule": "minmax", "samples": 1, "seq_len": 16}
CHANGES = {
    "llama": {"attention_bias": True, "mlp_bias": True},
    "mistral": {"head_dim": 32},
    "qwen2": {"tie_word_embeddings": True},
    "qwen3": {},
    "gpt2": {},
}


@pytest.fixture(scope="module")
def natives(tmp_path_factory, text):
    """Nearly all float, since llama.cpp rounds the inputs of a quantized layer."""
    folder = tmp_path_factory.mktemp("natives")
    for family, changes in CHANGES.items():
        source = tiny.save(folder / f"{family}-source", family, **changes)
        tiny.quantize(source, folder / family, calibration=text, ignore=["*mlp*", "0.*attn"], **ROUNDED)
    return folder


def written(natives, folder, family, **config):
    native = shutil.copytree(natives / family, folder / "native")
    tiny.edit_json(native / "config.json", lambda value: value.update(config))
    Exporting("gguf", Source(native)).write(folder / "model.gguf")
    return folder / "model.gguf", Source(native)


@torch.no_grad()
def error(reading, folder):
    expected = tightgrid.load(folder).float()(reading.ids[None]).logits[0, :-1]
    return tiny.distance(reading.logits, expected)


def read_by_llama_cpp(path, native, ids=IDS):
    llama.program("llama-results")
    reading = Exporting("gguf", native).read(path, ids)
    assert reading.reader == "llama.cpp"
    return reading


@pytest.mark.parametrize("family", CHANGES)
def test_each_family_in_llama_cpp(natives, tmp_path, family):
    path, native = written(natives, tmp_path, family)
    reading = read_by_llama_cpp(path, native)
    assert reading.ids.tolist() == native.tokenizer(tiny.tokenizer().decode(IDS))["input_ids"][: len(IDS)]
    assert error(reading, native.folder) < 0.01


@pytest.mark.parametrize("family", CHANGES)
def test_each_family_without_llama_cpp(natives, tmp_path, monkeypatch, family):
    path, native = written(natives, tmp_path, family)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr("tightgrid.formats.gguf.decoding._WEIGHTS_AT_ONCE", 1000)
    reading = Exporting("gguf", native).read(path, IDS)
    assert reading.reader == "the gguf package"
    assert error(reading, native.folder) < 1e-5


@pytest.mark.parametrize(
    ("family", "rope"),
    [
        ("llama", LLAMA3),
        ("llama", BETAS | {"truncate": False, "attention_factor": 1.5}),
        ("qwen2", {"rope_type": "linear", "factor": 2.0}),
        ("qwen2", YARN),
        ("qwen3", YARN | {"attention_factor": 0.8}),
        ("mistral", YARN | {"mscale": 0.5, "mscale_all_dim": 2.0, "beta_fast": 32}),
    ],
    ids=str,
)
def test_scaled_rotary_embeddings(natives, tmp_path, family, rope):
    path, native = written(natives, tmp_path, family, rope_parameters=rope | {"rope_theta": 500.0})
    assert error(read_by_llama_cpp(path, native), native.folder) < 0.01


@pytest.mark.parametrize(
    ("rope", "cause"), [(BETAS, "beta_fast = 4"), (YARN | {"truncate": False}, "truncate = false")]
)
def test_yarn_that_the_file_could_not_describe_is_refused(natives, tmp_path, rope, cause):
    with pytest.raises(TightgridError, match=cause):
        written(natives, tmp_path, "qwen3", rope_parameters=rope | {"rope_theta": 500.0})


@pytest.mark.parametrize(
    ("family", "config"),
    [
        ("mistral", {}),
        ("qwen2", {"use_sliding_window": True, "layer_types": ["full_attention", "sliding_attention"]}),
    ],
)
def test_a_sliding_window_is_the_files_context(natives, tmp_path, family, config):
    path, native = written(natives, tmp_path, family, sliding_window=24, **config)
    assert gguf.GGUFReader(path).fields[f"{family.replace('mistral', 'llama')}.context_length"].contents() == 24
    assert any("window of 24 tokens" in note for note in Exporting("gguf", native).remarks().notes)
    reading = read_by_llama_cpp(path, native)
    assert len(reading.ids) == 24
    assert error(reading, native.folder) < 0.01


def test_a_window_that_is_switched_off_is_not_noted(natives, tmp_path):
    _, native = written(natives, tmp_path, "qwen2", sliding_window=24, use_sliding_window=False)
    assert not any("window" in note for note in Exporting("gguf", native).remarks().notes)


@pytest.mark.parametrize("ids", [[0, 0], [tiny.VOCABULARY - 1] * 5, list(range(170, 298))], ids=len)
def test_windows_that_make_poor_text(natives, tmp_path, ids):
    path, native = written(natives, tmp_path, "gpt2")
    assert error(read_by_llama_cpp(path, native, torch.tensor(ids)), native.folder) < 0.01


@pytest.mark.parametrize("reader", ["llama.cpp", "gguf package"])
def test_a_file_that_the_reader_refuses(natives, tmp_path, monkeypatch, reader):
    path, native = written(natives, tmp_path, "llama")
    path.write_bytes(path.read_bytes()[: gguf.GGUFReader(path).tensors[-1].data_offset])
    if reader == "llama.cpp":
        llama.program("llama-results")
    else:
        monkeypatch.setenv("PATH", "")
    with pytest.raises(TightgridError, match=f"{reader} cannot"):
        Exporting("gguf", native).read(path, IDS)


def test_a_program_that_does_not_start_is_passed_over(natives, tmp_path, monkeypatch):
    path, native = written(natives, tmp_path, "llama")
    (tmp_path / "llama-results").touch(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    reading = Exporting("gguf", native).read(path, IDS)
    assert reading.reader == "the gguf package" and "does not start" in reading.warning
