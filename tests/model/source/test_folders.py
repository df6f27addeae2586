"""Files that change what transformers would load are followed, refused or noted."""

import io
import json
import shutil

import pytest
import sentencepiece
import tiny
import torch
import transformers

import tightgrid
from tightgrid import TightgridError
from tightgrid.model.source import Source


@pytest.fixture
def folder(tmp_path, llama):
    return shutil.copytree(llama, tmp_path / "model")


def configure(folder, **settings):
    tiny.edit_json(folder / "config.json", lambda config: config.update(settings))


@pytest.mark.parametrize("nothing", [None, {}])
def test_an_empty_quantization_config_is_a_float_model(llama, folder, nothing):
    configure(folder, quantization_config=nothing)
    source = Source(folder)
    source.check_quantizable()
    assert source.raw_config == Source(llama).raw_config
    assert torch.equal(tiny.logits(source.load()), tiny.logits(tiny.plain(llama)))


@pytest.mark.parametrize("method", ["awq", "fp8"])
def test_a_quantization_config_inside_text_config(tmp_path, method):
    config = transformers.LlavaConfig(text_config={"model_type": "llama"}).to_dict()
    config["text_config"]["quantization_config"] = {"quant_method": method}
    (tmp_path / "config.json").write_text(json.dumps(config))
    source = Source(tmp_path)
    if method == "awq":
        with pytest.raises(TightgridError, match=r"quantized already \(awq"):
            source.check_quantizable()
    else:
        assert "quantization_config" not in json.dumps(source.raw_config) + source.config.to_json_string()


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("quantize_config.json", {"bits": 4}, r"quantized already \(gptq, says quantize_config.json"),
        ("hf_quant_config.json", {"quantization": {"quant_algo": "NVFP4"}}, r"quantized already \(modelopt"),
        ("shard-00001-model-00001-of-00001.safetensors", {}, "distributed checkpoint"),
    ],
)
def test_what_only_another_file_tells(folder, file, content, message):
    (folder / file).write_text(json.dumps(content))
    with pytest.raises(TightgridError, match=message):
        tightgrid.load(folder)


def test_weights_and_a_configuration_that_config_json_names(tmp_path, folder, text):
    other = tiny.save(tmp_path / "other", seed=3)
    shutil.copy(other / "model.safetensors", folder / "tuned.safetensors")
    configure(folder, transformers_weights="tuned.safetensors", rms_norm_eps=0.5)
    shutil.copy(folder / "config.json", folder / "config.4.0.0.json")
    configure(folder, configuration_files=["config.4.0.0.json"], rms_norm_eps=1e-6)
    (folder / "custom_generate").mkdir()
    (folder / "custom_generate/generate.py").write_text("def generate(model): ...")
    summary = tiny.quantize(folder, tmp_path / "out", calibration=text, bits=8)
    assert tiny.distance(tiny.logits(tightgrid.load(tmp_path / "out")), tiny.logits(tiny.plain(folder))) < 0.03
    assert any("those of tuned.safetensors, not of model.safetensors" in note for note in summary.notes)
    assert (tmp_path / "out/custom_generate/generate.py").is_file()


def test_named_weights_stay_inside_the_folder(folder):
    configure(folder, transformers_weights="../model.safetensors")
    with pytest.raises(TightgridError, match="outside its folder"):
        Source(folder)


def test_files_that_transformers_passes_over_are_noted(tmp_path, folder):
    assert Source(folder).notes == []
    shutil.copytree(tiny.save(tmp_path / "older", seed=3, shard="200kB"), folder, dirs_exist_ok=True)
    (folder / "adapter_model.safetensors").touch()
    source = Source(folder)
    assert torch.equal(tiny.logits(source.load()), tiny.logits(tiny.plain(folder)))
    assert "adapter_model.safetensors was not merged" in source.notes[0] and "not of model-00001-of" in source.notes[1]


def test_a_variant_alone_is_named(folder):
    (folder / "model.safetensors").rename(folder / "model.fp16.safetensors")
    with pytest.raises(TightgridError, match="holds no weights.*It holds model.fp16.safetensors"):
        tightgrid.load(folder)


def test_a_trainers_folder_points_to_its_last_checkpoint(tmp_path, llama):
    for step in (900, 1000):
        shutil.copytree(llama, tmp_path / f"checkpoint-{step}")
    with pytest.raises(TightgridError, match="subfolder checkpoint-1000"):
        Source(tmp_path)


@pytest.mark.parametrize("settings", [None, {"tokenizer_class": "LlamaTokenizer"}])
def test_a_model_with_only_tokenizer_model(tmp_path, folder, text, settings):
    for path in folder.glob("tokenizer*"):
        path.unlink()
    trained, lines = io.BytesIO(), (tiny.prose(20, seed) for seed in range(200))
    options = {"model_type": "bpe", "byte_fallback": True, "normalization_rule_name": "identity", "minloglevel": 2}
    sentencepiece.SentencePieceTrainer.train(sentence_iterator=lines, model_writer=trained, vocab_size=310, **options)
    (folder / "tokenizer.model").write_bytes(trained.getvalue())
    if settings:
        (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    tiny.quantize(folder, tmp_path / "out", calibration=text)
    expected = sentencepiece.SentencePieceProcessor(model_proto=trained.getvalue()).encode(tiny.prose(50))
    for each in (folder, tmp_path / "out"):
        found = Source(each).tokenizer(tiny.prose(50), add_special_tokens=False)["input_ids"]
        # With no class named, versions of transformers differ on the space before the first word.
        assert found == expected or (settings is None and found == expected[1:])


def test_floats_whose_configuration_still_says_fp8(llama, folder):
    configure(folder, quantization_config={"quant_method": "fp8"})
    source = Source(folder)
    assert torch.equal(tiny.logits(source.load()), tiny.logits(tiny.plain(llama)))
    assert "its weights are plain floats" in source.notes[0]
