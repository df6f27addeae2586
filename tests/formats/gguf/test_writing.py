"""What the file holds, and what is refused."""

import gguf
import pytest
import tiny
import torch
import transformers
from exporting import Exporting

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.blocks import block_type, encode
from tightgrid.formats.native import Checkpoint
from tightgrid.model.packed import Scheme
from tightgrid.model.source import Source

FEW_TOKENS = {"samples": 1, "seq_len": 32}
WIDE = {"hidden_size": 256, "intermediate_size": 256, "head_dim": 64, "num_hidden_layers": 1}


def name_in(path):
    return gguf.GGUFReader(path).fields["general.name"].contents()


@pytest.mark.parametrize(
    ("bits", "options", "kind"),
    [
        (2, {"grid": "narrow"}, "TQ2_0"),
        (2, {}, "Q2_K"),
        (3, {}, "Q3_K"),
        (3, {"group_size": 64}, "Q4_0"),
        (4, {}, "Q4_0"),
        (5, {"group_size": 32}, "Q5_0"),
        (6, {}, "Q6_K"),
        (7, {}, "Q8_0"),
        (8, {}, "Q8_0"),
    ],
)
def test_the_smallest_type_that_holds_integers_exactly(bits, options, kind):
    weight = tiny.layer_problem(rows=8, columns=512)[0].float()
    matrix = tightgrid.quantize_matrix(weight, bits=bits, **{"group_size": 256, "rotate": "none"} | options)
    assert block_type(Scheme.of(matrix), narrow=options.get("grid") == "narrow") == kind
    decoded = gguf.dequantize(encode(matrix, kind).numpy(), gguf.GGMLQuantizationType[kind])
    assert torch.equal(torch.from_numpy(decoded), matrix.dequantize())


@pytest.mark.parametrize(
    ("bits", "options", "kind"), [(2, {"grid": "narrow"}, "TQ2_0"), (3, {"group_size": 64}, "Q4_0")]
)
def test_ggufs_decoder_gives_our_weights(tmp_path, text, bits, options, kind):
    source = tiny.save(tmp_path / "source", "qwen3", **WIDE)
    tiny.quantize(source, tmp_path / "native", calibration=text, bits=bits, **{"group_size": 256} | options)
    native, done = (
        Checkpoint(tmp_path / "native"),
        tightgrid.export(tmp_path / "native", tmp_path / "out", format="gguf"),
    )
    tensors = {tensor.name: tensor for tensor in gguf.GGUFReader(tmp_path / "out").tensors}
    layers = [tensors[families.FAMILIES["qwen3"].tensor_name(f"{layer}.weight")] for layer in native.schemes]
    for layer, tensor in zip(native.schemes, layers, strict=True):
        assert tensor.tensor_type.name == kind
        assert (gguf.dequantize(tensor.data, tensor.tensor_type) == native.matrix(layer).dequantize().numpy()).all()
    assert done.bits_per_weight == 8 * sum(t.n_bytes for t in layers) / sum(t.n_elements for t in layers)
    assert done.bytes == sum(tensor.n_bytes for tensor in tensors.values())


@pytest.mark.parametrize("family", ["llama", "qwen2", "qwen3"])
def test_transformers_reads_the_gguf_file_back_as_the_same_model(tmp_path, text, family):
    # transformers' reader takes this from its own defaults, not from the file.
    changes = {"qwen3": {"head_dim": 128}}.get(family, {})
    source = tiny.save(tmp_path / "source", family, dtype=torch.bfloat16, **changes)
    tiny.tokenizer(chat_template="{{ messages[0].content }}").save_pretrained(source)
    tiny.quantize(source, tmp_path / "native", calibration=text, ignore=["0.mlp", "1.*attn"], **FEW_TOKENS)
    tightgrid.export(tmp_path / "native", tmp_path / "model.gguf", format="gguf")
    theirs = transformers.AutoModelForCausalLM.from_pretrained(tmp_path, gguf_file="model.gguf", dtype=torch.float32)
    with torch.no_grad():
        found = theirs(torch.arange(40)[None]).logits
        assert tiny.distance(found, tiny.plain(tmp_path / "native")(torch.arange(40)[None]).logits) < 1e-4
    assert (
        gguf.GGUFReader(tmp_path / "model.gguf").fields["tokenizer.chat_template"].contents()
        == "{{ messages[0].content }}"
    )


def test_an_eight_bit_table(tmp_path, llama, text):
    options = {"format": "gguf", "bits": 4, "embedding_bits": 8, "rotate": "none"}
    summary = tiny.quantize(llama, tmp_path / "model.gguf", calibration=text, **options)
    table = next(t for t in gguf.GGUFReader(tmp_path / "model.gguf").tensors if t.name == "token_embd.weight")
    found = torch.from_numpy(gguf.dequantize(table.data, table.tensor_type))
    assert table.tensor_type.name == "Q8_0"
    assert tiny.distance(found, tiny.plain(llama).model.embed_tokens.weight.detach()) < 0.008
    assert summary.bits_per_weight == 4.5
    assert summary.commands["llama.cpp"] == f"llama-server -m {tmp_path / 'model.gguf'}"


def test_export_rounds_a_table_that_quantize_would_calibrate(tmp_path, llama, quantized, text):
    tightgrid.export(quantized, tmp_path / "rounded.gguf", embedding_bits=8)
    summary = tiny.quantize(llama, tmp_path / "solved.gguf", calibration=text, bits=4, embedding_bits=8)
    head = next(t for t in gguf.GGUFReader(tmp_path / "rounded.gguf").tensors if t.name == "output.weight")
    found = torch.from_numpy(gguf.dequantize(head.data, head.tensor_type))
    assert head.tensor_type.name == summary.types["output.weight"] == "Q8_0" and "tables" in summary.phases
    assert tiny.distance(found, tiny.plain(llama).lm_head.weight.detach()) < 0.008


def test_the_name_is_the_sources_and_the_bytes_do_not_depend_on_the_outputs(tmp_path, llama, text):
    for name in ("a.gguf", "b.gguf"):
        tiny.quantize(llama, tmp_path / name, format="gguf", calibration=text, rotate="fused", **FEW_TOKENS)
    assert name_in(tmp_path / "a.gguf") == llama.name
    assert (tmp_path / "a.gguf").read_bytes() == (tmp_path / "b.gguf").read_bytes()


@pytest.mark.parametrize(
    ("location", "name"),
    [
        ("owner/Model-1B", "Model-1B"),
        ("cache/models--owner--Model-1B/snapshots/0a1b/", "Model-1B"),
        ("tunes/Phi-3-distilled", "Phi_3-distilled"),  # llama.cpp would look for Phi-3's special tokens, and fail
    ],
)
def test_the_name_of_a_location(tmp_path, quantized, location, name):
    source = Source(quantized)
    source.name = location
    Exporting("gguf", source).write(tmp_path / "out")
    assert name_in(tmp_path / "out") == name


def test_a_full_disk_is_explained_and_the_same_command_goes_on(tmp_path, text):
    resource = pytest.importorskip("resource")
    source, path = tiny.save(tmp_path / "source", **WIDE), tmp_path / "out.gguf"
    options = {"format": "gguf", "calibration": text, "bits": 2, "group_size": 64, "rotate": "none"}
    tiny.quantize(source, tmp_path / "whole.gguf", **options)
    whole, limits = (tmp_path / "whole.gguf").read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    # Stored at 4 bits, the GGUF is the largest file of the run.
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole) - 20_000, limits[1]))
    try:
        with pytest.raises(TightgridError, match=r"disk is full.*same command again"):
            tiny.quantize(source, path, **options)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not path.exists()
    assert list(tmp_path.glob("out.gguf.partial/drafts/export/out.gguf"))
    assert "blocks" not in tiny.quantize(source, path, **options).phases
    assert path.read_bytes() == whole


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("llama", {"group_size": 16}, "--group-size 64 or 32 or -1"),
        ("llama", {"bits": 3.5}, "this budget"),
        ("opt", {}, "a opt model"),
    ],
)
def test_what_it_cannot_hold_is_refused_before_any_work(tmp_path, family, options, message):
    source = tiny.save(tmp_path / "source", family)
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(source, tmp_path / "out", format="gguf", **options)
    assert list(tmp_path.iterdir()) == [source]


def test_a_weight_beyond_every_scale_is_refused_by_its_layer(tmp_path, text):
    source = tiny.save(tmp_path / "source", num_hidden_layers=1)
    tiny.edit_tensors(source, lambda tensors: tensors["model.layers.0.mlp.up_proj.weight"][:, 5].fill_(1e8))
    with pytest.raises(TightgridError, match=r"^model\.layers\.0\.mlp\.up_proj: A weight of 1e"):
        tiny.quantize(source, tmp_path / "m.gguf", calibration=text, samples=1)


def test_a_family_is_refused_before_its_weights_are_read(tmp_path):
    source = tiny.save(tmp_path / "source", "opt")
    (source / "model.safetensors").unlink()
    with pytest.raises(TightgridError, match="a opt model"):
        tiny.quantize(source, tmp_path / "out", format="gguf")


def test_export_refuses_a_family_too(tmp_path, text):
    tiny.quantize(tiny.save(tmp_path / "source", "opt"), tmp_path / "native", calibration=text)
    with pytest.raises(TightgridError, match="a opt model"):
        tightgrid.export(tmp_path / "native", tmp_path / "out", format="gguf")
