import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tiny
import torch
import transformers
from safetensors.torch import load_file, save_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats import native
from tightgrid.formats.native import FORMAT_VERSION

RECIPES = [
    {"bits": 2, "preset": "paper", "group_size": 24},
    {"bits": 3, "rotate": "hadamard", "group_size": 48},
    {"bits": 5, "rotate": "diagonal", "engine": "gptaq"},
    {"bits": 7, "rotate": "whiten", "engine": "qronos", "group_size": -1},
]

RELEASED = Path(__file__).parent.parent / "checkpoints"


@pytest.mark.parametrize(("family", "recipe"), [*zip(["llama", "gpt2"] * 2, RECIPES, strict=True)])
def test_the_dense_export_computes_what_the_packed_model_does(tmp_path, text, family, recipe):
    source = tiny.save(tmp_path / "source", family, num_hidden_layers=1)
    tiny.quantize(source, tmp_path / "native", calibration=text, **recipe)
    tightgrid.export(tmp_path / "native", tmp_path / "dense", format="dense")
    assert "quantization_config" not in (tmp_path / "dense/config.json").read_text()
    assert (
        tiny.distance(tiny.logits(tiny.plain(tmp_path / "dense")), tiny.logits(tiny.plain(tmp_path / "native"))) < 1e-4
    )


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_sharded_half_precision_source_keeps_its_dtype_its_ties_and_its_files(tmp_path, dtype):
    source = tiny.save(tmp_path / "source", dtype=dtype, shard="60KB", tie_word_embeddings=True, num_hidden_layers=1)
    for name in ("chat_template.jinja", "preprocessor_config.json", "LICENSE"):
        (source / name).write_text("{}")
    tiny.quantize(source, tmp_path / "out", bits=8, preset="balanced")
    tensors, written = load_file(tmp_path / "out/model.safetensors"), tiny.files(tmp_path / "out")
    assert "lm_head.weight" not in tensors
    assert tensors["model.norm.weight"].dtype == tensors["model.embed_tokens.weight"].dtype == dtype
    assert all(
        written[name] == data for name, data in tiny.files(source).items() if not name.startswith(("model", "config"))
    )
    loaded = tightgrid.load(tmp_path / "out")
    assert loaded.lm_head.weight is loaded.model.embed_tokens.weight
    assert loaded.dtype == dtype
    assert loaded.generate(torch.tensor([[1, 2]]), max_new_tokens=3, min_new_tokens=3).shape == (1, 5)
    assert tiny.distance(tiny.logits(loaded), tiny.logits(tiny.plain(source))) < 0.04
    assert torch.equal(loaded.model.layers[0].mlp.up_proj.scales, tensors["model.layers.0.mlp.up_proj.scales"])


def test_a_pickled_source_and_tensors_that_the_model_does_not_know(tmp_path):
    source, extra = tiny.save(tmp_path / "source"), torch.randn(3, 5).half()
    torch.save(load_file(source / "model.safetensors") | {"draft.head": extra}, source / "pytorch_model.bin")
    (source / "model.safetensors").unlink()
    tiny.quantize(source, tmp_path / "out")
    tightgrid.export(tmp_path / "out", tmp_path / "dense", format="dense")
    for folder in ("out", "dense"):
        assert torch.equal(load_file(tmp_path / folder / "model.safetensors")["draft.head"], extra)
        assert not (tmp_path / folder / "pytorch_model.bin").exists()


def test_save_pretrained_and_the_bare_model(tmp_path, quantized):
    loaded = tightgrid.load(quantized)
    loaded.save_pretrained(tmp_path)
    assert torch.equal(tiny.logits(tightgrid.load(tmp_path)), tiny.logits(loaded))
    ids = torch.arange(20)[None]
    assert torch.equal(transformers.AutoModel.from_pretrained(quantized)(ids)[0], loaded.model(ids)[0])


OPENING = """
import os, sys, torch
if child := os.fork():  # the two share the import of torch
    os.waitpid(child, 0)
    import tightgrid
import transformers
try:
    print("PackedLinear" in str(transformers.AutoModelForCausalLM.from_pretrained(sys.argv[1])), flush=True)
except RuntimeError as error:
    print("mismatch" if "mismatch" in str(error) else error, flush=True)
os._exit(0)
"""


def test_transformers_opens_it_only_once_tightgrid_is_imported(quantized):
    done = subprocess.run([sys.executable, "-c", OPENING, quantized], capture_output=True, text=True)
    assert done.stdout.split() == ["mismatch", "True"], done.stderr


def test_a_fresh_checkpoint_is_hashed_once_and_any_other_is_verified(tmp_path, llama, text, monkeypatch):
    hashed, digest, digests = [], native.file_digest, native.file_digests
    monkeypatch.setattr(native, "file_digest", lambda path: hashed.append(path.name) or digest(path))
    monkeypatch.setattr(native, "file_digests", lambda paths: hashed.extend(p.name for p in paths) or digests(paths))
    tiny.quantize(llama, tmp_path / "gptq", calibration=text, format="gptq")
    assert hashed == ["model.safetensors"]
    tiny.quantize(llama, tmp_path / "native", calibration=text)
    native.Checkpoint(tmp_path / "native")
    assert len(hashed) == 3


def flip_a_bit(folder):
    data = bytearray((folder / "model.safetensors").read_bytes())
    data[-100] ^= 1
    (folder / "model.safetensors").write_bytes(data)


def index_of(shard):
    def damage(folder):
        (folder / "model.safetensors").rename(folder.parent / "outside.safetensors")
        (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": {"a": shard}}))

    return damage


def drop(name):
    def damage(folder):
        (folder / "tightgrid.json").unlink()
        tiny.edit_tensors(folder, lambda tensors: tensors.pop(name))

    return damage


def describe(change):
    return lambda folder: tiny.edit_json(folder / "config.json", lambda config: change(config["quantization_config"]))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (flip_a_bit, "model.safetensors has been altered"),
        (lambda folder: (folder / "model.safetensors").open("r+b").truncate(9000), "model.safetensors is truncated"),
        (lambda folder: (folder / "config.json").unlink(), "no config.json"),
        (index_of("model-2.safetensors"), "model-2.safetensors is missing"),
        (index_of("../outside.safetensors"), "outside its folder"),
        (drop("model.layers.1.mlp.up_proj.scales"), "up_proj.scales is missing"),
        (drop("model.norm.weight"), "lacks model.norm.weight"),
        (describe(lambda config: config.update(format_version=99)), "format version 99"),
        (describe(lambda config: config.pop("schemes")), "quantization_config .* is damaged"),
        (describe(lambda config: config["schemes"][0].update(group_size=65)), "has been altered"),
    ],
)
def test_a_damaged_checkpoint_is_refused_by_name(tmp_path, quantized, damage, message):
    folder = shutil.copytree(quantized, tmp_path / "copy")
    damage(folder)
    with pytest.raises(TightgridError, match=message):
        tightgrid.load(folder)
    with pytest.raises(TightgridError, match=message):
        tightgrid.export(folder, tmp_path / "dense", format="dense")
    with pytest.raises((TightgridError, OSError, ValueError)):
        tiny.plain(folder)
    assert not (tmp_path / "dense").exists()


def test_a_sharded_checkpoint_opens(tmp_path, quantized):
    folder = shutil.copytree(quantized, tmp_path / "copy", ignore=shutil.ignore_patterns("model.*", "tightgrid.json"))
    tensors = list(load_file(quantized / "model.safetensors").items())
    shards = {f"model-{index}.safetensors": dict(tensors[index::2]) for index in range(2)}
    for name, shard in shards.items():
        save_file(shard, folder / name)
    places = {tensor: name for name, shard in shards.items() for tensor in shard}
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": places}))
    assert torch.equal(tiny.logits(tightgrid.load(folder)), tiny.logits(tightgrid.load(quantized)))


@pytest.mark.parametrize("folder", sorted(RELEASED.glob("v*")), ids=lambda f: f.name)
def test_a_checkpoint_of_each_released_version_still_opens(folder):
    """Never write these again: they stand for the checkpoints that users have."""
    expected = load_file(folder / "expected.safetensors")
    with torch.no_grad():
        found = tightgrid.load(folder)(expected["input_ids"]).logits
    torch.testing.assert_close(found, expected["logits"], atol=1e-4, rtol=1e-4)


def test_the_current_format_version_has_its_checkpoint():
    assert list(RELEASED.glob(f"v{FORMAT_VERSION}-*/config.json"))
