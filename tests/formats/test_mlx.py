"""`--format mlx`, opened by mlx-lm and multiplied in its packed form."""

import json
import shutil

import needs
import numpy as np
import pytest
import releases
import tiny
import torch
import transformers
from exporting import Exporting
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.consumers import mlx_lm as consumer
from tightgrid.formats.folders import mlx, mlx_families, tokens
from tightgrid.formats.folders.mlx import MlxWriter
from tightgrid.formats.folders.unpacking import unpacked
from tightgrid.model.source import Source

mx, mlx_lm = needs.module("mlx.core"), needs.module("mlx_lm")

IDS = torch.arange(1, 25)[None]
ROWS = torch.randint(tiny.VOCABULARY, (4, 64), generator=torch.Generator().manual_seed(0))
ROPE = {"rope_parameters": {"rope_type": "linear", "factor": 2.0, "rope_theta": 500.0}}
YARN = {"rope_type": "yarn", "factor": 4.0, "rope_theta": 500.0, "original_max_position_embeddings": 32}
ROUGH = {"engine": "rtn", "rule": "minmax", "samples": 2}


def assert_mlx_lm_agrees(folder, ours):
    model, _ = mlx_lm.load(folder)
    model.set_dtype(mx.float32)
    assert tiny.distance(torch.from_numpy(np.array(model(mx.array(IDS.numpy())))), ours) < 1e-4


@torch.no_grad()
def assert_our_decoder_agrees(folder):
    assert_mlx_lm_agrees(folder, unpacked(Source(folder)).load()(IDS).logits)


@torch.no_grad()
def logits(folder):
    return tightgrid.load(folder, dtype=torch.float32)(IDS).logits


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The summary and the configuration, once mlx-lm has given the logits of the checkpoint behind them."""
    write, ours = MlxWriter.write, []
    monkeypatch.setattr(
        MlxWriter, "write", lambda self, native, *rest: ours.append(logits(native.folder)) or write(self, native, *rest)
    )

    def quantize(source, **options):
        summary = tiny.quantize(source, tmp_path / "out", calibration=ROWS, format="mlx", rotate="none", **options)
        assert_mlx_lm_agrees(tmp_path / "out", ours[0])
        assert summary.checked_by == "mlx-lm"
        return summary, json.loads((tmp_path / "out/config.json").read_text())["quantization"]

    return quantize


def test_by_default_it_has_the_layout_of_mlx_lms_own_converter_and_loses_less(tmp_path, run):
    source = tiny.save(tmp_path / "source", dtype=torch.bfloat16, num_hidden_layers=1, tie_word_embeddings=True)
    summary, described = run(source, preset="balanced")
    mlx_lm.convert(str(source), str(tmp_path / "theirs"), quantize=True)
    files = [load_file(tmp_path / name / "model.safetensors") for name in ("out", "theirs")]
    ours, theirs = ({name: (tensor.shape, tensor.dtype) for name, tensor in file.items()} for file in files)
    assert (ours, described) == (theirs, {"group_size": 64, "bits": 4, "mode": "affine"})
    assert (summary.bits_per_weight, summary.bytes) == (4.5, sum(tensor.nbytes for tensor in files[1].values()))
    ours, theirs = tightgrid.evaluate([tmp_path / "out", tmp_path / "theirs"], ROWS.flip(1), reference=source)
    assert 0 < ours["kl"] < 0.8 * theirs["kl"]
    for name in ("out", "theirs"):
        assert_our_decoder_agrees(tmp_path / name)


def test_experts_and_tables_of_mixed_widths_within_a_size(tmp_path, run):
    source = tiny.save(tmp_path / "source", "mixtral", num_hidden_layers=1, num_local_experts=2)
    summary, described = run(source, size=112_000, candidates=8)
    assert 90_000 < summary.file_bytes <= 112_000
    assert len({kind for kind in summary.types.values() if kind.startswith("UINT")}) > 1
    assert any(isinstance(own, dict) for own in described.values())
    assert summary.types["lm_head.weight"] != "F32" != summary.types["model.embed_tokens.weight"]


def test_gpt2_with_a_float_layer(tmp_path, run):
    source = tiny.save(tmp_path / "source", "gpt2", num_hidden_layers=1, n_inner=256)
    run(source, preset="paper", bits=3, ignore="c_fc")
    written, original = (load_file(folder / "model.safetensors") for folder in (tmp_path / "out", source))
    assert torch.equal(written["model.h.0.mlp.c_fc.weight"], original["transformer.h.0.mlp.c_fc.weight"].T)
    packed = {name.removesuffix(".scales").removeprefix("model.h.0.") for name in written if name.endswith(".scales")}
    assert packed == {"attn.c_attn", "attn.c_proj", "mlp.c_proj", "model.wte"}
    assert_our_decoder_agrees(tmp_path / "out")


@pytest.mark.parametrize(("grid", "stored"), [("full", 5.5), ("affine", 6)])
def test_a_native_checkpoint_is_exported_exactly(tmp_path, grid, stored):
    source = tiny.save(tmp_path / "source", num_hidden_layers=1, **ROPE)
    tiny.quantize(
        source, tmp_path / "native", calibration=ROWS, grid=grid, bits=5, engine="rtn", rotate="none", ignore="mlp"
    )
    done = tightgrid.export(tmp_path / "native", tmp_path / "out", format="mlx")
    assert_mlx_lm_agrees(tmp_path / "out", logits(tmp_path / "native"))
    assert done.bits_per_weight == stored


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bits": 7}, "--bits 6 or 8"),
        ({"group_size": 16}, "--group-size 64 or 32"),
        ({"embedding_bits": 7}, "--embedding-bits 2, 3, 4, 5, 6 or 8"),
        ({"type": "FP8"}, "mlx cannot hold FP8"),
    ],
)
def test_what_is_refused(tmp_path, llama, options, message):
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(llama, tmp_path / "out", format="mlx", **options)


@pytest.mark.parametrize(
    ("family", "settings", "message"),
    [
        ("mixtral", ROPE, "linear rope scaling"),
        ("qwen3", {"rope_parameters": YARN | {"truncate": False}}, "YaRN's truncate"),
        ("llama", {"hidden_act": "gelu"}, "the activation gelu"),
        ("qwen3", {"attention_bias": True}, r"mlx-lm does not open .*k_proj\.bias"),
        ("opt", {}, r"mlx-lm does not open .*models\.opt"),
        ("glm", {}, "rotates the whole of each head"),
        ("olmo", {}, "another model under that name"),
    ],
)
def test_what_mlx_lm_would_not_compute_is_refused_from_the_configuration(tmp_path, family, settings, message):
    transformers.AutoConfig.for_model(family, **tiny.SIZES | settings).save_pretrained(tmp_path / "source")
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(tmp_path / "source", tmp_path / "out", format="mlx")


def test_a_family_that_is_neither_known_nor_checkable_is_refused(tmp_path, monkeypatch):
    transformers.OPTConfig(**tiny.SIZES).save_pretrained(tmp_path / "source")
    monkeypatch.setattr(consumer, "is_installed", lambda: False)
    with pytest.raises(TightgridError, match="opt models unless mlx-lm checks the result. That needs mlx-lm"):
        tiny.quantize(tmp_path / "source", tmp_path / "out", format="mlx")


def test_gemma4s_settings_serve_mlx_lm_and_transformers(tmp_path, run, command):
    releases.save(tmp_path / "source", "gemma4-small", whole=False, spare=False)
    run(tmp_path / "source", bits=8)
    assert tightgrid.evaluate(tmp_path / "out", ROWS, reference=tmp_path / "source")["kl"] < 0.01
    assert command("generate", tmp_path / "out", "the grid", "--max-new-tokens", 2).out.startswith("the grid")


FALCON = {"mamba_d_ssm": 64, "mamba_n_heads": 4, "mamba_d_head": 16, "mamba_d_state": 16, "mamba_chunk_size": 16}
FALCON |= {"embedding_multiplier": 4.0, "lm_head_multiplier": 0.5, "key_multiplier": 0.25, "ssm_in_multiplier": 2.0}
FALCON |= {"attention_in_multiplier": 2.0, "attention_out_multiplier": 0.5, "ssm_out_multiplier": 0.25}
FALCON |= {"mlp_multipliers": [0.5, 2.0], "ssm_multipliers": [0.5, 2.0, 0.25, 4.0, 0.5], "num_hidden_layers": 1}
LFM2 = {"layer_types": ["conv", "full_attention"], "num_dense_layers": 1, "num_experts": 2, "num_experts_per_tok": 1}
GRANITE = FALCON | {"layer_types": ["mamba", "attention"], "num_local_experts": 0, "shared_intermediate_size": 64}
ODD_FAMILIES = {
    "gemma3": lambda: releases.model("gemma3"),
    "gemma4-moe": lambda: releases.model("gemma4-moe"),
    "lfm2_moe": lambda: tiny.model("lfm2_moe", moe_intermediate_size=32, **LFM2),
    "falcon_h1": lambda: tiny.model("falcon_h1", **FALCON),
    "granite4": lambda: tiny.model("granitemoehybrid", **GRANITE | {"num_hidden_layers": 2, "mamba_expand": 1}),
    "qwen3-next": lambda: releases.model("qwen3-next"),
}


@pytest.mark.parametrize("family", ODD_FAMILIES)
def test_odd_families_open_from_the_loaded_models_own_names(tmp_path, run, family):
    ODD_FAMILIES[family]().save_pretrained(tmp_path / "source", save_original_format=False)
    tiny.tokenizer().save_pretrained(tmp_path / "source")
    run(tmp_path / "source", **ROUGH, ignore=["experts"] if family == "qwen3-next" else [])
    assert_our_decoder_agrees(tmp_path / "out")


@pytest.mark.parametrize("whole", [True, False])
def test_qwen3_5_has_mixed_widths_under_mlx_lms_names_and_its_draft_head_is_named(tmp_path, run, whole):
    releases.save(tmp_path / "source", "qwen3.5", whole)
    summary, described = run(tmp_path / "source", embedding_bits=8, **ROUGH)
    assert described["language_model.model.embed_tokens"]["bits"] == 8
    assert any(note.endswith("are left out: mtp.layers.0.*.") for note in summary.notes)
    assert_our_decoder_agrees(tmp_path / "out")


def test_rope_parameters_win_over_a_stale_older_key(tmp_path):
    releases.config("qwen3-next").save_pretrained(tmp_path)
    tiny.edit_json(tmp_path / "config.json", lambda config: config.update(rope_theta=7.0, partial_rotary_factor=0.25))
    found, used = mlx_families.settings(source := Source(tmp_path)), source.config.rope_parameters
    assert (found["rope_theta"], found["partial_rotary_factor"]) == (500.0, used["partial_rotary_factor"])


def test_longrope_is_kept_with_a_note(tmp_path):
    releases.save(tmp_path / "source", "phi", num_hidden_layers=1)
    summary = tiny.quantize(tmp_path / "source", tmp_path / "out", calibration=ROWS, format="mlx", **ROUGH)
    assert summary.checked_by == "mlx-lm"
    assert any("always takes LongRoPE's long factors" in note for note in summary.notes)


def test_a_residual_stream_beyond_fp16_keeps_its_range(tmp_path, monkeypatch):
    model = releases.model("gemma3", whole=False)
    model.model.layers[0].post_feedforward_layernorm.weight.data += 2e5
    model.save_pretrained(tmp_path / "source")
    options = ROUGH | {"calibration": ROWS, "bits": 8, "embedding_bits": 8, "rotate": "none"}
    tiny.quantize(tmp_path / "source", tmp_path / "out", format="mlx", **options)
    tiny.quantize(tmp_path / "source", tmp_path / "native", **options)
    tightgrid.export(tmp_path / "native", tmp_path / "exported", format="mlx")
    for name in ("out", "exported"):
        found = mlx_lm.utils.load_model(tmp_path / name)[0](mx.array(IDS.numpy())).astype(mx.float32)
        assert tiny.distance(torch.from_numpy(np.array(found)), logits(tmp_path / "source")) < 0.05
    monkeypatch.setattr(mlx, "_scale_dtype", lambda *_: torch.float16)
    with pytest.raises(TightgridError, match="does not compute"):
        tightgrid.export(tmp_path / "native", tmp_path / "in-fp16", format="mlx")


@pytest.fixture(scope="module")
def chatty(tmp_path_factory):
    """A native checkpoint with two stop tokens, whose template thinks unless it is told not to."""
    source = tiny.save(tmp_path_factory.mktemp("source"), num_hidden_layers=1)
    template = "{% for m in messages %}{{ m.content }}{% endfor %}{% if enable_thinking is false %}no{% endif %}"
    tiny.tokenizer(chat_template=template).save_pretrained(source)
    tiny.edit_json(source / "generation_config.json", lambda c: c.update(eos_token_id=[0, 7], stop_strings=["END"]))
    tiny.quantize(source, native := tmp_path_factory.mktemp("native") / "w4", calibration=ROWS, rotate="none", **ROUGH)
    return native


def test_the_printed_command_gives_a_chat_the_sources_tokens(tmp_path, chatty, monkeypatch):
    done = tightgrid.export(chatty, tmp_path / "out", format="mlx")
    assert """--chat-template-config '{"enable_thinking": true}'""" in done.commands["mlx-lm"]
    assert "stop_strings" in done.notes[0]
    monkeypatch.setattr(tokens, "default_thinking", lambda source: {})
    with pytest.raises(TightgridError, match="its reader gives a chat other tokens"):
        tightgrid.export(chatty, tmp_path / "other", format="mlx")


def test_other_stop_tokens_fail_the_check(tmp_path, chatty):
    tightgrid.export(chatty, tmp_path, format="mlx")
    tiny.edit_json(tmp_path / "generation_config.json", lambda settings: settings.update(eos_token_id=[0]))
    with pytest.raises(TightgridError, match=r"stops at the tokens \[0\], and the source at \[0, 7\]"):
        Exporting("mlx", Source(chatty)).read(tmp_path, IDS[0])


def test_a_model_file_runs_only_if_it_is_trusted(tmp_path, chatty, command):
    native, ran = shutil.copytree(chatty, tmp_path / "native"), tmp_path / "ran"

    def plant(folder):
        code = f"open({str(ran)!r}, 'w').close()\nfrom mlx_lm.models.llama import Model, ModelArgs\n"
        (folder / "own.py").write_text(code)
        tiny.edit_json(folder / "config.json", lambda config: config.update(model_file="own.py"))

    plant(native)
    for format in ("mlx", "gptq", "dense"):
        tightgrid.export(native, tmp_path / format, format=format)
        assert "model_file" not in (tmp_path / format / "config.json").read_text()
    plant(tmp_path / "mlx")
    with pytest.raises(TightgridError, match="only with --trust-remote-code"):
        tightgrid.evaluate(tmp_path / "mlx", IDS)
    assert "only with --trust-remote-code" in command("generate", tmp_path / "mlx", "the grid").err
    consumer.predictor(tmp_path / "mlx", trust_remote_code=False)
    assert not ran.exists()
    tightgrid.evaluate(tmp_path / "mlx", IDS, trust_remote_code=True)
    assert ran.exists()


def test_a_bf16_mixture_passes_its_check_on_a_cpu(tmp_path, text):
    source = tiny.save(tmp_path / "source", "mixtral", dtype=torch.bfloat16, num_hidden_layers=1, num_local_experts=2)
    summary = tiny.quantize(source, tmp_path / "out", format="mlx", calibration=text, **ROUGH)
    assert "mlx-lm" in summary.checked_by
