"""--kv-cache fp8, against the cache that transformers fills."""

import json

import pytest
import tiny
import torch
import transformers
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError

ROWS = torch.randint(tiny.VOCABULARY, (4, 64), generator=torch.Generator().manual_seed(0))
OPTIONS = {"calibration": ROWS, "format": "compressed-tensors", "bits": 8, "kv_cache": "FP8"}


def scales_in(folder):
    tensors = load_file(folder / "model.safetensors")
    return {name: float(tensor) for name, tensor in tensors.items() if name.endswith(("k_scale", "v_scale"))}


def test_the_scales_fit_the_keys_and_values_that_a_cache_holds(tmp_path, text):
    def enlarge(tensors):
        tensors["model.layers.0.self_attn.k_proj.weight"] *= 1000  # the keys' norm undoes this
        tensors["model.layers.1.self_attn.v_proj.weight"] *= 1000

    tiny.edit_tensors(source := tiny.save(tmp_path / "source", "qwen3"), enlarge)
    summary = tiny.quantize(source, tmp_path / "out", **OPTIONS)
    cache, scales = tiny.plain(source)(ROWS, use_cache=True).past_key_values, scales_in(tmp_path / "out")
    assert len(scales) == 4 and scales["model.layers.1.self_attn.v_scale"] > 1
    for index, layer in enumerate(cache.layers):
        for kind, held in (("k", layer.keys), ("v", layer.values)):
            assert 0.24 * 448 < held.abs().max() / scales[f"model.layers.{index}.self_attn.{kind}_scale"] < 0.51 * 448
    described = json.loads((tmp_path / "out" / "config.json").read_text())["quantization_config"]
    assert {"num_bits": 8, "type": "float", "strategy": "tensor"}.items() <= described["kv_cache_scheme"].items()
    assert summary.checked_by == "transformers" or not tiny.READS_PACKED
    assert tightgrid.evaluate(tmp_path / "out", text, reference=source, seq_len=64)["kl"] < 0.01


def test_the_keys_are_taken_after_the_rotary_embedding(tmp_path):
    """It turns a key of (1, 1) as far as (0, √2), and that takes the next larger scale."""

    def constant_keys(tensors):
        tensors["model.layers.0.self_attn.k_proj.weight"] *= 0
        tensors["model.layers.0.self_attn.k_proj.bias"][:] = 200

    tiny.edit_tensors(source := tiny.save(tmp_path / "source", "qwen2", num_hidden_layers=1), constant_keys)
    tiny.quantize(source, tmp_path / "out", **OPTIONS)
    assert scales_in(tmp_path / "out")["model.layers.0.self_attn.k_scale"] == 2


def test_the_scales_take_the_names_that_the_source_gives_its_attention(tmp_path):
    vision = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    vision |= {"image_size": 16, "patch_size": 4}
    config = transformers.Gemma3Config(text_config=tiny.SIZES, vision_config=vision, mm_tokens_per_image=4)
    model = transformers.Gemma3ForConditionalGeneration(config)
    model.save_pretrained(source := tmp_path / "source")
    tiny.tokenizer().save_pretrained(source)
    tiny.quantize(source, tmp_path / "out", **OPTIONS)
    keys = [name for name in load_file(source / "model.safetensors") if "language" in name and "k_proj.w" in name]
    assert len(keys) == 2
    assert scales_in(tmp_path / "out").keys() == {
        name.replace("k_proj.weight", f"{kind}_scale") for name in keys for kind in "kv"
    }


@pytest.mark.parametrize(
    ("family", "options", "message"),
    [
        ("llama", {"format": "gguf"}, "gguf cannot hold the scales of --kv-cache"),
        ("llama", {"format": "native"}, "native cannot hold the scales of --kv-cache"),
        ("llama", {"kv_cache": "int8"}, "Unknown --kv-cache 'int8'; choose from fp8"),
        ("bloom", {}, "cannot calibrate a bloom model"),
    ],
)
def test_what_is_refused_at_the_start(tmp_path, family, options, message):
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(tiny.save(tmp_path / "source", family), tmp_path / "out", **OPTIONS | options)
    assert not list(tmp_path.glob("out*"))
