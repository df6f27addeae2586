"""DeepSeek-V3, and the families that share its latent attention and its experts: DeepSeek-V2 and GLM-4.7-Flash.

llama.cpp attends in the latent space, with one head of keys. So a file's `key_length` and `value_length` are the latent
vector's, and the keys that end in `_mla` have the widths of the model's own heads.
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from tightgrid.formats.gguf.families import common
from tightgrid.formats.gguf.families.common import NO_ATTENTION_BIAS, RMS_KEYS, SIGMOID, SILU, SOFTMAX
from tightgrid.formats.gguf.families.family import Family, Rotary, Values, refusal, require

if TYPE_CHECKING:
    from tightgrid.formats.gguf.layouts import TensorLayout
    from tightgrid.formats.gguf.reading.file import GgufFile

_YARN_SLOPE = "rope.scaling.yarn_log_multiplier"  # A tenth of transformers' `mscale_all_dim`.
_GLM_VOCABULARY = 154880


def _yarn_keys(config: Any) -> Values:
    """llama.cpp follows YaRN only where it sharpens the whole head alike, as in the published models."""
    rope = config.rope_parameters
    if (kind := rope["rope_type"]) == "default":
        return {}
    slope = rope.get("mscale_all_dim")
    if kind != "yarn" or not slope or rope.get("mscale") != slope or rope.get("attention_factor") not in (None, 1):
        raise refusal(f"a {config.model_type} model with rotary scaling other than YaRN with mscale = mscale_all_dim")
    return {_YARN_SLOPE: 0.1 * slope, "rope.scaling.attn_factor": 1.0}


def _router_keys(config: Any, keys: Values) -> Values:
    if config.model_type != "deepseek_v2":
        return common.write_sigmoid_router(config, keys)
    # V2 scores a group by its best expert, and llama.cpp by its best two. transformers never normalizes V2's gates.
    require(config, topk_method=("greedy",), norm_topk_prob=(False, None))
    return {"expert_gating_func": SOFTMAX, "expert_group_count": 1, "expert_group_used_count": 1}


def _write(config: Any, keys: Values) -> Values:
    blocks, found = config.num_hidden_layers, {}
    require(config, num_key_value_heads=(config.num_attention_heads,))
    if config.q_lora_rank and (blocks in (26, 27) or (blocks, config.vocab_size) == (48, 128256)):
        raise refusal(
            f"a {config.model_type} model of {blocks} blocks with a q_lora_rank, which llama.cpp ignores there"
        )
    if kinds := getattr(config, "mlp_layer_types", None):
        dense = found["leading_dense_block_count"] = kinds.count("dense")
        require(config, mlp_layer_types=(["dense"] * dense + ["sparse"] * (blocks - dense),))
    found |= {
        "attention.head_count_kv": 1,
        "attention.key_length": config.kv_lora_rank + config.qk_rope_head_dim,
        "attention.value_length": config.kv_lora_rank,
        "attention.key_length_mla": config.qk_nope_head_dim + config.qk_rope_head_dim,
    }
    return found | _router_keys(config, keys) | _yarn_keys(config)


def _read_type(file: "GgufFile") -> str:
    if "blk.0.attn_kv_b.weight" in file.tensors:
        raise file.unsupported("it has the older layout, with attn_kv_b in one piece")
    # The first files of GLM-4.7-Flash name no gating function, and llama.cpp knows them by their size.
    is_glm = file.setting("block_count", int) in (47, 48) and file.setting("vocab_size", int, 0) == _GLM_VOCABULARY
    gating = file.setting("expert_gating_func", int, 0) or (SIGMOID if is_glm else SOFTMAX)
    if gating not in (SOFTMAX, SIGMOID):
        raise file.unsupported("its routers are neither softmax nor sigmoid")
    return "deepseek_v3" if gating == SIGMOID else "deepseek_v2"


def _read(file: "GgufFile", settings: Values) -> Values:
    if file.setting("attention.temperature_scale", float, 0.0):
        raise file.unsupported("its attention has a temperature")
    if file.model_type == "deepseek_v2" and (settings["norm_topk_prob"] or settings["n_group"] > 1):
        raise file.unsupported("its softmax routers are normalized or grouped")
    rope, slope = settings["rope_parameters"], 10 * file.setting(_YARN_SLOPE, float, 0.0)
    if rope["rope_type"] != "default" and (rope["rope_type"] != "yarn" or not slope):
        raise file.unsupported(f"its rotary scaling is not YaRN with a {_YARN_SLOPE}")
    return {
        "q_lora_rank": settings["q_lora_rank"] or None,
        "num_key_value_heads": settings["num_attention_heads"],
        "qk_nope_head_dim": file.setting("attention.key_length_mla", int) - settings["qk_rope_head_dim"],
        "rope_parameters": rope | ({"mscale": slope, "mscale_all_dim": slope} if rope["rope_type"] == "yarn" else {}),
    }


def split_keys_from_values(config: Any, layout: "TensorLayout") -> "TensorLayout":
    """Each head gets its own two matrices. That of the keys is transposed, since it is applied to the queries."""
    if not layout.holds("attn_kv_b"):
        return layout
    keys, values = layout.rows.view(config.num_attention_heads, -1).tensor_split([config.qk_nope_head_dim], 1)
    layout = layout.split(attn_k_b=keys, attn_v_b=values)
    return replace(layout, heads=config.num_attention_heads, transposed=layout.name)


DEEPSEEK2 = Family(
    "deepseek2",
    ("deepseek_v3", "deepseek_v2", "glm4_moe_lite"),
    RMS_KEYS
    | common.ROUTED_KEYS
    | {
        "feed_forward_length": "intermediate_size",
        "attention.kv_lora_rank": "kv_lora_rank",
        "attention.value_length_mla": "v_head_dim",
        "rope.dimension_count": "qk_rope_head_dim",
    },
    assumed=SILU | NO_ATTENTION_BIAS | {"mlp_bias": (False,), "rope_interleave": (True,)},
    optional=common.ROUTING_KEYS | {"attention.q_lora_rank": ("q_lora_rank", 0)},
    write_keys=_write,
    read_type=_read_type,
    read_settings=_read,
    names=common.ROUTER_BIAS,
    changes=(common.split_experts, split_keys_from_values),
    float_layers=("kv_b_proj",),
    rotary=Rotary(separate=True),
)
