"""What servers get from gptq and compressed-tensors folders, and `eval` and `generate` on such folders."""

import json
import re
import shutil

import pytest
import releases
import tiny
import torch
import transformers
from compressed_tensors.quantization import QuantizationArgs
from compressed_tensors.quantization.lifecycle.forward import fake_quantize
from exporting import Exporting
from safetensors.torch import load_file
from tokenizers import Tokenizer
from transformers import AutoTokenizer

import tightgrid
from tightgrid import TightgridError
from tightgrid.evaluation.runner import runnable
from tightgrid.formats.consumers.base import Unusable
from tightgrid.formats.consumers.gptqmodel import GptqModel
from tightgrid.formats.consumers.library import cause_of
from tightgrid.formats.folders.gptq import Gptq
from tightgrid.formats.folders.packed import PackedWriter
from tightgrid.formats.native import Checkpoint
from tightgrid.model.source import Source

IDS = torch.arange(1, 41)[None]
ROUGH = {"calibration": IDS, "samples": 1, "seq_len": 40, "engine": "rtn", "rule": "minmax", "rotate": "none"}
FP8 = torch.float8_e4m3fn


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return tiny.save(tmp_path_factory.mktemp("source"), dtype=torch.bfloat16, num_hidden_layers=1)


@torch.no_grad()
def scored(folder, served=True):
    with runnable(Source(folder), torch.device("cpu"), 0, served) as model:
        return model(input_ids=IDS).logits


@pytest.mark.parametrize(
    ("family", "format", "options"),
    [
        ("gpt2", "gptq", {"bits": 3, "grid": "affine"}),
        ("mixtral", "gptq", {}),
        ("llama", "compressed-tensors", {"bits": 3, "embedding_bits": 8}),
    ],
)
def test_we_read_what_we_write(tmp_path, command, family, format, options):
    source = tiny.save(tmp_path / "source", family, num_hidden_layers=1)
    tiny.quantize(source, tmp_path / "native", **ROUGH | options)
    tightgrid.export(tmp_path / "native", tmp_path / "out", format=format)
    assert tiny.distance(scored(tmp_path / "out"), scored(tmp_path / "native")) < 1e-5
    ours, native = (command("generate", tmp_path / name, "a grid", "--max-new-tokens", 4) for name in ("out", "native"))
    assert (ours.status, ours.out) == (0, native.out)


@pytest.mark.parametrize(("format", "part"), [("compressed-tensors", "weight_scale"), ("gptq", "scales")])
def test_a_bf16_models_scales_are_chosen_in_bf16(tmp_path, source, monkeypatch, format, part):
    write, chosen, layer = PackedWriter.write, [], "model.layers.0.mlp.up_proj"

    def spy(self, checkpoint, *rest):
        chosen.append(Checkpoint(checkpoint.folder).tensor(f"{layer}.scales").clone())
        return write(self, checkpoint, *rest)

    monkeypatch.setattr(PackedWriter, "write", spy)
    summary = tiny.quantize(source, tmp_path / "out", format=format, **ROUGH | {"rule": "wmse"})
    scales = load_file(tmp_path / "out/model.safetensors")[f"{layer}.{part}"]
    assert scales.dtype == torch.bfloat16
    assert torch.equal((scales.T if format == "gptq" else scales).float(), chosen[0].float())
    assert "vLLM" in summary.commands


@pytest.mark.parametrize(
    ("options", "label"),
    [
        ({"format": "gptq", "bits": 8}, "vLLM, on a GPU"),
        ({"format": "compressed-tensors", "type": "FP8"}, "vLLM, on a GPU"),
        ({"format": "compressed-tensors", "type": "FP8", "activations": True}, "vLLM"),
    ],
)
def test_the_label_says_whether_vllm_needs_a_gpu(tmp_path, source, options, label):
    assert next(iter(tiny.quantize(source, tmp_path / "out", **ROUGH | options).commands)) == label


@pytest.mark.skipif(not tiny.READS_PACKED, reason="needs transformers 5.27 as the reader")
def test_vllm_finds_a_packed_table_by_its_class(tmp_path, source):
    summary = tiny.quantize(source, tmp_path / "out", format="compressed-tensors", embedding_bits=4, **ROUGH)
    (group,) = json.loads((tmp_path / "out/config.json").read_text())["quantization_config"]["config_groups"].values()
    assert "Embedding" in group["targets"]
    assert (summary.checked_by, list(summary.commands)) == ("transformers", ["vLLM, on a GPU", "transformers"])


@pytest.mark.skipif("sarvam_moe" not in transformers.CONFIG_MAPPING, reason="needs a newer transformers")
def test_that_transformers_cannot_split_a_packed_layer_is_known_before_the_work(tmp_path):
    experts = {"num_experts": 2, "num_experts_per_tok": 1, "moe_intermediate_size": 64}
    source = tiny.save(tmp_path / "source", "sarvam_moe", **experts)
    plan = tiny.quantize(source, tmp_path / "out", format="compressed-tensors", dry_run=True)
    assert any("cannot split the packed query_key_value" in note for note in plan.notes)


def test_a_gptq_folder_that_nothing_reads_is_refused_before_the_work(tmp_path):
    releases.save(tmp_path / "source", "qwen3.5", whole=False, spare=False, linear_num_value_heads=32)
    mixtral = tiny.save(tmp_path / "mixtral", "mixtral", num_hidden_layers=1)
    with pytest.raises(TightgridError, match="so that anything reads it.*groups of 16.*does not find"):
        tiny.quantize(mixtral, tmp_path / "out", format="gptq", group_size=16, dry_run=True)
    plan = tiny.quantize(tmp_path / "source", tmp_path / "out", format="gptq", bits=3, dry_run=True)
    assert not any("Not for GPTQModel" in note for note in plan.notes)
    assert {name.rpartition(".")[2] for name in Gptq().unfit_layers(Source(tmp_path / "source"))} == {
        "in_proj_a",
        "in_proj_b",
    }


def test_mixed_widths_in_gptq_are_vllms_where_nothing_else_reads_the_family(tmp_path):
    source = tiny.save(tmp_path / "source", "mixtral", num_hidden_layers=1, num_local_experts=2, hidden_size=128)
    summary = tiny.quantize(source, tmp_path / "out", format="gptq", bits=4.9, **ROUGH)
    assert (list(summary.layers), list(summary.commands)) == (["4", "8"], ["vLLM, on a GPU"])


def with_split_digits(folder, tokenizer_class):
    """As in SmolLM2, whose class has no such step."""
    splitter = {"type": "Digits", "individual_digits": True}

    def change(saved):
        saved["pre_tokenizer"] = {"type": "Sequence", "pretokenizers": [splitter, saved["pre_tokenizer"]]}
        saved["model"]["vocab"]["12"] = len(saved["model"]["vocab"])
        saved["model"]["merges"].append(["1", "2"])

    tiny.edit_json(folder / "tokenizer.json", change)
    tiny.edit_json(folder / "tokenizer_config.json", lambda settings: settings.update(tokenizer_class=tokenizer_class))
    return folder


def test_readers_keep_the_steps_of_tokenizer_json(tmp_path):
    source, text = with_split_digits(tiny.save(tmp_path / "source", num_hidden_layers=1), "GPT2Tokenizer"), "a 12"
    expected = Tokenizer.from_file(str(source / "tokenizer.json")).encode(text).ids
    assert AutoTokenizer.from_pretrained(source).encode(text) != expected
    tiny.quantize(source, tmp_path / "native", **ROUGH)
    for format in ("dense", "gptq", "mlx"):
        tightgrid.export(tmp_path / "native", tmp_path / format, format=format)
        assert AutoTokenizer.from_pretrained(tmp_path / format).encode(text) == expected
    shutil.copy(source / "tokenizer_config.json", tmp_path / "gptq")
    with pytest.raises(TightgridError, match="cuts text into other tokens"):
        Exporting("gptq", Source(tmp_path / "native")).read(tmp_path / "gptq", IDS[0])


def test_a_tokenizer_class_that_no_file_overrules_is_noted(tmp_path):
    source = with_split_digits(tiny.save(tmp_path / "source", "qwen2", num_hidden_layers=1), "Qwen2Tokenizer")
    tiny.edit_json(source / "tokenizer.json", lambda saved: saved["pre_tokenizer"]["pretokenizers"].pop(0))
    summary = tiny.quantize(source, tmp_path / "out", format="gptq", **ROUGH)
    assert any("with transformers' Qwen2Tokenizer" in note for note in summary.notes)


def test_a_models_own_code_is_kept_from_gptqmodel_and_named_in_commands(tmp_path):
    source = tiny.save(tmp_path / "source", num_hidden_layers=1)
    (source / "own.py").write_text("import transformers\nclass Own(transformers.PreTrainedTokenizerFast): pass\n")
    own = {"auto_map": {"AutoTokenizer": [None, "own.Own"]}, "tokenizer_class": "Own"}
    tiny.edit_json(source / "tokenizer_config.json", lambda settings: settings.update(own))
    tiny.quantize(source, tmp_path / "native", trust_remote_code=True, **ROUGH)
    for format in ("dense", "gptq", "mlx"):
        done = tightgrid.export(tmp_path / "native", tmp_path / format, format=format, trust_remote_code=True)
        assert all(re.search("trust.remote.code", command) for command in done.commands.values())
    exporting = Exporting("gptq", Source(tmp_path / "native"))
    with pytest.raises(Unusable, match="even when it is not trusted"):
        GptqModel(exporting.target.writer).run(exporting.draft(tmp_path / "gptq"), IDS[0], torch.device("cpu"))


def test_a_readers_error_loses_its_paths():
    assert cause_of(OSError("No file /home/ada/models/out.partial/config.json")) == "No file config.json"


def by_compressed_tensors(x):
    arguments = QuantizationArgs(num_bits=8, type="float", strategy="tensor")
    return fake_quantize(x, torch.tensor([0.004]), torch.zeros(1), arguments)


def in_groups(x, in_powers):
    scales = x.unflatten(-1, (-1, 32)).abs().amax(-1, keepdim=True) / 448
    scales = scales.log2().ceil().exp2() if in_powers else scales
    return ((x.unflatten(-1, (-1, 32)) / scales).clamp(-448, 448).to(FP8).float() * scales).flatten(-2)


def compressed(**inputs):
    numbers = {"num_bits": 8, "type": "float"}
    group = {"targets": ["Linear"], "weights": numbers, "input_activations": numbers | inputs}
    return {"quant_method": "compressed-tensors", "config_groups": {"group_0": group}}


MX = {"strategy": "group", "group_size": 32, "dynamic": True, "scale_dtype": "torch.uint8"}
OTHER_TOOLS = {
    "static": ({"quant_method": "fp8", "activation_scheme": "static"}, by_compressed_tensors),
    "static, compressed": (compressed(strategy="tensor", dynamic=False), by_compressed_tensors),
    "static, modelopt": ({"quant_method": "modelopt", "quant_algo": "FP8"}, by_compressed_tensors),
    "mxfp8": ({"quant_method": "mxfp8"}, lambda x: in_groups(x, True)),
    "mxfp8, compressed": (compressed(**MX), lambda x: in_groups(x, True)),
    "blocks": ({"quant_method": "fp8", "weight_block_size": [32, 32]}, lambda x: in_groups(x, False)),
}


@pytest.mark.parametrize("tool", OTHER_TOOLS)
@torch.no_grad()
def test_another_tools_fp8_folder_is_scored_as_it_is_served(tmp_path, llama, tool):
    (described, rounded), layer = OTHER_TOOLS[tool], "model.layers.0.mlp.down_proj"
    folder, model = shutil.copytree(llama, tmp_path / "fp8"), tiny.plain(llama)
    codes = (model.get_submodule(layer).weight * 256).to(FP8)
    parts = {"weight": codes, "weight_scale": torch.tensor(1 / 256), "input_scale": torch.tensor(0.004)}
    tiny.edit_tensors(folder, lambda found: found.update({f"{layer}.{part}": value for part, value in parts.items()}))
    tiny.edit_json(folder / "config.json", lambda config: config.update(quantization_config=described))
    model.get_submodule(layer).weight.copy_(codes.float() / 256)
    as_a_reference = model(IDS).logits
    model.get_submodule(layer).register_forward_pre_hook(lambda _, inputs: rounded(inputs[0]))
    assert tiny.distance(scored(folder), model(IDS).logits) < 1e-5
    assert tiny.distance(scored(folder, served=False), as_a_reference) < 1e-5
    assert tiny.distance(as_a_reference, model(IDS).logits) > 1e-3
