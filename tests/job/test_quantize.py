import json
import logging

import pytest
import tiny
import torch
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.model.packed import PackedLinear
from tightgrid.model.source import Source
from tightgrid.text.documents import texts_of


def packed_layers(model):
    return {name: module for name, module in model.named_modules() if isinstance(module, PackedLinear)}


@pytest.mark.parametrize(
    ("family", "layers", "preset"),
    [("gpt2", 8, "paper"), ("gpt2", 8, "best"), ("opt", 12, "best"), ("llama", 14, "fast"), ("qwen3", 14, "best")],
)
def test_at_8_bits_the_logits_hardly_move(tmp_path, text, family, layers, preset):
    source = tiny.save(tmp_path / "source", family)
    before = tiny.files(source)
    tuning = {"teacher_samples": 1, "distill": 1} if preset == "best" else {}
    tiny.quantize(source, tmp_path / "out", bits=8, preset=preset, calibration=text, **tuning)
    loaded = tightgrid.load(tmp_path / "out")
    assert len(packed_layers(loaded)) == layers
    assert tiny.distance(tiny.logits(loaded), tiny.logits(tiny.plain(source))) < 0.04
    assert tiny.files(source) == before
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out", "source"]


@pytest.mark.parametrize("family", ["gpt2", "llama"])
def test_each_layer_is_calibrated_on_the_outputs_of_what_is_already_quantized(tmp_path, family):
    """Against the plain way: run the whole model again for every layer. The windows are of unequal length."""
    source, rows = tiny.save(tmp_path / "source", family), tmp_path / "rows.jsonl"
    windows = [torch.randint(tiny.VOCABULARY, (length,)) for length in (120, 120, 77, 128, 9)]
    rows.write_text("\n".join(json.dumps({"input_ids": window.tolist()}) for window in windows))
    tightgrid.quantize(source, tmp_path / "out", bits=3, preset="paper", calibration=rows, samples=5)
    model = tiny.plain(source).requires_grad_(False)
    for name, packed in packed_layers(tightgrid.load(tmp_path / "out")).items():
        layer, seen = model.get_submodule(name), []
        with layer.register_forward_pre_hook(lambda _, x, seen=seen: seen.append(x[0][0])):
            for window in windows:
                model(window[None])
        x, turn = torch.cat(seen), (lambda w: w.T) if family == "gpt2" else (lambda w: w)
        expected = tightgrid.quantize_matrix(turn(layer.weight), x.T @ x, bits=3, preset="paper").dequantize()
        assert (expected == turn(packed.weight)).all(1).float().mean() > 0.9, name  # fp32 sums may flip a rounding
        layer.weight.copy_(packed.weight)


def test_the_summary_counts_what_was_written(tmp_path, llama):
    summary = tiny.quantize(llama, tmp_path / "out", bits=3)
    tensors = load_file(tmp_path / "out" / "model.safetensors")
    packed = sum(tensor.nbytes for name, tensor in tensors.items() if name.endswith((".codes", ".scales")))
    weights = sum(layer.weight.numel() for layer in packed_layers(tightgrid.load(tmp_path / "out")).values())
    assert summary.bits_per_weight == 8 * packed / weights == 3.25
    assert summary["bytes"] == sum(tensor.nbytes for tensor in tensors.values())
    assert summary.calibration == "4 windows, 256 tokens, written by the model"
    assert summary.recipe == json.loads((tmp_path / "out/config.json").read_text())["quantization_config"]["recipe"]


def test_the_paper_preset_is_the_papers_setup(tmp_path, llama):
    recipe = tightgrid.quantize(llama, tmp_path / "out", preset="paper", rule="wmse").recipe
    expected = {"grid": "narrow", "engine": "gptq", "rule": "wmse", "rotate": "none", "group_size": -1, "samples": 128}
    assert recipe.items() >= (expected | {"seq_len": 128, "groups": "ordered", "drift": 0, "distill": 0}).items()


def test_the_seed_alone_decides_the_bytes(tmp_path, llama):
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        tiny.quantize(llama, tmp_path / name, seed=seed)
    assert tiny.files(tmp_path / "a") == tiny.files(tmp_path / "b")
    assert tiny.files(tmp_path / "a")["model.safetensors"] != tiny.files(tmp_path / "c")["model.safetensors"]


def test_a_summarys_recipe_makes_the_same_tensors_again(tmp_path, llama, text):
    recipe = tiny.quantize(llama, tmp_path / "a", calibration=text).recipe
    tightgrid.quantize(llama, tmp_path / "b", calibration=text, **recipe)
    assert tiny.files(tmp_path / "a")["model.safetensors"] == tiny.files(tmp_path / "b")["model.safetensors"]


def test_one_short_sentence_gives_a_finite_model_and_a_warning(tmp_path, llama, caplog):
    (tmp_path / "short.txt").write_text("the grid")
    with caplog.at_level(logging.WARNING):
        summary = tightgrid.quantize(llama, tmp_path / "out", calibration=tmp_path / "short.txt", tokens_per_column=0)
    assert "calibration tokens for model.layers.0.mlp.down_proj, which is 128 wide" in caplog.text
    assert summary.warnings[0] in caplog.text
    # Plain rounding, which needs no text, is 28% off on this random model.
    assert tiny.distance(tiny.logits(tightgrid.load(tmp_path / "out")), tiny.logits(tiny.plain(llama))) < 0.32


def test_a_singular_hessian_gets_more_damping_and_a_note(tmp_path, llama, text):
    summary = tiny.quantize(llama, tmp_path / "out", preset="paper", damping=0, calibration=text, samples=1, seq_len=8)
    assert "Damping was raised for 14 layers" in summary.notes[0]


@pytest.mark.parametrize(
    ("tensor", "index", "value", "layer"),
    [
        ("model.layers.1.mlp.up_proj.weight", (3, 3), torch.nan, "weights of model.layers.1.mlp.up_proj"),
        ("model.layers.1.input_layernorm.weight", 0, torch.inf, "activations at model.layers.1.self_attn.q_proj"),
        ("model.embed_tokens.weight", 1, torch.inf, "activations at model.layers.0.self_attn.q_proj"),
    ],
)
@pytest.mark.parametrize("preset", ["fast", "best"])
def test_nan_stops_the_run_and_names_the_layer(tmp_path, tensor, index, value, layer, preset):
    source = tiny.save(tmp_path / "source")
    tiny.edit_tensors(source, lambda tensors: tensors[tensor].__setitem__(index, value))
    (tmp_path / "rows.jsonl").write_text('{"input_ids": [1, 2, 3]}\n' * 4)
    with pytest.raises(TightgridError, match=layer):
        tiny.quantize(source, tmp_path / "out", calibration=tmp_path / "rows.jsonl", preset=preset)
    assert not (tmp_path / "out").exists()


def test_activations_beyond_fp16_are_held(tmp_path, text):
    source = tiny.save(tmp_path / "source", dtype=torch.float16)

    def inflate(tensors):
        for name in ("up_proj", "gate_proj"):
            tensors[f"model.layers.0.mlp.{name}.weight"] *= 1000

    tiny.edit_tensors(source, inflate)
    with torch.no_grad():
        assert not tiny.plain(source).half()(torch.arange(9)[None]).logits.isfinite().all()
    assert tiny.quantize(source, tmp_path / "out", bits=8, calibration=text).check["kl"] < 1e-3


def test_a_badly_damaged_model_is_reported(tmp_path, text):
    source = tiny.save(tmp_path / "source", initializer_range=0.5)
    summary = tiny.quantize(source, tmp_path / "out", bits=2, engine="rtn", rule="minmax", calibration=text)
    assert "badly damaged" in summary.warnings[0]
    assert "more --bits" in summary.warnings[0]


def test_ignored_layers_stay_float(tmp_path, llama):
    summary = tiny.quantize(llama, tmp_path / "out", rotate="none", ignore=["layers.0.mlp", r"re:1\.self_attn\.[qk]_"])
    loaded, original = tightgrid.load(tmp_path / "out"), tiny.plain(llama)
    assert len(summary.float_layers) == 5
    for name in summary.float_layers:
        assert torch.equal(loaded.get_submodule(name).weight, original.get_submodule(name).weight)
    with pytest.raises(TightgridError, match="--ignore dwn_proj matches no layer"):
        tiny.quantize(llama, tmp_path / "other", ignore="dwn_proj")


def test_the_check_is_on_the_most_varied_of_the_windows_that_were_not_drawn(tmp_path, llama):
    rows = [[5] * 20, [5, 6] * 15, list(range(5, 17)), [7] * 25, list(range(40, 49))]
    spare = Source(llama).cutter.draw(texts_of(rows), 64, 1, 0).spare
    window = max(spare, key=lambda window: len(window.unique()))
    summary = tiny.quantize(llama, tmp_path / "out", calibration=rows, samples=1)
    scores = tightgrid.evaluate(tmp_path / "out", [window], reference=llama)
    assert (len(spare), summary.check["tokens"]) == (4, len(window) - 1)
    assert summary.check["kl"] == pytest.approx(scores["kl"], rel=1e-3)


@pytest.mark.parametrize(("samples", "seq_len", "advised"), [(1, 12, True), (32, 128, False)])
def test_a_model_that_knows_its_text_by_heart_is_advised_more(tmp_path, llama, text, samples, seq_len, advised):
    options = {"preset": "balanced", "samples": samples, "seq_len": seq_len, "shrinkage": False, "clip_tokens": False}
    summary = tiny.quantize(llama, tmp_path / "out", calibration=text, **options)
    assert any("Try 1,280 tokens in place of 12: --samples 107" in note for note in summary.notes) == advised
    assert (summary.check["kl"] > 3 * summary.check["fitted_kl"]) == advised
