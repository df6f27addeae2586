"""A template is of this very model or it is refused. Nothing is quantized here."""

import shutil
from functools import cache

import float_ggufs
import gguf
import numpy as np
import pytest
import tiny
import torch
from float_ggufs import LLAMA3, edit, write_template

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats import placement
from tightgrid.formats.gguf.blocks import encode
from tightgrid.formats.gguf.format import Gguf
from tightgrid.formats.gguf.reading import rows as stored_rows
from tightgrid.formats.gguf.template import file as template_file
from tightgrid.formats.gguf.template.conversion import ByTemplate, check_template
from tightgrid.formats.gguf.template.file import TemplateFile
from tightgrid.formats.gguf.template.orders import regular_order
from tightgrid.formats.gguf.template.rows import Candidate, Pool, sketch
from tightgrid.formats.placement import Change, Origin
from tightgrid.grids import TYPES
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return float_ggufs.maker(tmp_path_factory)


@cache
def opened(source, ignore=()):
    return FloatModel(Source(source), torch.device("cpu"), ignore)


def matched(source, template, ignore=()):
    model = opened(source, ignore)
    return Gguf(template=TemplateFile(template)).writer(model.source, model)


def nudged(tensor):
    """One element, by twice what bf16 can have rounded it."""
    values = tensor.flatten().clone()
    values[values.abs().argmax()] *= 1.016
    return values.view(tensor.shape)


def swapped(tensor):
    """Two rows, elements or experts."""
    order = torch.arange(len(tensor))
    order[[0, -1]] = order[[-1, 0]]
    return tensor[order]


# Values are matched without the vocabulary, which takes most of the time to write.
NO_VOCABULARY = {f"tokenizer.ggml.{key}": None for key in ("tokens", "token_type", "merges")}


@pytest.mark.parametrize(
    ("family", "ignore"),
    [("gpt_neox", ()), ("olmoe", ()), ("arcee", ("self_attn",)), ("falcon_h1", ()), ("qwen3_5_text", ())],
)
def test_the_slightest_change_of_any_tensor_is_refused(made, tmp_path, family, ignore):
    source, path = made(family).source, tmp_path / "float.gguf"
    model = opened(source, ignore)
    for name in matched(source, write_template(path, source, family, kind="BF16"), ignore).format.template.tensors:
        for change in (nudged, swapped):
            write_template(path, source, family, edit(name, change), kind="BF16", keys=NO_VOCABULARY)
            with pytest.raises(TightgridError, match=rf"no template for this model: its {name}\b.* Make it from"):
                if name in template_file.ROTARY:
                    check_template(TemplateFile(path), model.source)
                else:
                    ByTemplate(TemplateFile(path), model.source, model)


def test_a_large_tensor_is_compared_a_piece_at_a_time_to_its_end(made, tmp_path, monkeypatch):
    model, sizes, read = made("gpt_neox"), [], stored_rows.row_bytes
    for module in (template_file, placement):
        monkeypatch.setattr(module, "PIECE", 1024)
    monkeypatch.setattr(stored_rows, "row_bytes", lambda t, r: sizes.append(len(r) * t.shape[-1]) or read(t, r))
    matched(model.source, model.template)
    last_row = edit("output.weight", lambda weight: torch.cat([weight[:-1], nudged(weight[-1:])]))
    with pytest.raises(TightgridError, match=r"its output\.weight holds other values"):
        matched(model.source, write_template(tmp_path / "float.gguf", model.source, "gpt_neox", last_row, "BF16"))
    assert max(sizes) == 1024


def exchanged(first, second):
    return lambda tensors: tensors.update({first: tensors[second], second: tensors[first]})


@pytest.mark.parametrize(
    ("family", "change", "message"),
    [
        ("gpt_neox", edit("blk.0.attn_output.weight", lambda w: swapped(w.T).T), "attn_output.weight holds other"),
        ("gpt_neox", edit("blk.0.ffn_up.weight", lambda w: w * 1.01), "ffn_up.weight holds other values"),
        ("gpt_neox", edit("blk.0.ffn_norm.weight", lambda w: w + 0.01), "ffn_norm.weight holds other values"),
        ("gpt_neox", edit("blk.0.ffn_norm.bias", lambda w: w * torch.nan), "ffn_norm.bias holds other values"),
        ("gpt_neox", edit("token_embd.weight", lambda w: w[1:]), "token_embd.weight holds other values"),
        ("gpt_neox", edit("token_embd.weight", lambda w: w[:, :32]), r"token_embd.weight has the shape \(320, 32"),
        ("gpt_neox", exchanged("token_embd.weight", "output.weight"), "holds other values"),
        ("gpt_neox", exchanged("blk.0.attn_norm.weight", "blk.0.ffn_norm.weight"), "norm.weight holds other values"),
        ("gpt_neox", lambda t: t.pop("output_norm.bias"), "it lacks output_norm.bias"),
        ("gpt_neox", lambda t: t.pop("blk.0.ffn_down.weight"), "ffn_down.bias holds other|no tensor has the rows"),
        ("gpt_neox", lambda t: t.update({"blk.0.a": torch.ones(2, 64)}), "blk.0.a holds other values than any"),
        (
            "gpt_neox",
            lambda t: t.update({"blk.1.nextn.enorm.weight": torch.ones(64)}),
            "enorm.weight holds other values than any",
        ),
        ("olmoe", edit("blk.0.ffn_up_exps.weight", lambda w: w[[0, 1, 1]]), "ffn_up_exps.weight holds other"),
        ("olmoe", edit("blk.0.ffn_up_exps.weight", lambda w: w[[0, 2, 1]]), "ffn_up_exps.weight holds other"),
        ("olmoe", exchanged("blk.0.attn_k.weight", "blk.0.attn_v.weight"), r"attn_[kv].weight holds other values"),
        ("falcon_h1", lambda t: t.pop("blk.0.ssm_dt.bias"), "no tensor has the values of .*dt_bias"),
        ("arcee", lambda t: t.pop("rope_freqs.weight"), "it lacks rope_freqs.weight"),
    ],
)
def test_other_tensors_are_refused(made, tmp_path, family, change, message):
    source = made(family).source
    with pytest.raises(TightgridError, match=message):
        matched(source, write_template(tmp_path / "float.gguf", source, family, change))


def test_a_template_with_fewer_blocks_is_refused_even_if_the_others_are_ignored(tmp_path):
    def first_block(tensors):
        for name in [name for name in tensors if ".layers.1." in name]:
            del tensors[name]

    source = tiny.save(tmp_path / "source", "gpt_neox")
    template = write_template(tmp_path / "float.gguf", source, "gpt_neox", first_block)
    with pytest.raises(TightgridError, match=r"no tensor has the values of gpt_neox\.layers\.1\."):
        matched(source, template, ignore=("*.layers.1.*",))


def with_config(source, folder, **changes):
    tiny.edit_json(shutil.copytree(source, folder) / "config.json", lambda config: config.update(changes))
    return folder


YARN = {"rope_type": "yarn", "rope_theta": 1e4, "factor": 2.0, "original_max_position_embeddings": 64}


@pytest.mark.parametrize(
    ("family", "changes", "message"),
    [
        ("llama", {"rms_norm_eps": 1e-5}, "rms_epsilon is 1e-06, and the model's is 1e-05"),
        ("gpt_neox", {"layer_norm_eps": 1e-6}, "layer_norm_epsilon is 1e-05, and the model's is 1e-06"),
        ("gpt_neox", {"use_parallel_residual": False}, "use_parallel_residual"),
        ("gpt_neox", {"num_attention_heads": 2}, "head_count is 4, and the model's is 2"),
        ("gpt_neox", {"rope_parameters": {"rope_theta": 1e4, "partial_rotary_factor": 0.5}}, "dimension_count is 4"),
        ("olmoe", {"num_experts_per_tok": 2}, "expert_used_count is 3, and the model's is 2"),
        ("llama", {"rope_parameters": {"rope_theta": 5e5}}, "freq_base is 10000, and the model's is 500000"),
        ("llama", {"rope_parameters": YARN}, "rotary scaling is none, and the model's is yarn"),
        ("arcee", {"rope_parameters": LLAMA3 | {"factor": 32.0}}, "rope_freqs.weight is not the model's"),
        ("arcee", {"rope_parameters": {"rope_theta": 1e4, "rope_type": "default"}}, "rope_freqs.weight is not the"),
        ("falcon_h1", {"key_multiplier": 0.41}, "attn_k.weight holds other values"),
    ],
)
def test_a_source_with_other_settings_is_refused(made, tmp_path, family, changes, message):
    model = made(family)
    with pytest.raises(TightgridError, match=message):
        matched(with_config(model.source, tmp_path / "changed", **changes), model.template)


def test_scaling_that_the_source_lacks_or_has_by_another_factor_is_refused(made, tmp_path):
    plain, keys = made("llama").source, {"phi3.rope.scaling.type": "yarn", "phi3.rope.scaling.factor": 2.0}
    template = write_template(tmp_path / "float.gguf", plain, "llama", keys=keys)
    matched(with_config(plain, tmp_path / "same", rope_parameters=YARN), template)
    for source in (plain, with_config(plain, tmp_path / "other", rope_parameters=YARN | {"factor": 4.0})):
        with pytest.raises(TightgridError, match=r"scaling\.factor is 2, and the model's is [14]\."):
            matched(source, template)


def test_the_context_and_the_opening_token_are_the_sources(made, tmp_path):
    source, keys = made("llama").source, {"phi3.context_length": 64, "tokenizer.ggml.add_bos_token": True}
    written = matched(source, write_template(tmp_path / "float.gguf", source, "llama", keys=keys)).metadata.keys
    assert [written[key] for key in keys] == [128, False]


def test_another_vocabulary_is_refused(made, tmp_path):
    source = made("llama").source
    tokens, merges = (float_ggufs.tokenizer_keys(source)[f"tokenizer.ggml.{key}"] for key in ("tokens", "merges"))
    for key, value, message in [
        ("tokens", ["<spare>", *tokens[1:]], "token 0 is '<spare>', and the model's is '<s>'"),
        ("tokens", [tokens[0], tokens[2], tokens[1], *tokens[3:]], "token 1 is"),
        ("tokens", tokens[:290], "token 290 is missing"),
        ("merges", merges[::-1], "merges are not those"),
    ]:
        template = write_template(tmp_path / "float.gguf", source, "llama", keys={f"tokenizer.ggml.{key}": value})
        with pytest.raises(TightgridError, match=message):
            matched(source, template)


@pytest.mark.parametrize(
    "path", ["/home/alice/my-runs/base", "../alice/base", "~/alice/base", "runs/alice/base", r"C:\Users\alice\base"]
)
def test_no_local_path_is_kept(made, tmp_path, path):
    """The gguf package spreads the path over the keys, as it does for the converter."""
    card = {"base_model": [path, "org/public-7B"], "datasets": [path], "license_link": "/home/alice/LICENSE"}
    described = gguf.Metadata.apply_metadata_heuristic(gguf.Metadata(), card, {"_name_or_path": path}, None, 0)
    described.description, described.tags = "Tuned from /home/alice/base for a week.", ["/home/alice/tag", "text"]
    described.source_url, described.name = "file:///home/alice/base", described.name or path
    described.set_gguf_meta_model(writer := gguf.GGUFWriter(None, "llama"))
    given = {key: each.value for key, each in writer.kv_data[0].items() if key != "general.architecture"}
    given["tokenizer.chat_template"] = "Files are in /home/user/files."
    keys = TemplateFile(write_template(tmp_path / "float.gguf", made("llama").source, "llama", keys=given)).keys()
    assert "alice" in repr(given) and "alice" not in repr(keys).lower()
    assert keys["general.base_model.0.name"].value.lower() == "base"
    assert keys["general.description"].value == "Tuned from base for a week."
    for key in ("general.base_model.1.repo_url", "general.base_model.1.name", "tokenizer.chat_template"):
        assert keys[key].value == given[key]


def test_the_digest_covers_keys_and_values(made, tmp_path):
    source, path = made("arcee").source, tmp_path / "float.gguf"
    changes = [{}, {}, {"keys": {"general.author": "a"}}, {"change": edit("rope_freqs.weight", nudged)}]
    digests = [TemplateFile(write_template(path, source, "arcee", **change)).digest() for change in changes]
    assert digests[0] == digests[1] and len(set(digests)) == 3
    assert TemplateFile(path).paths == [path]


@pytest.mark.parametrize("kind", TYPES)
def test_every_type_holds_its_rows_scaled(kind):
    torch.manual_seed(0)
    weight, factors = 0.3 * torch.randn(3, 512), torch.tensor([9.0, 0.39, 5.66, 0.11])
    matrix = tightgrid.quantize_matrix(weight, type=kind, engine="rtn", rule="minmax")
    data = encode(Change(factors).applied_to_codes(matrix, start=1), kind)
    found = torch.from_numpy(gguf.dequantize(data.numpy(), gguf.GGMLQuantizationType[kind]))
    assert tiny.distance(found / factors[1:, None], matrix.dequantize()) < 1e-3


def pairs(rows):
    return rows.reshape(-1, 2, 8).swapaxes(1, 2).ravel()


ROWS = np.arange(192.0)
ORDERS = {
    "Llama": pairs(ROWS),
    "GPT-NeoX": ROWS.reshape(4, 3, 16).swapaxes(0, 1).ravel(),
    "Falcon": np.concatenate([part.ravel() for part in np.split(ROWS.reshape(2, 6, 16), [4, 5], axis=1)]),
    "Qwen3.5": np.concatenate([ROWS[:64], ROWS[64:].reshape(2, 4, 16).swapaxes(0, 1).ravel()]),
    "half of each head": np.concatenate([[*pairs(head[:16]), *head[16:]] for head in ROWS.reshape(-1, 32)]),
    "every other": ROWS[1::2],
}


@pytest.mark.parametrize("name", ORDERS)
def test_a_converters_order_is_completed_and_no_swap_is_taken_for_one(name):
    order, random = ORDERS[name], np.random.default_rng(0)
    assert np.array_equal(regular_order(np.where(random.random(len(order)) < 0.1, np.nan, order)), order)
    for first, second in [(0, 1), (1, 2), (7, 8), *(random.choice(len(order), 2, replace=False) for _ in range(20))]:
        changed = order.copy()
        changed[[first, second]] = order[[second, first]]
        assert regular_order(changed) is None


def test_equal_rows_and_equal_experts_are_each_taken_once_and_in_order():
    torch.manual_seed(0)
    matrix, order = torch.randn(48, 200) * (torch.arange(48) % 5 > 0)[:, None], torch.tensor(pairs(np.arange(48)))
    pool = Pool([Candidate(Origin(name), (48, 200), lambda: [matrix], 1e-3) for name in "abc"])
    found = [pool.take([sketch([rows], pool.width)], 1e-3) for rows in (matrix, matrix[order], matrix, matrix)]
    assert found[0] == [(Origin("a"), range(48))] and found[2] == [(Origin("c"), range(48))] and found[3] is None
    ((origin, rows),) = found[1]
    assert origin == Origin("b") and torch.equal(rows, order)
