"""`--template`, with files laid out here as llama.cpp's converter does. llama.cpp runs the results."""

import shutil

import float_ggufs
import gguf
import llama
import pytest
import tiny
import torch
from float_ggufs import edit, write_template
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError

ROUGH = {"engine": "rtn", "rule": "minmax", "samples": 1, "seq_len": 32}


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return float_ggufs.maker(tmp_path_factory)


def tensors_in(path):
    return {tensor.name: tensor for tensor in gguf.GGUFReader(path).tensors}


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("olmoe", {"bits": 8, "embedding_bits": 8}),
        ("llama", {"bits": 8, "rotate": "fused"}),
        ("gpt2", {"bits": 8, "ignore": "c_proj"}),
        ("gemma", {"type": "Q8_0", "pure": True}),
        ("falcon_h1", {"bits": 8, "embedding_bits": 8}),
        ("falcon_h1-tied", {"type": "Q8_0", "pure": True}),
    ],
)
def test_llama_cpp_gives_the_sources_predictions(made, tmp_path, text, family, options):
    llama.program("llama-results")
    model, path = made(family), tmp_path / "out.gguf"
    summary = tiny.quantize(model.source, path, template=model.template, calibration=text, **ROUGH | options)
    assert summary.checked_by == "llama.cpp" and summary.check["kl"] < 5e-4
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
    llama.program("llama-results")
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


def errors_of(path, template):
    """The relative error of each of the template's tensors in the result."""
    ours, theirs = (
        {name: torch.tensor(gguf.dequantize(t.data, t.tensor_type)) for name, t in tensors_in(each).items()}
        for each in (path, template)
    )
    return {name: tiny.distance(ours[name], values) for name, values in theirs.items()}


@pytest.mark.parametrize("options", [{"type": "Q8_0", "pure": True}, {"bits": 8, "ignore": "out_proj"}])
def test_joined_tensors_moved_columns_and_a_draft_head(made, tmp_path, text, monkeypatch, options):
    monkeypatch.setenv("PATH", "")  # llama.cpp runs no model that is so small
    model, path = made("qwen3_5_text"), tmp_path / "out.gguf"
    summary = tiny.quantize(model.source, path, template=model.template, calibration=text, **ROUGH | options)
    assert summary.types["blk.0.attn_qkv_gate.weight"] == summary.types["blk.0.ssm_beta_alpha.weight"] == "Q8_0"
    assert summary.types["blk.0.ssm_out.weight"] == ("F16" if "ignore" in options else "Q8_0")
    assert max(errors_of(path, model.template).values()) < 0.01


def half_transposed(tensors):
    """As DeepSeek's kv_b."""
    weight = tensors["blk.0.attn_output.weight"].view(4, 16, 64)
    tensors |= {"blk.0.attn_output.weight": weight[:, :8].mT, "blk.0.other.weight": weight[:, 8:]}


def test_a_transposed_layer_must_be_ignored_and_is_then_written_from_the_source(made, tmp_path, text, monkeypatch):
    monkeypatch.setenv("PATH", "")
    source, path = made("gpt_neox").source, tmp_path / "out.gguf"
    template = write_template(tmp_path / "float.gguf", source, "gpt_neox", half_transposed)
    options = ROUGH | {"template": template, "calibration": text, "bits": 8}
    with pytest.raises(TightgridError, match=r"transposed, as blk\.0\.attn_output\.weight.* --ignore dense\."):
        tiny.quantize(source, path, **options)
    tiny.quantize(source, path, ignore="dense", **options)
    errors = errors_of(path, template)
    assert errors["blk.0.attn_output.weight"] == errors["blk.0.other.weight"] == 0


def retrained(weight):
    weight[[3, 50, 7]] += 0.01 * torch.randn(3, weight.shape[1])
    return weight


@pytest.mark.parametrize(
    ("tuned", "ignore", "refused"),
    [("embed_in", (), "token_embd"), ("dense", "dense", "blk.0.attn_output"), ("dense", (), "blk.0.attn_output")],
)
def test_a_fine_tune_is_refused_the_bases_template(made, tmp_path, text, tuned, ignore, refused):
    model, path = made("gpt_neox"), tmp_path / "out.gguf"
    source = shutil.copytree(model.source, tmp_path / "tuned")
    name = next(name for name in load_file(source / "model.safetensors") if name.endswith(f"{tuned}.weight"))
    tiny.edit_tensors(source, edit(name, retrained))
    options = ROUGH | {"calibration": text, "ignore": ignore, "bits": 8, "rotate": "none"}
    with pytest.raises(
        TightgridError, match=rf"no template for this model: its {refused}\.weight holds other"
    ) as error:
        tiny.quantize(source, path, template=model.template, **options)
    assert "--ignore" not in str(error.value) and list(tmp_path.iterdir()) == [source]
    if tuned == "embed_in" or ignore:  # a checkpoint has the exact values only of what is float
        tiny.quantize(source, tmp_path / "native", **options)
        with pytest.raises(TightgridError, match=rf"its {refused}\.weight holds other values"):
            tightgrid.export(tmp_path / "native", path, template=model.template)


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("llama", {"ignore": "k_proj", "bits": 4}, "attn_qkv.weight has one type, but .*k_proj is float"),
        ("falcon_h1", {"type": "MXFP4", "pure": True}, "is scaled, and MXFP4"),
    ],
)
def test_a_recipe_that_does_not_fit_is_refused_before_the_work(made, tmp_path, text, family, options, message):
    model = made(family)
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(model.source, tmp_path / "out.gguf", template=model.template, calibration=text, **options)
    assert not list(tmp_path.iterdir())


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


def test_an_export_refuses_a_fused_checkpoint(made, tmp_path, text):
    model = made("llama")
    tiny.quantize(model.source, tmp_path / "native", calibration=text, rotate="fused", **ROUGH)
    with pytest.raises(TightgridError, match="A rotation is fused"):
        tightgrid.export(tmp_path / "native", tmp_path / "out.gguf", template=model.template)
