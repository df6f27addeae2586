"""The author's settings are in the file, with a template too, and llama-server follows them."""

import json
import shutil

import gguf
import llama
import pytest
import tiny
import torch
from vocabularies import CHAT, TURNS, byte_level

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf.layouts import layout_of
from tightgrid.formats.gguf.metadata import family_keys
from tightgrid.formats.gguf.tokenizer import convert_tokenizer
from tightgrid.model.source import Source

ROUGH = {"engine": "rtn", "rule": "minmax", "samples": 1, "seq_len": 32, "bits": 8, "rotate": "none"}
CARD = """---
license: other
license_name: grid-nc
license_link: https://example.org/licence
language: [en, no]
tags: [small]
base_model: [owner/Base-1B, /home/me/tunes/Second]
---
"""
SAMPLING = {"do_sample": True, "temperature": 0.5, "top_k": 7.0, "top_p": 0.75, "repetition_penalty": 1.25}


def modules(*more, **pooling):
    kinds = {"": "Transformer", "1_Pooling": "Pooling"} | {f"2_{kind}": kind for kind in more}
    listed = [{"path": path, "type": f"sentence_transformers.models.{kind}"} for path, kind in kinds.items()]
    return {"modules.json": listed, "1_Pooling/config.json": {"pooling_mode_mean_tokens": False} | pooling}


def test_the_cards_fields_and_the_size(convert):
    done = convert(byte_level(), {"README.md": CARD})
    expected = {
        "license": "other",
        "license.name": "grid-nc",
        "license.link": "https://example.org/licence",
        "languages": ["en", "no"],
        "tags": ["small"],
        "base_model.0.repo_url": "https://huggingface.co/owner/Base-1B",
        "base_model.1.name": "Second",
        "size_label": "168K",
    }
    assert {key: done.key(f"general.{key}") for key in expected} == expected
    assert b"/home/me" not in done.path.read_bytes()


def test_llama_server_samples_as_the_author_set(convert):
    settings = SAMPLING | {"typical_p": 0.5, "suppress_tokens": [5, 10**6], "no_repeat_ngram_size": 3}
    done = convert(byte_level(), {"generation_config.json": settings})
    with llama.serving(done.command) as server:
        used = server.ask("/completion", prompt="a", n_predict=1, logit_bias=[["a", 1e3]])["generation_settings"]
    names = ("temperature", "top_k", "top_p", "min_p", "typical_p", "repeat_penalty", "repeat_last_n")
    assert [used[name] for name in names] == [0.5, 7, 0.75, 0, 0.5, 1.25, 256]
    assert used["samplers"].index("temperature") < used["samplers"].index("top_p")
    assert done.key("tokenizer.ggml.suppress_tokens") == [5] and "no_repeat_ngram_size" in str(done.notes)


@pytest.mark.parametrize(("settings", "keys"), [({"do_sample": False, "temperature": 0.6}, {"temp": 0}), ({}, {})])
def test_a_model_that_does_not_sample(convert, settings, keys):
    done = convert(byte_level(), {"generation_config.json": settings | {"top_p": None}})
    assert {key.rpartition(".")[2]: done.key(key) for key in done.keys() if "sampling" in key} == keys  # noqa: SIM118


@pytest.mark.parametrize("mode", ["lasttoken", "mean_tokens"])
@torch.no_grad()
def test_an_embedding_model_gives_its_pooled_vector(convert, mode):
    """As Qwen3-Embedding does, it has a chat template, and closes a text with another token than its EOS."""
    tokenizer = byte_level(frame="$A <s>", chat_template=TURNS)
    done = convert(tokenizer, modules("Normalize", **{f"pooling_mode_{mode}": True}), checked=True)
    with llama.serving(done.command) as server:
        found = server.ask("/v1/embeddings", input="the grid is small")["data"][0]["embedding"]
    ids = torch.tensor([tokenizer.encode("the grid is small")])
    states = tightgrid.load(done.source.folder).float().model(ids).last_hidden_state[0]
    expected = states[-1] if mode == "lasttoken" else states.mean(0)
    assert tiny.distance(torch.tensor(found), expected / expected.norm()) < 0.03
    assert done.check().reader == "llama.cpp"


@pytest.mark.parametrize(
    ("files", "message"),
    [
        (modules(pooling_mode_max_tokens=True), "pools its vectors by max_tokens"),
        (modules(pooling_mode_mean_tokens=True, pooling_mode_cls_token=True), "by mean_tokens and cls_token"),
        (modules("Dense", pooling_mode="mean"), "the Dense module"),
        (modules(pooling_mode="mean", include_prompt=False), "leaves the prompt out"),
        ({"modules.json": modules()["modules.json"]}, "lacks 1_Pooling/config.json"),
        ({"modules.json": "{"}, "modules.json .* is damaged"),
        ({"generation_config.json": {"temperature": "warm"}}, "temperature as 'warm'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_settings_that_are_refused(convert, files, message):
    with pytest.raises(TightgridError, match=message):
        convert(byte_level(), files)


def test_a_fused_rotation_would_turn_an_embedding_models_vectors(tmp_path):
    source = tiny.save(tmp_path / "source", num_hidden_layers=1)
    (source / "1_Pooling").mkdir()
    for name, content in modules(pooling_mode="lasttoken").items():
        (source / name).write_text(json.dumps(content))
    with pytest.raises(TightgridError, match="an embedding model with --rotate fused"):
        tiny.quantize(source, tmp_path / "m.gguf", rotate="fused")


def test_longrope_is_served_with_its_short_factors(tmp_path):
    rope = {"rope_type": "longrope", "short_factor": [1.0] * 8, "long_factor": [4.0] * 8, "rope_theta": 1e4}
    sizes = {"max_position_embeddings": 2048, "original_max_position_embeddings": 256}
    source = tiny.save(tmp_path / "source", "phi3", rope_parameters=rope, num_hidden_layers=1, **sizes)
    (tmp_path / "text.txt").write_text(tiny.prose(900))
    summary = tiny.quantize(source, tmp_path / "m.gguf", calibration=tmp_path / "text.txt", **ROUGH | {"seq_len": 200})
    assert summary.commands["llama.cpp"].endswith(" -c 256") and "stretches" in str(summary.notes)
    assert summary.check["kl"] < 1e-3


@pytest.fixture(scope="module")
def stale(tmp_path_factory):
    """A source, and its float GGUF from before the author mended its settings."""
    folder = tmp_path_factory.mktemp("stale")
    source = tiny.save(folder / "source", "mistral", num_hidden_layers=1, sliding_window=96)
    opened, writer = Source(source), gguf.GGUFWriter(folder / "float.gguf", "llama")
    old = {
        "llama.context_length": 128,
        "general.license": "mit",
        "general.license.name": "old",
        "general.sampling.min_p": 0.5,
        "general.sampling.mirostat": 2,
        "tokenizer.chat_template": "{{ messages[0].content }}",
        "tokenizer.chat_template.tool_use": "stale",
        "tokenizer.ggml.eom_token_id": 40,
    }
    for key, value in (family_keys(opened, convert_tokenizer(opened)) | old).items():
        writer.add_key_value(
            key, value, gguf.GGUFValueType.UINT32 if type(value) is int else gguf.GGUFValueType.get_type(value)
        )
    for name, tensor in tiny.plain(source).state_dict().items():
        layout = layout_of(opened.config, name, len(tensor))
        writer.add_tensor(layout.name, tensor[layout.rows].numpy())
    writer.write_header_to_file(), writer.write_kv_data_to_file(), writer.write_tensors_to_file(), writer.close()
    tiny.tokenizer(chat_template=TURNS).save_pretrained(source)
    (source / "generation_config.json").write_text(json.dumps(SAMPLING | {"eos_token_id": [0, 50]}))
    (source / "README.md").write_text("---\nlicense: cc-by-nc-4.0\n---\n")
    return folder


@pytest.mark.parametrize("splitter", ["gpt-2", "phi-2"])
def test_the_sources_settings_win_over_a_templates(stale, tmp_path, text, splitter):
    """The second splitter is one whose tokens only llama.cpp can judge."""
    template = shutil.copy(stale / "float.gguf", tmp_path)
    with open(template, "r+b") as file:
        data = file.read().replace(b"gpt-2", splitter.encode(), 1)
        file.seek(0), file.write(data)
    summary = tiny.quantize(stale / "source", tmp_path / "m.gguf", template=template, calibration=text, **ROUGH)
    keys = {key: field.contents() for key, field in gguf.GGUFReader(tmp_path / "m.gguf").fields.items()}
    assert (keys["general.license"], keys["general.sampling.temp"]) == ("cc-by-nc-4.0", 0.5)
    assert (keys["tokenizer.ggml.pre"], keys["llama.context_length"]) == (splitter, 96)
    assert not keys.keys() & {"general.license.name", "general.sampling.mirostat", "tokenizer.chat_template.tool_use"}
    expected = Source(stale / "source").tokenizer.apply_chat_template(CHAT, add_generation_prompt=True)["input_ids"]
    with llama.serving(summary.commands["llama.cpp"]) as server:
        assert server.prompt(CHAT) == expected
        assert [token for token in (0, 40, 50) if server.stops_at(token)] == [0, 50]
