"""Exports keep the source's names, say what is float and what has which width, and print only what works."""

import json
import re
import shutil
from functools import cache

import pytest
import shrunk
import tiny
import torch
import transformers
from exporting import Exporting
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.consumers import transformers as consumer
from tightgrid.formats.folders import dense
from tightgrid.formats.folders.gptq import GptqWriter
from tightgrid.model.source import Source

PACKED = ("compressed-tensors", "gptq")
ROUGH = {"samples": 2, "engine": "rtn", "rule": "minmax", "rotate": "none", "group_size": 32}
MOE = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
NEW_TRANSFORMERS = tuple(map(int, transformers.__version__.split(".")[:2])) >= (5, 27)


def modules(folder):
    return {name.rpartition(".")[0] for name in load_file(folder / "model.safetensors")}


def described(folder):
    return json.loads((folder / "config.json").read_text())["quantization_config"]


def rename(folder, change):
    tiny.edit_tensors(folder, lambda found: found.update({change(name): found.pop(name) for name in list(found)}))


def width(folder, layer):
    """What a server concludes for one of its layers from the configuration; None for floats."""
    config = described(folder)
    if config["quant_method"] == "gptq":
        rules = (rule for pattern, rule in config["dynamic"].items() if re.match(pattern[2:], layer))
        return next(rules, config).get("bits")

    def named(targets):
        return any(re.match(target[3:], layer) if target[:3] == "re:" else target == layer for target in targets)

    groups = [
        group for group in config["config_groups"].values() if group["targets"] == ["Linear"] or named(group["targets"])
    ]
    return None if named(config["ignore"]) else groups[0]["weights"]["num_bits"]


@pytest.fixture(scope="module")
def rough(text):
    return lambda source, output, **options: tiny.quantize(source, output, calibration=text, **ROUGH | options)


@pytest.fixture(scope="module")
def built(tmp_path_factory, rough):
    """A folder with a `source` of that family, and its `native` checkpoint."""

    @cache
    def build(family):
        folder = tmp_path_factory.mktemp(family)
        shrunk.build(family, folder / "source", 4)
        if family == "gemma3":  # as it was published
            rename(
                folder / "source",
                lambda name: re.sub(r"^vision_tower\.(vision_model\.)?", "vision_tower.vision_model.", name),
            )
        rows = [list(range(3, 67)), list(range(100, 164))]
        size = 32 if family in ("gpt_neox", "gemma3", "mixtral") else 16  # vLLM reads no gptq in groups of 16
        tiny.quantize(folder / "source", folder / "native", calibration=rows, **ROUGH | {"group_size": size})
        return folder

    return build


@pytest.mark.parametrize("family", ["gpt_neox", "gemma3", "olmo_hybrid", "mixtral"])
def test_every_export_keeps_the_names_of_the_source(tmp_path, built, family):
    folder = built(family)
    for format in ("dense", "compressed-tensors", *(["gptq"] if family != "olmo_hybrid" else [])):
        tightgrid.export(folder / "native", tmp_path / format, format=format)
        assert modules(tmp_path / format) == modules(folder / "source")


def test_a_checkpoint_that_records_no_names_gets_those_that_transformers_saves(tmp_path, built):
    native = shutil.copytree(built("mixtral") / "native", tmp_path / "native")
    tiny.edit_json(native / "tightgrid.json", lambda manifest: manifest.pop("source_tensors"))
    tightgrid.export(native, tmp_path / "out", format="compressed-tensors")
    assert modules(tmp_path / "out") == modules(built("mixtral") / "source")


def test_a_source_in_the_loaded_models_own_names_gets_those_that_vllm_wants(tmp_path, rough):
    tiny.model("mixtral").save_pretrained(tmp_path / "source", save_original_format=False)
    tiny.tokenizer().save_pretrained(tmp_path / "source")
    rough(tmp_path / "source", tmp_path / "native")
    tightgrid.export(tmp_path / "native", tmp_path / "dense", format="dense")
    assert modules(tmp_path / "dense") == modules(tmp_path / "source")
    for format in PACKED:
        assert "vLLM, on a GPU" in tightgrid.export(tmp_path / "native", tmp_path / format, format=format).commands
        assert "model.layers.1.block_sparse_moe.experts.3.w1" in modules(tmp_path / format)


def test_a_bare_stack_of_blocks_gets_its_prefix_only_for_gptqmodel(tmp_path, rough):
    rename(source := tiny.save(tmp_path / "source", "gpt2"), lambda name: name.removeprefix("transformer."))
    rough(source, tmp_path / "native")
    for format, prefix in (("dense", ""), ("gptq", "transformer.")):
        tightgrid.export(tmp_path / "native", tmp_path / format, format=format)
        assert modules(tmp_path / format) == {prefix + name for name in modules(source)}


def test_transformers_computes_the_same_from_packed_experts(tmp_path, rough):
    source = tiny.save(tmp_path / "source", "qwen3_moe", **MOE)
    native = rough(source, tmp_path / "native")
    summary = rough(source, tmp_path / "out", format="compressed-tensors")
    with torch.no_grad():
        found, expected = (tiny.plain(tmp_path / name)(torch.arange(128)[None]).logits for name in ("out", "native"))
    assert tiny.distance(found, expected) < 2e-3
    assert summary.checked_by == "transformers"
    assert summary.check["kl"] == pytest.approx(native.check["kl"], rel=1e-2)
    assert width(tmp_path / "out", "model.layers.0.mlp.gate") is None


def test_experts_that_the_source_stacks_are_written_one_by_one(tmp_path, rough):
    rough(tiny.save(tmp_path / "source", "granitemoe", num_local_experts=4), tmp_path / "native")
    done = tightgrid.export(tmp_path / "native", tmp_path / "out", format="compressed-tensors")
    ours, written = (load_file(tmp_path / name / "model.safetensors") for name in ("native", "out"))
    experts = "model.layers.1.block_sparse_moe.experts"
    halves = [written[f"{experts}.2.{part}.weight_packed"] for part in ("gate_proj", "up_proj")]
    assert torch.equal(torch.cat(halves), ours[f"{experts}.gate_up_proj.2.codes"])
    assert list(done.commands) == ["vLLM, on a GPU"]
    assert "Not for transformers" in done.notes[0]
    with pytest.raises(ValueError, match="use vLLM"):  # or it would fill the experts at random
        tiny.plain(tmp_path / "out")
    ids = torch.arange(40)[None]
    assert tightgrid.evaluate(tmp_path / "out", ids, reference=tmp_path / "native")["kl"] < 1e-6


@pytest.mark.parametrize("format", PACKED)
def test_a_vision_tower_is_declared_float_under_any_prefix(tmp_path, built, format):
    tightgrid.export(built("gemma3") / "native", tmp_path, format=format)
    for tower in ("vision_tower.vision_model", "model.vision_tower"):
        assert width(tmp_path, f"{tower}.encoder.layers.0.self_attn.qkv_proj") is None
    assert width(tmp_path, "language_model.model.layers.0.self_attn.qkv_proj") == 4


def test_draft_heads_and_ignored_layers_are_declared_float(tmp_path, rough):
    source = tiny.save(tmp_path / "source", "qwen3_moe", **MOE)
    drafts = ["mtp.fc", "mtp.layers.0.self_attn.q_proj", "mtp.layers.0.mlp.experts.0.up_proj"]
    drafts += ["model.layers.2.eh_proj", "model.layers.2.mlp.experts.0.down_proj"]
    tiny.edit_tensors(source, lambda found: found.update({f"{name}.weight": torch.randn(64, 64) for name in drafts}))
    rough(source, tmp_path / "native", ignore="layers.1.self_attn")
    fused = ["mtp.layers.0.self_attn.qkv_proj", "model.layers.2.mlp.experts", "model.layers.1.self_attn.qkv_proj"]
    for format in PACKED:
        assert "vllm serve" in str(tightgrid.export(tmp_path / "native", tmp_path / format, format=format).commands)
        assert modules(tmp_path / format) == modules(source)
        assert {width(tmp_path / format, name) for name in [*drafts, *fused, "model.layers.0.mlp.gate"]} == {None}
        assert width(tmp_path / format, "model.layers.0.self_attn.qkv_proj") == 4


@pytest.mark.parametrize("family", ["llama", "mixtral"])
def test_mixed_widths_are_stated_under_the_fused_names(tmp_path, rough, family):
    rough(tiny.save(tmp_path / "source", family), tmp_path / "native", bits=4.1)
    bits = {layer: group["bits"] for group in described(tmp_path / "native")["schemes"] for layer in group["layers"]}
    assert len(set(bits.values())) > 1
    for format in PACKED[: 1 if family == "mixtral" else 2]:  # nothing reads Mixtral in gptq at 3 bits
        tightgrid.export(tmp_path / "native", tmp_path / format, format=format)
        experts = "block_sparse_moe.experts" + ".0.w1" * (format != "gptq")
        for layer, expected in bits.items():
            name = re.sub(r"mlp\.experts.*", experts, layer)
            name = re.sub(r"\.[qkv]_proj", ".qkv_proj", re.sub(r"\.(gate|up)_proj", ".gate_up_proj", name))
            assert width(tmp_path / format, name) == (8 if format == "gptq" and expected > 4 else expected)


@pytest.mark.parametrize(
    ("format", "options", "cause"),
    [
        ("gptq", {"group_size": 16}, "groups of 16"),
        ("gptq", {"group_size": 256}, "groups of 256"),
        ("gptq", {"bits": 3}, "4 and 8 bits only"),
        ("gptq", {"groups": "ordered"}, "--groups static"),
        ("gptq", {"ignore": "up_proj"}, "it fuses"),
        ("compressed-tensors", {"ignore": "layers.0.self_attn.k_proj"}, "it fuses"),
    ],
)
def test_what_vllm_refuses_is_not_printed_but_explained(tmp_path, rough, format, options, cause):
    sizes = {"hidden_size": 256, "intermediate_size": 256, "head_dim": 64, "num_hidden_layers": 1}
    summary = rough(tiny.save(tmp_path / "source", **sizes), tmp_path / "out", format=format, **options)
    assert len(summary.commands) == 1
    assert "vllm serve" not in str(summary.commands)
    assert any(note.startswith("Not for vLLM") and cause in note for note in summary.notes)


@pytest.mark.skipif(not NEW_TRANSFORMERS, reason="the printed line asks for a newer transformers")
@pytest.mark.parametrize("family", ["falcon", "gpt_bigcode", "mamba", "mamba2", "recurrent_gemma", "gemma3"])
def test_the_printed_line_runs(tmp_path, built, family):
    done = tightgrid.export(built(family) / "native", tmp_path, format="compressed-tensors")
    loaders = {name: getattr(transformers, name) for name in ("AutoModelForCausalLM", "AutoModelForImageTextToText")}
    found = shrunk.logits(eval(done.commands["transformers"], loaders))
    assert tiny.distance(found, shrunk.logits(tightgrid.load(built(family) / "native"))) < 2e-3  # it unpacks in fp16
    assert ("vllm serve" in str(done.commands)) == (family not in ("mamba", "recurrent_gemma"))


@pytest.mark.skipif(not tiny.READS_PACKED, reason="needs transformers 5.27 as the reader")
def test_a_readers_refusal_fails_the_run_unless_the_reader_is_too_old(tmp_path, built, monkeypatch):
    monkeypatch.setattr(consumer, "_needs_floats", lambda layout: False)
    with pytest.raises(TightgridError, match="transformers cannot run the result, so it was not kept: 'FalconLinear'"):
        tightgrid.export(built("falcon") / "native", tmp_path / "out", format="compressed-tensors")
    assert not (tmp_path / "out").exists()
    monkeypatch.setattr(consumer.OfCompressedTensors, "tested", {"transformers": "99"})
    done = tightgrid.export(built("falcon") / "native", tmp_path / "out", format="compressed-tensors")
    assert done.checked_by == "tightgrid, tensor by tensor"
    assert done.warnings[0].startswith(f"transformers {transformers.__version__} is too old for this folder")


def test_a_model_too_large_to_load_is_read_back_tensor_by_tensor(quantized, tmp_path):
    exporting = Exporting("compressed-tensors", Source(quantized), max_memory=2**20)
    exporting.write(tmp_path)
    assert exporting.read(tmp_path, torch.arange(9)).reader == "tightgrid, tensor by tensor"
    tiny.edit_json(
        tmp_path / "config.json", lambda config: config["quantization_config"]["ignore"].append("re:.*o_proj")
    )
    with pytest.raises(TightgridError, match="o_proj reads back as something else"):
        exporting.read(tmp_path, torch.arange(9))


@pytest.mark.parametrize("format", ["dense", "gptq"])
def test_an_export_that_computes_something_else_is_never_published(
    tmp_path, llama, quantized, rough, monkeypatch, format
):
    tensors, encode = dense._tensors, GptqWriter.encode

    def upside_down(*arguments):
        return ((name, tensor.flip(0) if "up_proj" in name else tensor) for name, tensor in tensors(*arguments))

    def other_zeros(*arguments):
        return encode(*arguments) | {"qzeros": encode(*arguments)["qzeros"] + 1}

    monkeypatch.setattr(dense, "_tensors", upside_down)
    monkeypatch.setattr(GptqWriter, "encode", other_zeros)
    with pytest.raises(TightgridError, match="does not compute"):
        tightgrid.export(quantized, tmp_path / "exported", format=format)
    with pytest.raises(TightgridError, match="does not compute"):
        rough(llama, tmp_path / "quantized", format=format)
    assert not (tmp_path / "exported").exists()
    assert not (tmp_path / "quantized").exists()
