"""Each family at 8 bits: llama.cpp computes from the file what transformers does from the source."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import gguf
import handmade
import llama
import pytest
import releases
import tiny
import torch
from exporting import Exporting

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.container import Entry, write_files
from tightgrid.formats.gguf.conversion import ByFamily
from tightgrid.formats.gguf.decoding import read_with_package
from tightgrid.formats.gguf.entries import entries_of
from tightgrid.formats.gguf.families.common import add_one_to_norms, split_experts
from tightgrid.formats.gguf.families.deepseek import split_keys_from_values
from tightgrid.formats.gguf.families.gpt_oss import split_alternating_rows
from tightgrid.formats.gguf.families.granite import split_shared_expert
from tightgrid.formats.gguf.families.qwen import group_by_kind
from tightgrid.formats.gguf.format import Gguf
from tightgrid.formats.gguf.keys import architecture_keys
from tightgrid.formats.gguf.reading.source import GgufSource
from tightgrid.model.source import Source

CPU = torch.device("cpu")
IDS = torch.tensor(tiny.tokenizer()(tiny.prose(60))["input_ids"][:80])
ROUNDED = {"bits": 8, "group_size": 32, "rotate": "none", "engine": "rtn", "samples": 1, "seq_len": 16}


@pytest.fixture(params=releases.LANGUAGE)
def family(request, tmp_path_factory, text):
    return written(request.param, tmp_path_factory.getbasetemp(), text)


@cache
def written(name, base, text):
    llama.program("llama-results")
    folder = base / "families" / name
    model = releases.save(folder / "source", name)
    transposed = list(families.family_of(model.config).float_layers)
    tiny.quantize(folder / "source", folder / "native", calibration=text, ignore=transposed, **ROUNDED)
    exporting = Exporting("gguf", native := Source(folder / "native"))
    target, outline = exporting.target, exporting.outline
    target.format.check_source(native)
    target.check(outline)

    exporting.write(path := folder / "model.gguf")
    reading = exporting.read(path, IDS)
    with torch.no_grad():
        expected, packed = (each(input_ids=reading.ids[None]).logits[0, :-1] for each in (model, native.load()))
    found = {"name": name, "notes": target.remarks(outline).notes, "outline": outline, "native": native}
    return SimpleNamespace(**found, path=path, write=exporting.write, reading=reading, expected=expected, packed=packed)


def error(found, expected):
    """Of the log-probabilities, against their spread."""
    ours, theirs = found.log_softmax(-1), expected.log_softmax(-1)
    return float((ours - theirs).norm() / (theirs - theirs.mean(-1, keepdim=True)).norm())


def allowed(family):
    """What 8 bits cost this model in transformers, and a little for llama.cpp's rounding of the activations."""
    return 1.2 * error(family.packed, family.expected) + 0.003


def test_llama_cpp_gives_the_sources_log_probabilities(family):
    assert family.reading.reader == "llama.cpp" and len(family.reading.ids) > 3 * releases.WINDOW
    assert error(family.reading.logits, family.expected) < allowed(family) < 0.07


def swap_halves(config, layout):
    """Left whole, an expert's matrix is refused or is just as good, so the wrong layout swaps its halves."""
    if not layout.holds("gate_up_exps"):
        return layout
    return split_experts(config, replace(layout, parts={layout.name: layout.rows.roll(len(layout.rows) // 2)}))


def split_ungrouped(config, layout):
    return layout.split(attn_qkv=layout.rows[:-128], attn_gate=layout.rows[-128:]) if layout.holds("ssm_in") else layout


def swap_parts(change):
    """For a split that llama.cpp insists on: the layer's rows are reversed first."""

    def wrong(config, layout):
        if change(config, layout) is layout:
            return layout
        return change(config, replace(layout, parts={layout.name: layout.rows.flip(0)}))

    return wrong


def test_it_does_not_with_another_layout(family, tmp_path, monkeypatch):
    """Each change is left out in turn, and a family that has none gets Gemma's."""
    entry, has_experts = families.family_of(family.native.config), family.outline.contents.expert_stacks
    text = tiny.tokenizer().decode(family.reading.ids)
    wrong = {split_experts: [swap_halves], group_by_kind: [split_ungrouped], None: [add_one_to_norms]}
    wrong |= {
        each: [swap_parts(each)] for each in (split_shared_expert, split_alternating_rows, split_keys_from_values)
    }
    unused = {split_experts: not has_experts, split_shared_expert: family.name != "granite-shared"}
    for change in [each for each in entry.changes if not unused.get(each)] or [None]:
        changes = (*(each for each in entry.changes if each is not change), *wrong.get(change, []))
        monkeypatch.setitem(families.FAMILIES, entry.architecture, replace(entry, changes=changes))
        family.write(tmp_path / "wrong.gguf")
        ids, logits = handmade.llama_cpp_logits(tmp_path / "wrong.gguf", text)
        assert ids == family.reading.ids.tolist()
        assert not error(logits, family.expected) < 3 * allowed(family), change


@torch.no_grad()
def test_the_file_is_read_as_its_checkpoint(family):
    """By its own keys, as `eval` and `generate` do, and by the source's, as the check does without llama.cpp."""
    ids, model = family.reading.ids, GgufSource(family.path).load_to_write(CPU)
    assert error(model(ids[None]).logits[0, :-1], family.packed) < 1e-4
    assert error(read_with_package(family.path, family.native, ids, CPU).logits, family.packed) < 1e-4
    said = model.generate(ids[None, :40], max_new_tokens=2, output_logits=True, return_dict_in_generate=True)
    assert error(said.logits[-1], model(said.sequences[:, :-1]).logits[:, -1]) < 1e-4


@pytest.mark.parametrize(
    ("family", "spare", "keys"),
    [
        ("qwen3.5", "blk.2.nextn.enorm.weight", {"qwen35.block_count": 3, "qwen35.nextn_predict_layers": 1}),
        ("gemma4-small", "blk.3.attn_k_norm.weight", {}),
    ],
    indirect=["family"],
)
@torch.no_grad()
def test_tensors_that_llama_cpp_passes_over(family, tmp_path, spare, keys):
    """Its converter writes them."""
    exporting = Exporting("gguf", family.native)
    conversion, metadata = exporting.target.writer.conversion, exporting.target.writer.metadata
    entries = entries_of(conversion, family.outline, checkpoint=exporting.checkpoint)
    entries.append(Entry(spare, "F32", (32,), lambda: [torch.ones(32)]))
    write_files(tmp_path / "m.gguf", metadata.architecture, metadata.keys | keys, entries, None)
    logits = GgufSource(tmp_path / "m.gguf").runnable(CPU, 0)(family.reading.ids[None]).logits
    assert error(logits[0, :-1], family.packed) < 1e-4


def test_what_is_left_out_is_noted_once(family):
    assert ("MTP" in str(family.notes)) == (family.name in ("qwen3.5", "glm4-moe"))
    assert "sliding window" not in str(family.notes)
    assert ByFamily(family.native).left_out(family.outline) == []


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("qwen3-moe", {"norm_topk_prob": False}, "norm_topk_prob = False"),
        ("qwen3-next", {"mlp_only_layers": [0]}, r"mlp_only_layers = \[0\]"),
        ("qwen3.5", {"linear_value_head_dim": 64}, "linear_value_head_dim = 64"),
        ("qwen3.5", {"layer_types": ["full_attention", "linear_attention"]}, "do not repeat"),
        ("qwen3.5", {"layer_types": None}, "only linear_attention blocks"),
        ("gemma3", {"layer_types": None}, "only sliding_attention blocks"),
        ("gemma2", {"layer_types": 2 * ["full_attention"]}, "only full_attention blocks"),
        ("gemma2", {"attn_logit_softcapping": None}, "no attn_logit_softcapping"),
        ("gemma2", {"query_pre_attn_scalar": 64}, "query_pre_attn_scalar = 64"),
        ("gemma3", {"use_bidirectional_attention": True}, "use_bidirectional_attention"),
        ("gemma4-small", {"num_kv_shared_layers": 1}, "shares other keys"),
        ("olmo2", {"head_dim": 32}, "head_dim = 32"),
        ("smollm3", {"no_rope_layer_interval": 2}, "no_rope_layers"),
        ("glm4-moe", {"n_shared_experts": 0}, "no n_shared_experts"),
        ("olmoe", {"norm_topk_prob": True}, "norm_topk_prob = True"),
        ("olmoe", {"num_key_value_heads": 2}, "num_key_value_heads = 2"),
        ("lfm2-moe", {"routed_scaling_factor": 2.0}, "routed_scaling_factor = 2.0"),
        ("gpt-oss", {"swiglu_limit": 5.0}, "swiglu_limit = 5.0"),
        ("deepseek-v3", {"rope_interleave": False}, "rope_interleave = False"),
        ("deepseek-v3", {"num_hidden_layers": 27}, "27 blocks with a q_lora_rank"),
        ("deepseek-v3", {"rope_parameters": {"rope_type": "linear", "factor": 2.0}}, "other than YaRN"),
        ("deepseek-v2", {"topk_method": "group_limited_greedy"}, "topk_method"),
        ("glm4-flash", {"mlp_layer_types": ["sparse", "dense"]}, "mlp_layer_types"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_settings_that_llama_cpp_would_not_follow(name, changes, message):
    with pytest.raises(TightgridError, match=message):
        architecture_keys(releases.config(name, **changes))


@pytest.mark.parametrize("name", ["qwen3-moe", "gemma2"])
def test_a_context_beyond_llama_cpps_integers(name):
    with pytest.raises(TightgridError, match="max_position_embeddings = 1000000000000"):
        architecture_keys(releases.config(name, max_position_embeddings=10**12))


def test_a_router_that_chooses_all_its_groups(tmp_path, text):
    llama.program("llama-results")
    releases.save(tmp_path / "source", "glm4-moe", n_group=2, topk_group=2)
    summary = tiny.quantize(tmp_path / "source", tmp_path / "m.gguf", calibration=text, **ROUNDED)
    assert summary.checked_by == "llama.cpp" and summary.check["kl"] < 1e-3


def test_the_layers_that_fit_no_type(tmp_path):
    releases.config("glm4-moe", intermediate_size=176, moe_intermediate_size=48).save_pretrained(tmp_path)
    parts = ("0.mlp.down_proj", "1.mlp.shared_experts.down_proj", "1.mlp.experts.down_proj")
    assert Gguf().unfit_layers(Source(tmp_path)) == [f"model.layers.{part}" for part in parts]


def test_a_layer_that_fits_no_type_stays_float(tmp_path, text):
    releases.save(tmp_path / "source", "glm4-moe", intermediate_size=176)
    summary = tiny.quantize(tmp_path / "source", tmp_path / "m.gguf", calibration=text, type="Q8_0", samples=1)
    assert (summary.types["blk.0.ffn_down.weight"], summary.types["blk.0.ffn_up.weight"]) == ("F16", "Q8_0")
    assert summary.check["kl"] < 1e-3


def test_the_halves_of_deepseeks_kv_b_proj_are_rounded_to_8_bits(tmp_path, text):
    releases.save(tmp_path / "source", "deepseek-v3")
    options = {"calibration": text, "engine": "rtn", "samples": 1}
    summary = tiny.quantize(tmp_path / "source", tmp_path / "m.gguf", type="Q8_0", pure=True, **options)
    assert summary.types["blk.1.attn_k_b.weight"] == summary.types["blk.1.attn_v_b.weight"] == "Q8_0"
    assert summary.check["kl"] < 1e-3
    with pytest.raises(TightgridError, match="--ignore kv_b_proj"):
        tiny.quantize(tmp_path / "source", tmp_path / "bits.gguf", **ROUNDED)


def test_gpt_oss_as_it_is_published(tmp_path, text):
    """Its YaRN is not truncated. The experts, which transformers keeps transposed, stay float here."""
    releases.save(tmp_path / "source", "gpt-oss", rope_parameters=None, max_position_embeddings=131072)
    summary = tiny.quantize(tmp_path / "source", tmp_path / "m.gguf", calibration=text, ignore="experts", **ROUNDED)
    assert any("ends of YaRN's ramp" in note for note in summary.notes) and summary.check["kl"] < 1e-3


def test_the_lists_of_blocks_that_the_converter_writes():
    assert architecture_keys(releases.config("qwen3.5"))["attention.recurrent_layers"] == [True, False]
    usual = architecture_keys(releases.config("olmo3", num_hidden_layers=4, layer_types=None))
    assert usual["attention.sliding_window_pattern"] == [True, True, True, False]


@pytest.mark.parametrize(("name", "blocks", "scalar"), [("gemma2", 46, 144), ("gemma3", 62, 168)])
def test_the_largest_gemmas_scale_their_attention_otherwise(name, blocks, scalar):
    sizes = {"hidden_size": 32 * scalar, "num_attention_heads": 32, "head_dim": 128, "query_pre_attn_scalar": scalar}
    assert architecture_keys(releases.config(name, **sizes, num_hidden_layers=blocks, layer_types=None))
    with pytest.raises(TightgridError, match="query_pre_attn_scalar"):
        architecture_keys(releases.config(name, **sizes))


@pytest.mark.parametrize("name", ["phi", "mixtral", "mistral3"])
def test_a_window_that_llama_cpp_lacks(name):
    assert families.window(releases.config(name, sliding_window=24)) == 24
    assert families.window(releases.config(name, sliding_window=262144)) is None


@pytest.mark.parametrize(
    ("name", "changes", "options", "message"),
    [
        ("gemma2", {"tie_word_embeddings": False}, {}, "head is not tied"),
        ("olmo2", {"tie_word_embeddings": True}, {"rotate": "none"}, "head is tied"),
        ("mixtral", {}, {"ignore": "down_proj.3"}, "down_proj with experts of several types"),
    ],
)
def test_tensors_that_llama_cpp_would_not_take(tmp_path, name, changes, options, message):
    releases.save(tmp_path / "source", name, **changes)
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(tmp_path / "source", tmp_path / "m.gguf", bits=8, **options)


def test_floats_follow_the_layout_too(tmp_path, text):
    """In bf16, of which llama.cpp takes neither a gain nor a convolution."""
    model = releases.model("qwen3.5-moe").bfloat16()
    model.save_pretrained(tmp_path / "source")
    tiny.tokenizer().save_pretrained(tmp_path / "source")
    ignored = {"ignore": ["linear_attn", "experts"], "calibration": text}
    summary = tiny.quantize(tmp_path / "source", tmp_path / "m.gguf", **ROUNDED | ignored)
    assert summary.types["blk.0.ffn_up_exps.weight"] == summary.types["blk.0.ssm_out.weight"] == "BF16"
    assert summary.check["kl"] < 1e-3


@pytest.fixture(scope="module")
def hybrid(tmp_path_factory):
    """Its values fill two blocks of 256, each of which llama.cpp takes from both."""
    folder = tmp_path_factory.mktemp("hybrid")
    heads = {"linear_key_head_dim": 64, "linear_value_head_dim": 64, "linear_num_value_heads": 8}
    releases.save(folder, "qwen3.5", whole=False, spare=False, **heads)
    return folder


@torch.no_grad()
def test_columns_that_move_are_solved_where_llama_cpp_has_them(hybrid, tmp_path, text):
    """The file holds the very values that were solved for, and so nothing was rounded again."""
    options = {"calibration": text, "samples": 2, "seq_len": 32, "rotate": "none"}
    tiny.quantize(hybrid, tmp_path / "native", type="Q4_K", pure=True, **options)
    tightgrid.export(tmp_path / "native", tmp_path / "m.gguf")
    stored = next(t for t in gguf.GGUFReader(tmp_path / "m.gguf").tensors if t.name == "blk.0.ssm_out.weight")
    layer, source = (
        each.model.layers[0].linear_attn.out_proj for each in (tightgrid.load(tmp_path / "native"), tiny.plain(hybrid))
    )
    tiled = layer.weight.view(64, 2, 4, 64).transpose(1, 2).reshape(64, 512)
    assert stored.tensor_type.name == "Q4_K" and tiny.distance(layer.weight, source.weight) < 0.15
    assert tiny.distance(torch.from_numpy(gguf.dequantize(stored.data, stored.tensor_type)), tiled) < 1e-6


def test_groups_that_span_two_heads(hybrid, tmp_path, text):
    """A checkpoint keeps them in the source's order, so only a run for a GGUF can give them llama.cpp's."""
    options = ROUNDED | {"calibration": text, "group_size": 128, "ignore": ["in_proj_*", "mlp", "self_attn"]}
    assert tiny.quantize(hybrid, tmp_path / "m.gguf", **options).check["kl"] < 1e-4
    tiny.quantize(hybrid, tmp_path / "native", **options)
    with pytest.raises(TightgridError, match="out_proj, whose columns llama.cpp keeps in another order"):
        tightgrid.export(tmp_path / "native", tmp_path / "exported.gguf")
