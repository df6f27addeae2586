"""Of the source, a result holds what consumers need and its licence, and nothing private."""

import json
import os
import shutil
import sys

import peft
import pytest
import sentencepiece
import tiny
import torch
import transformers
import yaml
from safetensors.torch import load_file, save_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.local_paths import without_paths
from tightgrid.model.source import Source
from tightgrid.model.source.card import read_card
from tightgrid.model.source.companions import companions, copy_all

PRIVATE = """train.jsonl trainer_state.json events.out.tfevents.1.host training_args.bin optimizer.pt train.py .env
notes.md my_vocabulary.txt license_plates.txt drivers_license.pdf all_results.json run_config.json data.model
additional_chat_templates/samples.jsonl custom_generate/secrets.py checkpoint-1/tokenizer.json"""
LEGAL = "LICENSE license.md Notice USE_POLICY.md MODEL_LICENSE LICENSE-CODE.txt LICENSE.APACHE GEMMA_TERMS_OF_USE.md"
OWN_CLASS = """import transformers
from .scaling import FACTOR
class {0}(transformers.LlamaForCausalLM):
    def __init__(self, config):
        super().__init__(config)
        self.model.embed_tokens.register_forward_hook(lambda module, inputs, output: FACTOR * output)
"""


@pytest.fixture
def folder(tmp_path, llama):
    return shutil.copytree(llama, tmp_path / "model")


def add(folder, names, content="SECRET"):
    for name in names.split():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(content)


def update(path, **settings):
    tiny.edit_json(path, lambda found: found.update(settings))


def everything(path):
    return b"".join(each.read_bytes() for each in (path, *path.rglob("*")) if each.is_file())


def fields_of(folder):
    return yaml.safe_load((folder / "README.md").read_text().split("---\n")[1])


def adapter_of(base, folder):
    peft.get_peft_model(tiny.plain(base), peft.LoraConfig(init_lora_weights=False)).save_pretrained(folder)
    return folder


@pytest.mark.parametrize("is_adapter", [False, True])
def test_only_listed_files_are_copied(tmp_path, folder, text, is_adapter):
    source = adapter_of(folder, tmp_path / "adapter") if is_adapter else folder
    for each in {folder, source}:
        add(each, PRIVATE)
    add(source, LEGAL + " additional_chat_templates/tools.jinja", "public")
    tiny.quantize(source, tmp_path / "out", calibration=text)
    assert b"SECRET" not in everything(tmp_path / "out") and bytes(tmp_path) not in everything(tmp_path / "out")
    assert {*LEGAL.split(), "tokenizer.json", "additional_chat_templates"} < {*os.listdir(tmp_path / "out")}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *(("out", {"format": format}) for format in ("native", "gptq", "compressed-tensors", "mlx")),
        ("out", {"format": "dense", "rotate": "fused"}),
        ("out.gguf", {}),
    ],
)
def test_no_local_path_is_written(tmp_path, folder, text, name, options, monkeypatch):
    monkeypatch.setenv("PATH", "")
    update(folder / "config.json", _name_or_path="runs/annette/base", extra={"tower": r"C:\Users\annette\clip"})
    update(folder / "config.json", audio_decoder={"_name_or_path": "/home/annette/a"}, tower_path="runs/annette/clip")
    update(folder / "tokenizer_config.json", name_or_path="/home/annette/base", cache_dir="~/annette/cache")
    update(folder / "generation_config.json", stop_strings=["/end/now"], note="/home/annette/best")
    link = "[/home/annette/base](https://huggingface.co//home/annette/base)"
    (folder / "README.md").write_text(f"---\nlicense: mit\nbase_model: /home/annette/base\n---\nTuned from {link}.")
    tiny.quantize(folder, tmp_path / name, calibration=text, **options)
    assert b"annette" not in (written := everything(tmp_path / name)) and bytes(tmp_path) not in written
    if name == "out":
        assert b"/end/now" in written and b"Tuned from [base](base)." in written
        assert ("rules out LoRA adapters" in (tmp_path / "out/README.md").read_text()) == ("rotate" in options)


@pytest.mark.parametrize("format", ["native", "dense"])
def test_an_export_cleans_what_an_earlier_release_copied(tmp_path, quantized, format):
    add(old := shutil.copytree(quantized, tmp_path / "old"), "train.jsonl", "annette")
    update(old / "config.json", _name_or_path="/home/annette/base", model_file="annette.py")
    tiny.edit_json(old / "tightgrid.json", lambda found: found["summary"].update(warnings=["No /home/annette/a.so"]))
    tightgrid.export(old, tmp_path / "out", format=format)
    assert b"annette" not in everything(tmp_path / "out")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_saved_by_windows_reach_consumers_without_their_paths(tmp_path, encoding):
    (tmp_path / "generation_config.json").write_text('{"temperature": 0.3, "from": "/home/annette/best"}', encoding)
    (tmp_path / "processor_config.json").write_text('{"from": "/home/annette/best",')
    (out := tmp_path / "out").mkdir()
    copy_all(companions(tmp_path), out)
    assert json.loads((out / "generation_config.json").read_text("utf-8")) == {"temperature": 0.3, "from": "best"}
    assert b"annette" not in everything(out)


def test_a_link_under_a_listed_name_brings_no_other_file(tmp_path, folder, llama):
    (folder / "tokenizer.json").unlink()
    (folder / "tokenizer.json").symlink_to(llama / "tokenizer.json")
    Source(folder).check_quantizable()
    add(tmp_path, "train.jsonl")
    (folder / "NOTICE").symlink_to(tmp_path / "train.jsonl")
    with pytest.raises(TightgridError, match="NOTICE in .* is a link to train.jsonl"):
        tiny.quantize(folder, tmp_path / "out")


def test_an_earlier_result_inside_the_source_is_no_part_of_it(folder, quantized):
    shutil.copytree(quantized, folder / "draft-w4")
    assert Source(folder).notes == []


def test_a_sentencepiece_model_loses_the_name_of_its_training_text(tmp_path):
    (corpus := tmp_path / "annette.txt").write_text("\n".join(tiny.prose(20, seed) for seed in range(50)))
    sentencepiece.SentencePieceTrainer.train(
        input=corpus, model_prefix=tmp_path / "tokenizer", vocab_size=40, minloglevel=2
    )
    (tmp_path / "out").mkdir()
    copy_all(companions(tmp_path), tmp_path / "out")
    before, after = (path.read_bytes() for path in (tmp_path / "tokenizer.model", tmp_path / "out/tokenizer.model"))
    assert b"annette" in before and bytes(tmp_path) not in after
    ids = [sentencepiece.SentencePieceProcessor(model_proto=each).encode(tiny.prose(50)) for each in (before, after)]
    assert ids[0] == ids[1]


@pytest.mark.parametrize(
    ("prose", "expected"),
    [
        ("No file '/tmp/my run/a/b.bin': x", "No file 'b.bin': x"),
        (r"C:\Users\Ann Lee\m\base failed", "base failed"),
        ("in ~/models/x or file:///a/b/c", "in x or c"),
        ("see https://example.org/a/b and/or POST /v1/chat, /think, </s>, ./fig/a.png", None),
    ],
)
def test_paths_in_prose(prose, expected):
    assert without_paths(prose) == (expected or prose)


@pytest.mark.parametrize(
    "content",
    [
        b"\xef\xbb\xbf---\nlicense: cc-by-nc-4.0\n---\nText",
        b"--- \nlicense: cc-by-nc-4.0\n--- \nText",
        b"---\nlicense: cc-by-nc-4.0\n---",
        b"\r\n---\r\nlicense: cc-by-nc-4.0\r\ntags:\r\n\t- a\r\n---\r\n",
        b"---\ntitle: one: two\nlicense: cc-by-nc-4.0\ndate: 2024-13-45\n---\n",
        "---\nlicense: cc-by-nc-4.0\n---\nCafé".encode("utf-16"),
        "---\nlicense: cc-by-nc-4.0\n---\nUn modèle très léger, déjà entraîné.".encode("cp1252"),
    ],
)
@pytest.mark.parametrize("name", ["README.md", "readme.md"])
def test_the_licence_is_read_however_the_card_was_saved(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert read_card(tmp_path).fields["license"] == "cc-by-nc-4.0"


def test_an_adapter_keeps_its_licence_and_its_bases(tmp_path, folder, text):
    adapter = adapter_of(folder, tmp_path / "adapter")
    for each, licence in ((folder, "llama3"), (adapter, "cc-by-nc-4.0")):
        (each / "README.md").write_text(f"---\nlicense: {licence}\n---\n")
        (each / "LICENSE").write_text(licence)
    tiny.quantize(adapter, out := tmp_path / "out", calibration=text)
    assert fields_of(out)["license"] == "cc-by-nc-4.0" and "license: llama3" in (out / "README.md").read_text()
    assert [(out / name).read_text() for name in ("LICENSE", "LICENSE.base")] == ["cc-by-nc-4.0", "llama3"]


def test_the_licence_goes_with_several_ggufs_and_is_named_beside_one(tmp_path, folder, text, monkeypatch):
    monkeypatch.setenv("PATH", "")
    add(folder, "USE_POLICY.md terms.txt")
    (folder / "README.md").write_text("---\nlicense: other\nlicense_link: terms.txt\n---\n")
    tiny.quantize(folder, tmp_path / "out", calibration=text, type=["Q4_0", "Q8_0"], pure=True)
    assert {"USE_POLICY.md", "terms.txt"} < {*os.listdir(tmp_path / "out")}
    assert "USE_POLICY.md and terms.txt" in tiny.quantize(folder, tmp_path / "a.gguf", calibration=text).notes[-1]


@pytest.mark.parametrize(
    ("file", "tensor"),
    [
        ("mtp.safetensors", "mtp.fc.weight"),
        ("model-00002-of-00002.safetensors", "model.layers.2.eh_proj.weight"),
        ("mtp/weights.safetensors", "model.mtp.norm.weight"),
    ],
)
def test_a_draft_head_in_a_file_of_its_own_comes_through(tmp_path, folder, text, file, tensor):
    (folder / file).parent.mkdir(exist_ok=True)
    save_file({tensor: (values := torch.randn(8, 8))}, folder / file)
    summary = tiny.quantize(folder, tmp_path / "out", calibration=text, format="dense")
    assert torch.equal(load_file(tmp_path / "out/model.safetensors")[tensor], values) and file in summary.notes[0]


@pytest.mark.parametrize("options", [{"format": "gguf"}, {"format": "mlx"}, {"rotate": "fused"}], ids=str)
def test_a_result_that_has_no_place_for_that_file_is_refused(tmp_path, folder, options):
    save_file({"model.layers.2.eh_proj.weight": torch.randn(8, 8)}, folder / "mtp.safetensors")
    with pytest.raises(TightgridError, match="mtp.safetensors"):
        tiny.quantize(folder, tmp_path / "out", **options)


@pytest.mark.parametrize("file", ["value_head.safetensors", "mm_projector.bin", "2_Dense/model.safetensors"])
def test_other_weights_that_would_be_lost_are_refused_by_name(tmp_path, folder, file):
    (folder / file).parent.mkdir(exist_ok=True)
    (torch.save if file.endswith(".bin") else save_file)({"head.weight": torch.ones(2, 2)}, folder / file)
    with pytest.raises(TightgridError, match=f"weights in {file}, such as head.weight"):
        tiny.quantize(folder, tmp_path / "out")


def test_files_of_tensors_that_are_no_weights_are_passed_over(folder):
    save_file({"input_ids": torch.arange(9)}, folder / "train.safetensors")
    torch.save({"state": {}}, folder / "cache.pt")
    assert Source(folder).notes == [] and len(Source(folder).raw_tensors()) == 21


def with_own_class(folder, kind, key="AutoModelForCausalLM"):
    (folder / "mine.py").write_text(OWN_CLASS.format(kind))
    (folder / "scaling.py").write_text("FACTOR = 3")
    update(folder / "config.json", architectures=[kind], auto_map={key: f"mine.{kind}"})


@pytest.mark.parametrize("kind", ["ScaledLlama", "LlamaForCausalLM"])
def test_a_known_family_with_its_own_class_needs_trust(tmp_path, folder, text, command, kind):
    with_own_class(folder, kind)
    for words in (["quantize", folder, "-o", tmp_path / "out"], ["eval", folder, "--text", text]):
        done = command(*words)
        assert done.status == 2 and f"own code ({kind}), which runs only with --trust-remote-code" in done.err


def test_with_trust_the_own_class_is_quantized_and_only_its_code_travels(tmp_path, folder, text, monkeypatch):
    monkeypatch.setattr(transformers.dynamic_module_utils, "HF_MODULES_CACHE", str(tmp_path / "modules"))
    # An earlier test may have imported this package from another cache.
    monkeypatch.delitem(sys.modules, "transformers_modules", raising=False)
    monkeypatch.syspath_prepend(tmp_path / "modules")
    with_own_class(folder, "ScaledLlama")
    add(folder, "train.py")
    with pytest.raises(TightgridError, match="readers of gguf would compute the plain family's model"):
        tiny.quantize(folder, tmp_path / "out.gguf", trust_remote_code=True)
    summary = tiny.quantize(folder, tmp_path / "out", calibration=text, bits=8, trust_remote_code=True)
    assert summary.commands["try it"].endswith(" --trust-remote-code")
    assert sorted(path.name for path in (tmp_path / "out").glob("*.py")) == ["mine.py", "scaling.py"]
    own = transformers.AutoModelForCausalLM.from_pretrained(folder, trust_remote_code=True)
    assert tiny.distance(tiny.logits(tightgrid.load(tmp_path / "out", trust_remote_code=True)), tiny.logits(own)) < 0.03


def test_an_own_class_that_transformers_would_never_load_is_refused(folder):
    with_own_class(folder, "ScaledLlama", "AutoModel")
    with pytest.raises(TightgridError, match="does not name it as AutoModelForCausalLM"):
        Source(folder, trust_remote_code=True).check_quantizable()


def test_code_that_transformers_has_taken_over_needs_no_trust(tmp_path):
    source = tiny.save(tmp_path, "phi3")
    (source / "modeling_phi3.py").write_text("raise SystemExit")
    update(source / "config.json", auto_map={"AutoModelForCausalLM": "modeling_phi3.Phi3ForCausalLM"})
    assert type(Source(source).load()) is transformers.Phi3ForCausalLM


def test_a_file_for_mlx_lm_to_run_is_dropped(tmp_path, folder, text):
    (folder / "run.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    update(folder / "config.json", model_file="run.py")
    tiny.quantize(folder, tmp_path / "out", calibration=text, format="mlx")
    assert "model_file" not in json.loads((tmp_path / "out/config.json").read_text())
    assert not (tmp_path / "ran").exists() and not (tmp_path / "out/run.py").exists()
