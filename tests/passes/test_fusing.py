import pytest
import tiny
import torch
import transformers
from safetensors.torch import load_file

import tightgrid
from tightgrid import TightgridError
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.passes.fusing import FAMILIES, check_family, check_fusable, write_fused

SIZES = {"hidden_size": 96, "head_dim": 24, "attention_bias": True, "mlp_bias": True, "num_hidden_layers": 1}
EXPERTS = {"num_experts": 3, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
SHARED = EXPERTS | {"shared_expert_intermediate_size": 96}
LINEAR = {
    "num_hidden_layers": 2,
    "layer_types": ["linear_attention", "full_attention"],
    "linear_key_head_dim": 8,
    "linear_value_head_dim": 8,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
}
CHANGES = {
    "granite": {"embedding_multiplier": 3.0, "residual_multiplier": 0.5, "logits_scaling": 2.0},
    "glm4_moe": EXPERTS | {"n_routed_experts": 3, "num_hidden_layers": 2, "use_qk_norm": True},
    "qwen2_moe": SHARED,
    "qwen3_moe": EXPERTS,
    "qwen3_next": SHARED | LINEAR,
    "qwen3_5_text": LINEAR,
    "qwen3_5_moe_text": SHARED | LINEAR,
}


def fused(source):
    (folder := source.with_name("fused")).mkdir()
    model = FloatModel(Source(source), torch.device("cpu"))
    check_family(model.source), check_fusable(model)
    write_fused(model, 0, folder)
    return folder


@pytest.mark.parametrize(("family", "tied"), [("llama", False), *((family, True) for family in FAMILIES)])
def test_fusing_changes_the_weights_and_not_the_logits(tmp_path, family, tied):
    source = tiny.save(tmp_path / "source", family, tie_word_embeddings=tied, **SIZES | CHANGES.get(family, {}))
    original, turned = tiny.plain(source), tiny.plain(folder := fused(source))
    assert tiny.distance(tiny.logits(turned, 12), tiny.logits(original, 12)) < 1e-5
    before, after = (load_file(each / "model.safetensors") for each in (source, folder))
    assert after.keys() == before.keys() | {"lm_head.weight"}
    for name, weight in before.items():
        assert weight.ndim == 1 or "conv1d" in name or tiny.distance(after[name], weight) > 0.9, name


@pytest.mark.parametrize(
    ("family", "text", "vision", "image"),
    [
        (
            "mistral3",
            {"model_type": "mistral"},
            {"model_type": "pixtral", "num_hidden_layers": 1, "num_attention_heads": 2, "image_size": 8},
            {"pixel_values": torch.randn(1, 3, 4, 8), "image_sizes": torch.tensor([[4, 8]])},
        ),
        (
            "qwen3_5",
            LINEAR,
            {"depth": 1, "num_heads": 2, "out_hidden_size": 96, "num_position_embeddings": 4},
            {
                "pixel_values": torch.randn(8, 24),
                "image_grid_thw": torch.tensor([[1, 2, 4]]),
                "mm_token_type_ids": torch.tensor([[0, 1, 1, 0]]),
            },
        ),
    ],
)
@torch.no_grad()
def test_a_fused_model_still_sees_images(tmp_path, family, text, vision, image):
    torch.manual_seed(0)
    vision = vision | {"hidden_size": 16, "intermediate_size": 16, "patch_size": 2, "initializer_range": 0.5}
    text, maker = tiny.SIZES | SIZES | text | {"tie_word_embeddings": True}, transformers.AutoModelForImageTextToText
    config = transformers.AutoConfig.for_model(family, text_config=text, vision_config=vision, tie_word_embeddings=True)
    config.image_token_id = 10
    original = maker.from_config(config).eval()
    for parameter in original.parameters():
        parameter += 0.2 * torch.randn_like(parameter) * (parameter.ndim == 1)
    original.save_pretrained(tmp_path / "source")
    models = maker.from_pretrained(fused(tmp_path / "source")), original
    assert tiny.distance(*(model(input_ids=torch.tensor([[5, 10, 10, 8]]), **image).logits for model in models)) < 1e-5


def test_fused_experts_are_quantized_and_a_draft_head_is_left_out(tmp_path, text):
    source = tiny.save(tmp_path / "source", "qwen3_next", **CHANGES["qwen3_next"])
    tiny.edit_tensors(source, lambda tensors: tensors.update({"mtp.fc.weight": torch.ones(64, 128)}))
    options = {"rotate": "fused", "bits": 8, "engine": "rtn", "rule": "minmax", "samples": 1}
    summary = tiny.quantize(source, tmp_path / "out", calibration=text, **options)
    assert summary.check["kl"] < 1e-3
    assert "mtp.fc.weight" in summary.notes[0] and "mtp.fc.weight" not in summary.types


@pytest.mark.parametrize(
    ("family", "message"),
    [
        *((name, "norms each branch's output") for name in ("gemma2", "gemma3", "gemma4", "olmo2", "glm4")),
        ("opt", "not opt"),
    ],
)
def test_other_families_are_refused_with_the_reason(tmp_path, family, message):
    transformers.AutoConfig.for_model(family).save_pretrained(tmp_path / "source")
    with pytest.raises(TightgridError, match=message):
        tiny.quantize(tmp_path / "source", tmp_path / "out", rotate="fused")


def test_the_second_table_is_counted_and_said(tmp_path, text):
    source = tiny.save(tmp_path / "source", tie_word_embeddings=True)
    plain, fused = (tiny.quantize(source, tmp_path / r, rotate=r, bits=8, calibration=text) for r in ("none", "fused"))
    assert fused.bytes - plain.bytes == tiny.VOCABULARY * 64 * 4
    assert "81.9 kB more" in fused.notes[0]
    assert tiny.distance(tiny.logits(tightgrid.load(tmp_path / "fused")), tiny.logits(tiny.plain(source))) < 0.04


@pytest.mark.parametrize(
    ("options", "expected"), [({}, "none"), ({"bits": 3, "rotate": "auto"}, "none"), ({"rotate": "fused"}, "fused")]
)
def test_the_basis_changes_only_on_request_and_the_card_says_so(tmp_path, llama, text, options, expected):
    summary = tiny.quantize(llama, tmp_path / "out", calibration=text, **options)
    tables = (model.get_input_embeddings().weight for model in (tightgrid.load(tmp_path / "out"), tiny.plain(llama)))
    assert summary.recipe["rotate"] == expected
    assert torch.equal(*tables) == (expected == "none")
    assert any("adapters" in note for note in summary.notes) == (expected == "fused")
