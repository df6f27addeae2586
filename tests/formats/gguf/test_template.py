"""`--template`, with files laid out here as llama.cpp's converter does. llama.cpp runs the results."""

import re
import shutil
from functools import cache
from types import SimpleNamespace

import gguf
import llama
import pytest
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf.template.rows import Candidate, Origin, Pool, sketch
from tightgrid.formats.gguf.tokenizer import convert_tokenizer
from tightgrid.model.source import Source

ROUGH = {"engine": "rtn", "rule": "minmax", "samples": 1, "seq_len": 32}
KEYS = {
    "context_length": 128,
    "embedding_length": 64,
    "block_count": 1,
    "feed_forward_length": 128,
    "attention.head_count": 4,
    "attention.layer_norm_epsilon": 1e-5,
    "attention.layer_norm_rms_epsilon": 1e-6,
}


def regrouped(tensors):
    for name in ("blk.0.attn_qkv.weight", "blk.0.attn_qkv.bias"):
        tensors[name] = tensors[name].unflatten(0, (4, 3, 16)).transpose(0, 1).flatten(0, 2)


def stacked(tensors):
    for kind in ("gate", "up", "down"):
        experts = [tensors.pop(f"model.layers.0.mlp.experts.{index}.{kind}_proj.weight") for index in range(3)]
        tensors[f"blk.0.ffn_{kind}_exps.weight"] = torch.stack(experts)


def joined(tensors):
    tensors["blk.0.attn_qkv.weight"] = torch.cat([tensors.pop(f"blk.0.attn_{part}.weight") for part in "qkv"])
    gate = tensors.pop("model.layers.0.mlp.gate_proj.weight")
    tensors["blk.0.ffn_up.weight"] = torch.cat([gate, tensors["blk.0.ffn_up.weight"]])


def transposed(tensors):
    tensors |= {name: tensor.T for name, tensor in tensors.items() if name.startswith("blk") and tensor.ndim == 2}


def shifted(tensors):
    tensors |= {name: tensor + 1 for name, tensor in tensors.items() if "norm" in name}


# The source's changes, then llama.cpp's architecture, its keys and its layout.
FAMILIES = {
    "gpt_neox": ({}, "gptneox", {"use_parallel_residual": True, "rope.dimension_count": 4}, regrouped),
    "olmoe": (
        {"num_experts": 3, "num_experts_per_tok": 3, "num_key_value_heads": 4, "rms_norm_eps": 1e-6},
        *("olmoe", {"expert_count": 3, "expert_used_count": 3}, stacked),
    ),
    "llama": ({"tie_word_embeddings": True}, "phi3", {"attention.head_count_kv": 2}, joined),
    "gpt2": ({}, "gpt2", {}, transposed),
    "gemma": ({}, "gemma", {"attention.head_count_kv": 2}, shifted),
}


def write_template(path, source, family, change=None, kind="F16", keys=()):
    _, architecture, own, layout = FAMILIES[family]
    names = gguf.get_tensor_name_map(next(k for k, name in gguf.MODEL_ARCH_NAMES.items() if name == architecture), 1)
    stored = load_file(source / "model.safetensors")
    layout(tensors := {names.get_name(name, (".weight", ".bias")) or name: t for name, t in stored.items()})
    change and change(tensors)
    writer = gguf.GGUFWriter(path, architecture)
    settings = {f"{architecture}.{key}": value for key, value in (KEYS | own).items()}
    for key, value in (settings | tokenizer_keys(source) | dict(keys)).items():
        kinds = {bool: "bool", int: "uint32", float: "float32", str: "string", list: "array"}
        getattr(writer, f"add_{kinds[type(value)]}")(key, value)
    writer.add_key_value("odd.key", [-1, 2], gguf.GGUFValueType.ARRAY, gguf.GGUFValueType.INT16)
    for name, tensor in tensors.items():
        is_small = tensor.ndim == 1 or re.search("gate_inp|position", name)
        stored_as = gguf.GGMLQuantizationType["F32" if is_small else kind]
        writer.add_tensor(name, gguf.quantize(tensor.contiguous().numpy(), stored_as), raw_dtype=stored_as)
    writer.write_header_to_file(), writer.write_kv_data_to_file(), writer.write_tensors_to_file(), writer.close()
    return path


@cache
def tokenizer_keys(source):
    return convert_tokenizer(Source(source)).keys


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    @cache
    def make(family):
        folder = tmp_path_factory.mktemp(family)
        source = tiny.save(folder / "source", family, num_hidden_layers=1, **FAMILIES[family][0])
        return SimpleNamespace(source=source, template=write_template(folder / "float.gguf", source, family))

    return make


def tensors_in(path):
    return {tensor.name: tensor for tensor in gguf.GGUFReader(path).tensors}


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("olmoe", {"bits": 8, "embedding_bits": 8}),
        ("llama", {"bits": 8, "rotate": "fused"}),
        ("gpt2", {"bits": 8, "ignore": "c_proj"}),
        ("gemma", {"type": "Q8_0", "pure": True}),
    ],
)
def test_llama_cpp_gives_the_sources_predictions(made, tmp_path, text, family, options):
    llama.program("llama-results")
    model, path = made(family), tmp_path / "out.gguf"
    summary = tiny.quantize(model.source, path, template=model.template, calibration=text, **ROUGH | options)
    assert summary.checked_by == "llama.cpp" and summary.check["kl"] < 5e-4
    assert not any("Copied" in note for note in summary.notes)
    assert summary.types["blk.0.attn_output.weight"] == ("F16" if "ignore" in options else "Q8_0")
    assert summary.types["token_embd.weight"] == ("F16" if family in ("llama", "gpt2") else "Q8_0")


def test_a_size_with_joined_layers_in_shards(made, tmp_path, text, command):
    model, options = made("llama"), ["--preset", "fast", "--samples", 1, "--seq-len", 32, "--calibration", text]
    options += ["--size", 52_000, "--shard-size", "25kB", "--template", model.template]
    done = command("quantize", model.source, "-o", tmp_path / "out.gguf", *options)
    assert done.status == 0, done.err
    assert f"llama-server -m {tmp_path}/out-00001-of-00003.gguf" in done.out
    assert 48_000 < sum(path.stat().st_size for path in tmp_path.iterdir()) <= 52_000


def test_an_export_at_two_bits_has_the_tuned_floats_in_their_places(made, tmp_path, text, monkeypatch):
    model, native, path = made("gpt_neox"), tmp_path / "native", tmp_path / "out.gguf"
    tiny.quantize(model.source, native, calibration=text, bits=2, distill=1, seq_len=32)
    assert tightgrid.export(native, tmp_path / "run.gguf", template=model.template).checked_by == "llama.cpp"
    monkeypatch.setenv("PATH", "")
    done = tightgrid.export(native, path, template=model.template)
    assert done.checked_by == "the gguf package" and "nothing runs the file" in done.warnings[0]
    tuned = load_file(native / "model.safetensors")["gpt_neox.layers.0.attention.query_key_value.bias"]
    found, before = (tensors_in(each)["blk.0.attn_qkv.bias"].data.tolist() for each in (path, model.template))
    assert before != found == tuned.view(4, 3, 16).transpose(0, 1).flatten().tolist()
    ours, theirs = (gguf.GGUFReader(each).fields for each in (path, model.template))
    for key in theirs.keys() - {"GGUF.kv_count"}:
        assert (ours[key].types, ours[key].contents()) == (theirs[key].types, theirs[key].contents())
    other = write_template(tmp_path / "other.gguf", model.source, "gpt_neox", edit("blk.0.ffn_up.weight", torch.fliplr))
    with pytest.raises(TightgridError, match=r"blk\.0\.ffn_up\.weight holds other values"):
        tightgrid.export(native, tmp_path / "refused.gguf", template=other)


def edit(name, change):
    return lambda tensors: tensors.update({name: change(tensors[name])})


COLUMNS_MOVED = edit("blk.0.attn_output.weight", lambda weight: weight[:, [1, 0, *range(2, 64)]])
NORM_REVERSED = edit("blk.0.ffn_norm.weight", lambda weight: weight.flip(0))


def half_transposed(tensors):
    """As DeepSeek's kv_b."""
    weight = tensors["blk.0.attn_output.weight"]
    tensors |= {"blk.0.attn_output.weight": weight[:32].view(4, 8, 64).mT, "blk.0.other.weight": weight[32:]}


@pytest.mark.parametrize("change", [COLUMNS_MOVED, half_transposed])
def test_what_cannot_be_matched_is_copied_if_it_is_float_and_said(made, tmp_path, text, change):
    source = made("gpt_neox").source
    template = write_template(tmp_path / "float.gguf", source, "gpt_neox", change)
    options = {"template": template, "calibration": text, "ignore": "dense", "bits": 4, "dry_run": True}
    notes = tiny.quantize(source, tmp_path / "out.gguf", **options).notes
    assert "Copied from the template as they are, and not calibrated: blk.0.attn_output.weight." in notes


@pytest.mark.parametrize(
    ("family", "change", "options", "message"),
    [
        ("gpt_neox", lambda t: t.update({n: w * 1.01 for n, w in t.items()}), {}, "attn_qkv.weight holds other values"),
        ("gpt_neox", COLUMNS_MOVED, {}, r"blk.0.attn_output.weight holds other.*--ignore dense\."),
        ("gpt_neox", edit("token_embd.weight", lambda w: w + w.flip(1)), {}, "token_embd.weight holds other values"),
        ("gpt_neox", edit("token_embd.weight", lambda w: w[:, :32]), {}, r"token_embd.weight has the shape \(320, 32"),
        ("gpt_neox", edit("blk.0.ffn_norm.bias", lambda w: w * torch.nan), {}, "ffn_norm.bias holds other values"),
        ("gpt_neox", lambda t: t.pop("output_norm.bias"), {}, "it lacks output_norm.bias"),
        ("gpt_neox", lambda t: t.update({"blk.1.a": torch.ones(2, 64)}), {}, "blk.1.a, of the shape"),
        ("gpt_neox", NORM_REVERSED, {"distill": 1}, "tunes .*post_attention_layernorm.weight.*--distill 0"),
        ("llama", NORM_REVERSED, {"rotate": "fused"}, "ffn_norm.weight can only be copied"),
        ("llama", None, {"ignore": "k_proj"}, "attn_qkv.weight has one type, but .*k_proj is float"),
        ("olmoe", edit("blk.0.ffn_up_exps.weight", lambda w: w[[0, 1, 1]]), {}, "ffn_up_exps.weight holds other"),
    ],
)
def test_a_template_that_does_not_fit_is_refused_before_the_work(
    made, tmp_path, text, family, change, options, message
):
    source = made(family).source
    template = write_template(tmp_path / "float.gguf", source, family, change)
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(source, tmp_path / "out.gguf", template=template, calibration=text, bits=4, **options)
    assert list(tmp_path.iterdir()) == [template]


def test_odd_templates_are_refused_before_the_model_is_opened(made, tmp_path):
    model, path = made("gpt_neox"), tmp_path / "odd.gguf"
    for make, message in [
        (lambda: None, "No such file"),
        (lambda: path.write_bytes(model.template.read_bytes()[:-100]), "truncated"),
        (lambda: shutil.copy(model.source / "model.safetensors", path), "not a GGUF"),
        (lambda: write_template(path, model.source, "gpt_neox", kind="Q8_0"), "it is quantized, .* to Q8_0"),
        (lambda: write_template(path, model.source, "gpt_neox", dict.clear), "holds no tensors"),
        (lambda: write_template(path, model.source, "gpt_neox", keys={"general.type": "mmproj"}), "not a model"),
        (lambda: write_template(path, model.source, "gpt_neox", keys={"gptneox.block_count": 10**9}), "claims"),
        (lambda: write_template(path, model.source, "gpt_neox", keys={"gptneox.expert_count": "2"}), "wrong type"),
    ]:
        make()
        with pytest.raises(TightgridError, match=message):
            tightgrid.quantize(tmp_path / "no model", tmp_path / "out.gguf", template=path)
    with pytest.raises(TightgridError, match="for GGUF only"):
        tightgrid.quantize(model.source, tmp_path / "out", template=model.template)


def test_an_export_refuses_a_fused_checkpoint(quantized, made, tmp_path):
    with pytest.raises(TightgridError, match="A rotation is fused"):
        tightgrid.export(quantized, tmp_path / "out.gguf", template=made("llama").template)


def test_equal_rows_and_equal_experts_are_each_taken_once_and_in_order():
    torch.manual_seed(0)
    matrix, order = torch.randn(40, 200) * (torch.arange(40) % 5 > 0)[:, None], torch.randperm(40)
    pool = Pool([Candidate(Origin(name), (40, 200), lambda: [matrix], 1e-3) for name in "abc"])
    found = [pool.take([sketch([rows], pool.width)], 1e-3) for rows in (matrix, matrix[order], matrix, matrix)]
    assert found[0] == [(Origin("a"), range(40))] and found[2] == [(Origin("c"), range(40))] and found[3] is None
    ((origin, rows),) = found[1]
    assert origin == Origin("b") and torch.equal(matrix[rows], matrix[order]) and len(rows.unique()) == 40
