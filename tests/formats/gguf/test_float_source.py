"""A float GGUF as the source. benchmarks/consumers/float_sources.py does the same on llama.cpp's converter's files."""

import json
import shutil

import gguf
import llama
import pytest
import releases
import tiny
import torch
import vocabularies

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf.container import Entry, write_files
from tightgrid.formats.gguf.conversion import ByFamily
from tightgrid.formats.gguf.entries import entries_of
from tightgrid.formats.gguf.metadata import metadata_of
from tightgrid.formats.gguf.reading.rows import all_values
from tightgrid.formats.gguf.reading.shards import read_shards
from tightgrid.formats.gguf.source import open_float
from tightgrid.formats.native import Contents
from tightgrid.formats.outline import Outline
from tightgrid.job import execute
from tightgrid.model.source import Source
from tightgrid.model.source.card import read_card
from tightgrid.model.source.deferred import computed

CHAT = "{% for m in messages %}<s>{{ m.role }}\n{{ m.content }}{% endfor %}<s>assistant\n"
LLAMA3 = {"rope_type": "llama3", "factor": 8.0, "low_freq_factor": 1.0, "high_freq_factor": 4.0, "rope_theta": 500.0}
OTHERS = {
    "llama": {"rope_parameters": LLAMA3 | {"original_max_position_embeddings": 64}, "attention_bias": True},
    "qwen2": {"tie_word_embeddings": True},
    "qwen3": {},
    "gpt2": {},
}
GENERAL = {
    "general.name": "Tiny Chat BF16",
    "general.license": "other",
    "general.license.name": "tiny-1.0",
    "general.tags": ["safetensors", "grids", "image-text-to-text", "text-generation"],
    "general.languages": ["en", "no"],
    "general.source.repo_url": "https://huggingface.co/someone/Tiny-Chat",
    "general.base_model.0.repo_url": "https://huggingface.co/someone/Tiny",
    "general.base_model.1.repo_url": "https://huggingface.co//home/secret/base",
    "general.description": "Tuned in /home/secret/runs/7 for a day.",
    "general.sampling.top_k": 7,
    "odd.key": gguf.GGUFValue([-1, 2], gguf.GGUFValueType.ARRAY, gguf.GGUFValueType.INT16),
}


def converted(folder, path, keys=(), edit=list, shard_size=None):
    """The model as a float GGUF. A key whose value is None is left out."""
    source = Source(folder)
    model, metadata = source.load(), metadata_of(source)
    floats = {name: tensor for name, tensor in model.state_dict().items() if name not in model.all_tied_weights_keys}
    entries = entries_of(ByFamily(source), Outline(source, Contents({}, {}, [], {}), floats))
    keys = {key: value for key, value in (metadata.keys | dict(keys)).items() if value is not None}
    write_files(path, keys.pop("general.architecture", metadata.architecture), keys, edit(entries), shard_size)
    return path


def stored(path):
    """Each tensor's type, and a hash of its values."""
    return {name: (t.type.name, hash(tuple(all_values(t).tolist()))) for name, t in read_shards(path).tensors.items()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    made = tiny.save(tmp_path_factory.mktemp("source"), dtype=torch.bfloat16)
    tiny.tokenizer(chat_template=CHAT).save_pretrained(made)
    return made


@pytest.fixture(scope="module")
def file(tmp_path_factory, folder):
    return converted(folder, tmp_path_factory.mktemp("secret") / "tiny-BF16.gguf", GENERAL)


@pytest.mark.parametrize("family", [*releases.LANGUAGE, *OTHERS])
def test_each_family_is_the_model_that_the_file_was_made_from(tmp_path, family):
    model = tiny.model(family, **OTHERS[family]) if family in OTHERS else releases.model(family, whole=False)
    model.bfloat16().save_pretrained(tmp_path)
    tiny.tokenizer().save_pretrained(tmp_path)
    original, source = Source(tmp_path), open_float(converted(tmp_path, tmp_path / "m.gguf"), None, False)

    found, expected = source.raw_tensors(), original.raw_tensors()
    assert found.keys() == expected.keys()
    for name, tensor in expected.items():
        assert found[name].dtype == tensor.dtype and torch.equal(computed(found[name]), tensor), name
    assert tiny.distance(tiny.logits(source.load()), tiny.logits(original.load())) < 1e-5


@pytest.mark.parametrize("options", [{"type": "IQ4_XS", "distill": 1}, {"bits": 4, "rotate": "fused"}], ids=str)
def test_on_its_own_text_it_gives_the_codes_that_the_folder_gives(tmp_path, folder, file, options):
    summary = tiny.quantize(file, tmp_path / "a.gguf", **options)
    tiny.quantize(folder, tmp_path / "b.gguf", **options)
    assert stored(tmp_path / "a.gguf") == stored(tmp_path / "b.gguf")
    assert summary.source_bytes == file.stat().st_size and "written by the model" in summary.calibration


def test_experts_get_the_types_that_they_get_from_the_folder(tmp_path):
    folder = tiny.save(tmp_path / "source", "mixtral", dtype=torch.float16)
    for name, source in (("a.gguf", converted(folder, tmp_path / "m.gguf")), ("b.gguf", folder)):
        tiny.quantize(source, tmp_path / name, calibration=[tiny.prose(2000)])
    assert stored(tmp_path / "a.gguf") == stored(tmp_path / "b.gguf")


def test_a_folder_of_sizes_keeps_the_files_keys_and_names_no_path(tmp_path, file, text):
    out, options = tmp_path / "out", {"calibration": text, "measurements": tmp_path / "measured"}
    tiny.quantize(file, out, type=["Q8_0", "Q4_K_M"], **options)
    tiny.quantize(file, out, type="Q5_K_M", tensor_type="attn_v=Q8_0", **options)

    assert sorted(path.name for path in out.glob("*.gguf")) == [f"tiny-{t}.gguf" for t in ("Q4_K_M", "Q5_K_M", "Q8_0")]
    ours, theirs = read_shards(out / "tiny-Q5_K_M.gguf"), read_shards(file)
    assert ours.tensors["blk.1.attn_v.weight"].type.name == "Q8_0"
    changed = {
        key
        for key, value in theirs.keys.items()
        if (ours.keys.get(key), ours.types.get(key)) != (value, theirs.types[key])
    }
    assert changed == {"general.description", "general.base_model.1.repo_url", "general.tags"}  # paths, and vision
    fields, words = read_card(out)
    assert (fields["base_model"], fields["license"], fields["license_name"]) == (
        "someone/Tiny-Chat",
        "other",
        "tiny-1.0",
    )
    assert fields["tags"] == ["tightgrid", "gguf", "grids", "text-generation"] and fields["language"] == ["en", "no"]
    assert "tightgrid quantize tiny-BF16.gguf -o tiny-Q8_0.gguf" in words and "[someone/Tiny]" in words
    assert "TEMPLATE" in (out / "tiny-Q8_0.Modelfile").read_text()
    assert not [path for path in out.iterdir() if b"secret" in path.read_bytes()]


def test_shards_resume_and_a_changed_one_stops_the_run(tmp_path, folder, file, text, monkeypatch):
    converted(folder, tmp_path / "m.gguf", shard_size=90_000)
    *_, last = shards = sorted(tmp_path.glob("m-*.gguf"))
    with monkeypatch.context() as patch, pytest.raises(TightgridError, match=f"{last.name} changed during the run"):
        publish = execute.publish
        patch.setattr(execute, "publish", lambda *arguments: (last.touch(), publish(*arguments)))
        tiny.quantize(shards[1], tmp_path / "a.gguf", calibration=text, rotate="hadamard")
    with monkeypatch.context() as patch:
        patch.setattr(execute, "solve", None)  # all is solved already
        tiny.quantize(shards[0], tmp_path / "a.gguf", calibration=text, rotate="hadamard")
    tiny.quantize(file, tmp_path / "b.gguf", calibration=text, rotate="hadamard")
    assert stored(tmp_path / "a.gguf") == stored(tmp_path / "b.gguf")
    last.unlink()
    with pytest.raises(TightgridError, match=f"{last.name} is missing"):
        tiny.quantize(shards[0], tmp_path / "c.gguf")


def test_another_format_and_inspect_start_from_it(tmp_path, folder, file, text, command):
    for name, source in (("a", file), ("b", folder)):
        tiny.quantize(source, tmp_path / name, format="gptq", group_size=32, calibration=text)
    assert tiny.files(tmp_path / "a")["model.safetensors"] == tiny.files(tmp_path / "b")["model.safetensors"]
    assert json.loads((tmp_path / "a/generation_config.json").read_text())["top_k"] == 7
    done = command("inspect", file, "-o", tmp_path / "a.html", "--type", "Q4_K_M", "--samples", 4, "--seq-len", 16)
    assert done.status == 0 and "-o tiny.gguf" in done.out and "secret" not in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize("kind", ["byte_level", "llama3", "sentencepiece", "gemma", "phi3"])
def test_its_tokenizer_cuts_text_as_llama_cpp_does(tmp_path, kind):
    family = {"gemma": "gemma4-moe", "phi3": "phi"}.get(kind, "olmo2")
    releases.model(family, vocab_size=vocabularies.ROWS, eos_token_id=None).save_pretrained(tmp_path)
    if kind == "sentencepiece":
        for name, content in vocabularies.sentencepiece_files().items():
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    elif kind == "llama3":
        vocabularies.byte_level(vocabularies.words(r"\p{N}{1,3}"), frame="<s> $A").save_pretrained(tmp_path)
    else:
        getattr(vocabularies, kind)().save_pretrained(tmp_path)
    path = converted(tmp_path, tmp_path / "m.gguf")
    tokenizer = open_float(path, None, False).tokenizer
    text = " <|user|> \n".join(vocabularies.TEXTS[:40]) + f"{tokenizer.eos_token}the\n\n\n grid"
    assert tokenizer(text)["input_ids"] == llama.tokenize(path, text)


def with_draft_head(entries):
    last = [entry for entry in entries if entry.name.startswith("blk.1.")]
    norms = [Entry(f"blk.2.nextn.{name}.weight", "F32", (64,), lambda: [torch.ones(64)]) for name in ("enorm", "hnorm")]
    joining = Entry("blk.2.nextn.eh_proj.weight", "F32", (64, 128), lambda: [torch.arange(64 * 128.0).sin()])
    block = [Entry(entry.name.replace("blk.1.", "blk.2."), entry.kind, entry.shape, entry.pieces) for entry in last]
    return [*entries, *block, *norms, joining]


def test_a_draft_head_is_kept_and_quantized_within_the_size(tmp_path, text):
    releases.save(tmp_path / "source", "glm4-moe", spare=False)
    keys = {"glm4moe.block_count": 3, "glm4moe.nextn_predict_layers": 1}
    path = converted(tmp_path / "source", tmp_path / "m.gguf", keys, with_draft_head)
    summary = tiny.quantize(path, tmp_path / "q.gguf", size="150KB", calibration=text)

    ours, theirs = read_shards(tmp_path / "q.gguf").tensors, read_shards(path).tensors
    assert ours.keys() == theirs.keys() and summary.file_bytes <= 150_000
    for name in (name for name in theirs if name.startswith("blk.2.")):
        is_matrix = len(theirs[name].shape) > 1 and "gate_inp" not in name
        assert ours[name].shape == theirs[name].shape and (ours[name].type.name != "F32") == is_matrix
        assert tiny.distance(all_values(ours[name]), all_values(theirs[name])) <= 0.25 * is_matrix
    for options, cause in (
        ({"rotate": "fused"}, "--rotate fused would break"),
        ({"format": "gptq"}, "gptq would lose"),
    ):
        with pytest.raises(TightgridError, match=f"{cause} its draft head"):
            tiny.quantize(path, tmp_path / "other.gguf", **options)
    tiny.quantize(path, tmp_path / "without.gguf", draft_head=False, rotate="fused", calibration=text)
    without = read_shards(tmp_path / "without.gguf")
    assert without.tensors.keys() == {name for name in theirs if not name.startswith("blk.2.")}
    assert without.keys["glm4moe.block_count"] == 2


def quantized_table(entries):
    return [Entry(entries[0].name, "Q8_0", (320, 64), lambda: [torch.ones(320 * 68, dtype=torch.uint8)]), *entries[1:]]


def with_rotary_factors(entries):
    return [*entries, Entry("rope_freqs.weight", "F32", (8,), lambda: [torch.arange(8, 0, -1.0)])]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"edit": quantized_table}, {}, "quantized already, 'token_embd.weight' to Q8_0. Give .* BF16 file"),
        ({"keys": {"general.architecture": "clip"}}, {}, r"\(mmproj\), not a model. Give the language model's"),
        ({"keys": {"general.type": "adapter"}}, {}, "an adapter, not a model. Merge it"),
        ({"keys": {"general.type": "imatrix"}}, {}, "an importance matrix, not a model.* --calibration"),
        ({"keys": {"general.architecture": "rwkv7"}}, {}, "its family is 'rwkv7'.* with this file as --template"),
        ({"keys": {"tokenizer.ggml.pre": "new"}}, {}, "pre-tokenizer is 'new'.* with this file as --template"),
        ({"keys": {"tokenizer.ggml.tokens": None}}, {}, "it has no vocabulary"),
        ({"edit": with_rotary_factors}, {}, "rope_freqs.weight is no rotary scaling"),
        ({}, {"revision": "main"}, "--revision is for a hub name"),
        ({}, {"template": True}, "Leave out --template"),
    ],
)
def test_what_is_no_source_is_refused_before_the_work(tmp_path, folder, change, options, message):
    path = converted(folder, tmp_path / "m.gguf", **change)
    options = {name: path if value is True else value for name, value in options.items()}
    with pytest.raises(TightgridError, match=message):
        tightgrid.quantize(path, tmp_path / "q.gguf", dry_run=True, **options)


def test_an_unfinished_download_is_refused(tmp_path, file):
    path = shutil.copy(file, tmp_path / "m.gguf")
    path.write_bytes(path.read_bytes()[:-70_001] + bytes(70_001))
    with pytest.raises(TightgridError, match="as when a download stops halfway"):
        tightgrid.quantize(path, tmp_path / "q.gguf", dry_run=True)


@pytest.mark.parametrize(
    ("name", "keys", "model", "stem"),
    [
        ("Tiny-1B.fp16.gguf", {"general.name": "9" * 40}, "Tiny-1B", "Tiny-1B"),
        ("ggml-model-f16.gguf", {"general.name": "Tiny 1B"}, "Tiny-1B", "Tiny-1B"),
        ("My model_F32.GGUF", {"general.name": "/home/secret/merged"}, "merged", "My-model"),
    ],
)
def test_the_model_is_named_by_its_keys_and_the_outputs_by_the_file(tmp_path, folder, name, keys, model, stem):
    source = open_float(converted(folder, tmp_path / name, keys), None, False)
    assert (source.name, source.stem) == (model, stem)
