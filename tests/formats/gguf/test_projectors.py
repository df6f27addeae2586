"""The mmproj file. benchmarks/consumers/projectors.py compares it with the converter's, and with transformers."""

import os
import shlex

import pytest
import seeing
import tiny
import torch
import transformers
from huggingface_hub import ModelCard
from seeing import predictions

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf.reading.shards import read_shards

ROUGH = {"engine": "rtn", "rule": "minmax", "samples": 1, "seq_len": 16}
EIGHT_BITS = ROUGH | {"bits": 8, "group_size": 32}
CARD = "---\npipeline_tag: image-text-to-text\ntags: [vision-language, multimodal, chat]\n---\n"


@pytest.fixture
def images(tmp_path):
    for seed in (0, 1):
        seeing.save_image(tmp_path / f"{seed}.ppm", 48, 48, seed)
    return [tmp_path / "0.ppm", tmp_path / "1.ppm"]


@pytest.mark.parametrize("name", ["qwen3.5", "gemma3", "gemma4"])
def test_the_printed_command_reads_an_image(tmp_path, text, images, name):
    seeing.save(tmp_path / "source", name, torch.bfloat16)
    summary = tiny.quantize(tmp_path / "source", tmp_path / "a b.gguf", calibration=text, **EIGHT_BITS)
    assert shlex.split(summary.commands["llama.cpp"])[-2:] == ["--mmproj", str(tmp_path / "mmproj-a b.gguf")]
    assert summary.file_bytes == (tmp_path / "a b.gguf").stat().st_size
    assert tiny.distance(*predictions(summary.commands["llama.cpp"], images)) > 0.02


def test_a_fused_model_sees_what_a_plain_one_does_but_only_through_its_own_projector(tmp_path, text, images):
    seeing.save(source := tmp_path / "source", "mistral3")
    plain = tiny.quantize(source, tmp_path / "plain.gguf", calibration=text, **EIGHT_BITS).commands["llama.cpp"]
    tiny.quantize(source, tmp_path / "native", calibration=text, rotate="fused", embedding_bits=8, **EIGHT_BITS)
    fused = tightgrid.export(tmp_path / "native", tmp_path / "fused.gguf").commands["llama.cpp"]
    expected = predictions(plain, images)
    assert tiny.distance(predictions(fused, images), expected) < 0.06
    assert tiny.distance(predictions(fused.replace("mmproj-fused", "mmproj-plain"), images), expected) > 0.3


def test_a_file_of_that_name_is_kept_and_an_equal_one_serves(tmp_path, text, monkeypatch):
    monkeypatch.setenv("PATH", "")
    seeing.save(tmp_path / "source", "mistral3")
    tiny.quantize(tmp_path / "source", tmp_path / "native", calibration=text, **EIGHT_BITS)
    (theirs := tmp_path / "mmproj-out.gguf").write_text("the user's")
    for _ in range(2):
        done = tightgrid.export(tmp_path / "native", tmp_path / "out.gguf")
        assert done.commands["llama.cpp"].endswith("mmproj-out.2.gguf") and theirs.read_text() == "the user's"
        (tmp_path / "out.gguf").unlink()
    done = tightgrid.export(tmp_path / "native", tmp_path / "text.gguf", text_only=True)
    assert "--mmproj" not in done.commands["llama.cpp"] and "only text" in str(done.notes)
    assert len(list(tmp_path.glob("mmproj*"))) == 2


def test_a_folder_has_one_for_all_its_files(tmp_path, text, monkeypatch):
    monkeypatch.setenv("PATH", "")
    seeing.save(source := tmp_path / "m", "mistral3", torch.bfloat16)
    (source / "README.md").write_text(CARD)
    options, folder, name = ROUGH | {"calibration": text, "pure": True}, tmp_path / "out", "mmproj-m-BF16.gguf"
    tiny.quantize(source, folder, type=["Q8_0", "Q5_0"], **options)
    first = (folder / name).stat()
    summaries = tiny.quantize(source, folder, type=["Q8_0", "Q5_1"], **options)
    assert all(each.commands["llama.cpp"].endswith(f"--mmproj {folder / name}") for each in summaries)
    assert [each for each in os.listdir(folder) if "mmproj" in each] == [name]
    assert (folder / name).stat().st_mtime_ns == first.st_mtime_ns
    card = ModelCard.load(folder / "README.md")
    assert card.data.pipeline_tag == "image-text-to-text" and card.text.count(name) == 1
    for more in ({}, {"text_only": True}):
        with pytest.raises(TightgridError, match="different mmproj files"):
            tiny.quantize(source, folder, type="Q4_0", rotate="fused", **options | more)
    (folder / name).write_text("the user's")
    with pytest.raises(TightgridError, match=name):
        tiny.quantize(source, folder, type="Q4_0", **options)


def test_another_familys_vision_part_needs_text_only_and_is_then_not_claimed(tmp_path, text, monkeypatch):
    monkeypatch.setenv("PATH", "")
    tower = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    parts = {"text_config": tiny.SIZES | {"model_type": "llama"}, "vision_config": tower | {"image_size": 32}}
    config, source = transformers.AutoConfig.for_model("llava", **parts), tmp_path / "m"
    transformers.AutoModelForImageTextToText.from_config(config).save_pretrained(source)
    tiny.tokenizer().save_pretrained(source)
    (source / "README.md").write_text(CARD)
    options, folder = ROUGH | {"calibration": text, "pure": True, "type": ["Q8_0", "Q5_0"]}, tmp_path / "out"
    with pytest.raises(TightgridError, match="part of a llava model.*--text-only"):
        tiny.quantize(source, folder, **options)
    tiny.quantize(source, folder, text_only=True, **options)
    card = ModelCard.load(folder / "README.md")
    assert (card.data.pipeline_tag, card.data.tags) == ("text-generation", ["tightgrid", "gguf", "chat"])
    assert "--text-only" in card.text and not list(folder.glob("mmproj*"))
    assert list(read_shards(folder / "m-Q8_0.gguf").keys["general.tags"]) == ["chat"]
    with pytest.raises(TightgridError, match="--text-only is for GGUF only"):
        tiny.quantize(source, tmp_path / "native", text_only=True)


@pytest.mark.parametrize(
    ("name", "file", "change", "message"),
    [
        ("mistral3", "config.json", lambda c: c["vision_config"].update(hidden_act="relu"), "hidden_act = 'relu'"),
        ("mistral3", "preprocessor_config.json", lambda c: c.update(image_std=[1, 2]), "image_std"),
        ("gemma4", "config.json", lambda c: c["audio_config"].update(attention_chunk_size=6), "attention_chunk_size"),
        (
            "qwen3.5",
            "config.json",
            lambda c: c["text_config"]["rope_parameters"].update(mrope_section=[4, 0, 0]),
            "mrope_section",
        ),
    ],
)
def test_a_part_that_llama_cpp_would_run_otherwise_is_refused(tmp_path, monkeypatch, name, file, change, message):
    monkeypatch.setenv("PATH", "")
    seeing.save(tmp_path / "source", name)
    tiny.edit_json(tmp_path / "source" / file, change)
    with pytest.raises(TightgridError, match=f"{message}.*--text-only"):
        tiny.quantize(tmp_path / "source", tmp_path / "out.gguf")
