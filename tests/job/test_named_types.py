"""--among and --tensor-type: the user names the types, and the size is spent within them."""

import json
import re

import pytest
import tiny
import torch
from compressed_tensors.quantization import QuantizationConfig
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.recipe import resolve

WIDE = {"hidden_size": 256, "intermediate_size": 256, "head_dim": 64, "num_hidden_layers": 1}
FOR_VLLM = {"format": "compressed-tensors", "among": "NVFP4,FP8,BF16"}


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """Its MLP matters very little, so the bytes belong in its attention."""

    def weaken(tensors):
        tensors["model.layers.0.mlp.down_proj.weight"] *= 0.01

    folder = tiny.save(tmp_path_factory.mktemp("wide"), dtype=torch.bfloat16, tie_word_embeddings=True, **WIDE)
    tiny.edit_tensors(folder, weaken)
    return folder


def by_layer(summary):
    """The types of a model with one block, by the last word of each matrix's name."""
    return {name.split(".")[-2]: kind for name, kind in summary.types.items() if "norm" not in name}


def test_a_folder_for_vllm_spends_its_size_on_the_layers_that_matter(tmp_path, wide, text):
    summary = tiny.quantize(wide, tmp_path / "out", calibration=text, size=578_000, **FOR_VLLM)
    assert 548_000 < summary.file_bytes <= 578_000
    assert by_layer(summary) == {
        **dict.fromkeys(("q_proj", "k_proj", "v_proj"), "FP8"),
        **dict.fromkeys(("gate_proj", "up_proj", "down_proj"), "NVFP4"),
        **dict.fromkeys(("o_proj", "embed_tokens"), "BF16"),
    }
    assert summary.checked_by == "transformers" or not tiny.READS_PACKED
    described = json.loads((tmp_path / "out" / "config.json").read_text())["quantization_config"]
    config = QuantizationConfig.model_validate(described)
    assert config.format == "mixed-precision" and "model.layers.0.self_attn.o_proj" in config.ignore
    name = "model.layers.0.self_attn.o_proj.weight"
    assert torch.equal(*(load_file(folder / "model.safetensors")[name] for folder in (wide, tmp_path / "out")))


def test_one_listed_type_gives_the_weights_of_that_type(tmp_path, wide, text):
    options = {"calibration": text, "format": "compressed-tensors", "activations": True}
    tiny.quantize(wide, tmp_path / "listed", size="1MB", among="nvfp4", **options)
    tiny.quantize(wide, tmp_path / "pure", type="NVFP4", **options)
    assert tiny.files(tmp_path / "listed")["model.safetensors"] == tiny.files(tmp_path / "pure")["model.safetensors"]


def test_a_size_with_room_for_floats_still_quantizes_the_least_important_layer(tmp_path, wide, text):
    summary = tiny.quantize(wide, tmp_path / "out", calibration=text, size="1GB", among=["FP8", "bf16"], distill=1)
    quantized = {name for name, kind in by_layer(summary).items() if kind != "BF16"}
    assert quantized in ({"down_proj"}, {"gate_proj", "up_proj"})
    assert tiny.distance(tiny.logits(tightgrid.load(tmp_path / "out")), tiny.logits(tiny.plain(wide))) < 0.02


def test_a_gguf_takes_only_the_listed_types(tmp_path, wide, text):
    options = {"size": 460_000, "among": "q2_k, Q4_0 F16", "allow_slower": True}
    summary = tiny.quantize(wide, tmp_path / "out.gguf", calibration=text, **options)
    types = by_layer(summary)
    assert {*types.values()} == {"Q2_K", "Q4_0", "BF16"}
    assert "BF16" not in (types["ffn_gate"], types["ffn_up"], types["ffn_down"])
    assert 430_000 < summary.file_bytes <= 460_000


def test_experts_get_no_type_that_vllm_lacks_a_kernel_for(tmp_path, text):
    source = tiny.save(tmp_path / "source", "qwen3_moe", num_hidden_layers=1, num_experts=2, num_experts_per_tok=2)
    summary = tiny.quantize(source, tmp_path / "out", calibration=text, size="1GB", **FOR_VLLM)
    assert {kind for name, kind in summary.types.items() if ".experts." in name} == {"NVFP4"}
    assert any(label.startswith("vLLM") for label in summary.commands)


def test_fixed_types_are_kept_and_the_rest_of_the_size_is_spent_around_them(tmp_path, wide, text):
    rules = ["attn_v.weight=bf16", "attn_* = q3_k", "down_proj=Q8_0", "lm_head=Q5_K"]
    summary = tiny.quantize(wide, tmp_path / "out.gguf", calibration=text, size=380_000, tensor_type=rules)
    fixed = dict.fromkeys(("attn_q", "attn_k", "attn_output"), "Q3_K")
    assert (fixed | {"attn_v": "BF16", "ffn_down": "Q8_0", "token_embd": "Q5_K"}).items() <= by_layer(summary).items()
    assert 360_000 < summary.file_bytes <= 380_000


def test_fused_layers_follow_a_fixed_one_without_any_size(tmp_path, wide, text, command):
    common = ("quantize", wide, "--calibration", text, "--preset", "fast", "--samples", 4, "--seq-len", 64, "--json")
    rules = ("--tensor-type", "v_proj=fp8", "--tensor-type", "re:down_proj$=BF16")
    done = command(*common, "-o", tmp_path / "out", "--format", "compressed-tensors", "--type", "NVFP4", *rules)
    assert done.status == 0, done.err
    types = [kind for name, kind in sorted(json.loads(done.out)["types"].items()) if "_proj" in name]
    assert types == ["BF16", "NVFP4", "NVFP4", "FP8", "NVFP4", "FP8", "FP8"]  # down, gate, up, k, o, q and v


@pytest.mark.parametrize("options", [{"format": "gguf", "bits": 4}, {"format": "native", "type": "Q5_K_M"}])
def test_llama_cpps_names_fix_one_layer_of_a_stage(tmp_path, llama, text, options):
    rules = ["attn_v=Q8_0", "attn_q=F32", "attn_k=Q4_1"]
    types = tiny.quantize(llama, tmp_path / "out", calibration=text, tensor_type=rules, **options).types
    found = [kind for name, kind in sorted(types.items()) if re.search(r"\.0\..*(attn_[qkv]\.|[qkv]_proj)", name)]
    assert found == ["Q4_1", "F32", "Q8_0"]  # k, q and v


def test_the_options_mean_the_same_however_they_are_given():
    recipe = resolve(size="1GB", among="bf16,fp8, NVFP4", tensor_type={"a": "uint4", "re:(?=b)": "fp16"})
    assert (recipe.among, recipe.tensor_type) == (("NVFP4", "FP8", "BF16"), ("a=INT4", "re:(?=b)=F16"))
    assert resolve(**recipe.as_dict() | {"bits": None, "group_size": None, "samples": None}) == recipe


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"among": "Q4K"}, "Unknown type for --among 'Q4K'.* Did you mean Q4_K?"),
        ({"among": "BF16"}, "--among needs a type to quantize to"),
        ({"among": "Q4_0", "bits": 4}, "--among needs a --size"),
        ({"among": "NVFP4"}, "--among names NVFP4, which --format gguf cannot hold"),
        ({"among": "Q4_K"}, "No type of --among fits model.layers.0.self_attn.q_proj. These fit it: IQ4_NL"),
        ({"among": "Q8_0"}, "With --among Q8_0, --type Q4_K_M is out of reach"),
        ({"among": "FP8,INT4", "size": "1MB", "format": "native", "activations": True}, "--activations needs"),
        ({"among": "Q4_0", "size": "1MB", "format": "gptq"}, "Choose from INT2, INT3, INT4, INT8, BF16"),
        ({"tensor_type": "Q6_K"}, "must be PATTERN=TYPE"),
        ({"tensor_type": "attn=Q8_0"}, "attn=Q8_0 matches no tensor .*q_proj or blk.0.attn_q"),
        ({"tensor_type": "re:(=Q8_0"}, re.escape("--tensor-type re:( is not a regular expression")),
        ({"tensor_type": "attn_*=Q6_K"}, "does not fit model.layers.0.self_attn.q_proj: its rows of 64 weights"),
        ({"tensor_type": "ffn_*=F32"}, r"With --tensor-type ffn_\*=F32, --type Q4_K_M is out of reach"),
        ({"tensor_type": ["mlp=Q4_0", "ffn_up=Q8_0"]}, "ffn_up=Q8_0 matches only tensors that an earlier one fixes"),
        ({"tensor_type": "*=F16"}, "no layer is left to quantize"),
        ({"tensor_type": ["q_proj=FP8", "k_proj=NVFP4"], "format": "compressed-tensors"}, "must have one type"),
    ],
)
def test_what_is_refused_at_the_start(tmp_path, llama, options, message):
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(llama, tmp_path / "out", **{"format": "gguf"} | options)
    assert not list(tmp_path.iterdir())
