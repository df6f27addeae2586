"""The families that mlx-lm runs, where it departs from transformers, and the settings that it wants, as of 0.32."""

import math
import re
from collections.abc import Callable
from typing import Any

from tightgrid.formats.folders.tokens import stop_tokens
from tightgrid.model.source import Source

# Tiny models of these give our logits in mlx-lm, as benchmarks/consumers/mlx_families.py shows.
_FAMILIES = """
afmoe apertus cohere cohere2 deepseek_v2 deepseek_v3 deepseek_v32 dots1 ernie4_5 exaone exaone4 exaone_moe falcon_h1
falcon_mamba gemma gemma2 gemma3 gemma3_text gemma4 gemma4_text gemma4_unified glm4 glm4_moe glm4_moe_lite glm_moe_dsa
gpt2 gpt_bigcode gpt_neox gptj granite granitemoe granitemoehybrid helium hunyuan_v1_dense internlm3 iquestcoder jamba
kimi_linear laguna lfm2 lfm2_moe llama llama4 llava mamba mamba2 mellum minimax_m2 ministral3 mistral mistral3
mistral4 mixtral nemotron nemotron_h olmo2 olmo3 olmo_hybrid olmoe phi phi3 phimoe qwen2 qwen2_5_vl qwen2_moe qwen2_vl
qwen3 qwen3_5 qwen3_5_moe qwen3_5_moe_text qwen3_5_text qwen3_moe qwen3_next qwen3_vl qwen3_vl_moe recurrent_gemma
seed_oss smollm3 solar_open stablelm starcoder2
"""
FAMILIES = _FAMILIES.split()
_ANOTHER_MODEL = "mlx-lm has another model under that name"
_REFUSED = {
    "bitnet": "mlx-lm reads it only in ternary weights",
    "ernie4_5_moe": "mlx-lm leaves out its routers' bias",
    "minimax_m3_vl": "mlx-lm gave other logits than transformers on a tiny model of this family",
    "gpt_oss": "its experts interleave two layers, which mlx-lm holds apart",
} | dict.fromkeys(("llama4_text", "minimax", "nanochat", "olmo"), _ANOTHER_MODEL)
_PLAIN_ROPE = (
    *("cohere", "cohere2", "ernie4_5", "ernie4_5_moe", "gemma", "gemma2", "glm", "glm4", "glm4_moe", "gpt_neox"),
    *("helium", "lfm2", "lfm2_moe", "minimax_m2", "mixtral", "phi", "qwen2_moe", "qwen3_moe"),
    *("granitemoehybrid", "qwen3_vl_moe", "solar_open", "stablelm", "starcoder2"),
)
_ROPE_KINDS = {
    "deepseek_v2": ("yarn",),
    "hunyuan_v1_dense": ("dynamic",),
    "nemotron": ("linear",),
    "phi3": ("linear", "longrope"),
    "phimoe": ("longrope",),
} | dict.fromkeys(_PLAIN_ROPE, ())
_WITH_WINDOWS = ("afmoe", "cohere2", "exaone", "gemma3", "gemma4", "laguna", "mellum", "olmo3", "recurrent_gemma")


def objection(config: Any) -> str | None:
    """Why mlx-lm would compute something else, whatever the folder says."""
    if config.model_type == "glm" and config.rope_parameters.get("partial_rotary_factor", 1) != 1:
        return "mlx-lm rotates the whole of each head, and the source a part"
    if config.model_type == "jamba" and config.num_experts > config.num_experts_per_tok:
        return "mlx-lm normalizes the weights of the chosen experts, and the source does not"
    if config.model_type == "deepseek_v2" and config.rope_parameters.get("rope_type") == "default":
        return "mlx-lm runs this family only with YaRN"
    return _REFUSED.get(config.model_type)


def missing_window(config: Any) -> int | None:
    """The sliding window, if the model has one and mlx-lm attends to all tokens."""
    if config.model_type not in FAMILIES or config.model_type.startswith(_WITH_WINDOWS):
        return None
    return getattr(config.get_text_config(decoder=True), "sliding_window", None) or None


def _full_rope(config: Any) -> dict[str, Any]:
    parameters = getattr(config.get_text_config(decoder=True), "rope_parameters", None) or {}
    return parameters.get("full_attention") or parameters


def short_rope_length(config: Any) -> int | None:
    """With LongRoPE, the length up to which transformers takes the short factors. mlx-lm always takes the long."""
    rope = _full_rope(config)
    differs = rope.get("rope_type") == "longrope" and rope["short_factor"] != rope["long_factor"]
    return rope["original_max_position_embeddings"] if differs else None


def with_short_factors(settings: dict[str, Any]) -> dict[str, Any]:
    """Under these settings mlx-lm computes what transformers does on a short window."""
    found = {key: with_short_factors(value) if isinstance(value, dict) else value for key, value in settings.items()}
    return found | {f"long_{kind}": found[f"short_{kind}"] for kind in ("factor", "mscale") if f"short_{kind}" in found}


def ignored_setting(config: Any) -> str | None:
    """A setting that the model has and that mlx-lm would ignore, if there is one."""
    rope, text = _full_rope(config), config.get_text_config(decoder=True)
    kind = rope.get("rope_type", "default")
    if kind != "default" and kind not in _ROPE_KINDS.get(config.model_type, (kind,)):
        return f"{kind} rope scaling"
    if kind == "yarn":
        usual = 1 + 0.1 * math.log(rope.get("factor") or 1)
        if not rope.get("truncate", True) or not math.isclose(
            rope.get("attention_factor") or usual, usual, rel_tol=1e-3
        ):
            return "YaRN's truncate or attention_factor"
    if getattr(type(text), "hidden_act", None) == "silu" and text.hidden_act not in ("silu", "swish"):
        return f"the activation {text.hidden_act}"
    return None


def _rope(parameters: dict[str, Any]) -> dict[str, Any]:
    """The rope settings in the spelling of transformers 4, which most of mlx-lm's models read."""
    full, local = parameters.get("full_attention") or parameters, parameters.get("sliding_attention")
    found = {key: full[key] for key in ("rope_theta", "partial_rotary_factor") if key in full}
    kind = full.get("rope_type", "default")
    scaling = {key: value for key, value in full.items() if key not in found} | {"type": kind}
    found |= {"rope_scaling": None if kind == "default" else scaling} if parameters else {}
    return found | ({"rope_local_base_freq": local.get("rope_theta")} if local else {})


def _implied(config: Any) -> dict[str, Any]:
    """What transformers works out from other settings."""
    is_current = config.model_type.startswith("gemma4")  # and transformers would refuse the old words
    found = {} if is_current else _rope(getattr(config, "rope_parameters", None) or {})
    kinds = getattr(config, "layer_types", None) or ()
    if isinstance(heads := getattr(config, "num_attention_heads", None), int) and hasattr(config, "hidden_size"):
        found["head_dim"] = config.hidden_size // heads
    for kind, key in (("sliding_attention", "sliding_window_pattern"), ("linear_attention", "full_attention_interval")):
        if kind in kinds and "full_attention" in kinds:
            found[key] = kinds.index("full_attention") + 1
    if is_current and getattr(config, "is_heterogeneous", False) and "full_attention" in kinds:
        full = config.per_layer_config[kinds.index("full_attention")]
        found |= {"global_head_dim": full.head_dim, "num_global_key_value_heads": full.num_key_value_heads}
    if "sparse" in (mlps := getattr(config, "mlp_layer_types", None) or ()):
        found |= {"first_k_dense_replace": mlps.index("sparse"), "is_moe_layer": [kind == "sparse" for kind in mlps]}
    return found | (_OF_A_FAMILY[config.model_type](config) if config.model_type in _OF_A_FAMILY else {})


def _rotated(config: Any) -> float:
    return config.rope_parameters.get("partial_rotary_factor", 1.0)


def _kimi_linear(config: Any) -> dict[str, Any]:
    layers = [index + 1 for index, kind in enumerate(config.layer_types) if kind == "linear_attention"]
    sizes = {"head_dim": config.linear_head_dim, "num_heads": config.linear_num_heads}
    return {
        "linear_attn_config": sizes | {"kda_layers": layers, "short_conv_kernel_size": config.linear_conv_kernel_dim},
        "rope_theta": 10000.0,  # required, and not used
        "model_max_length": config.max_position_embeddings,
        "num_expert_group": config.n_group,
        "moe_renormalize": config.norm_topk_prob,
        "num_shared_experts": config.n_shared_experts,
        "num_experts_per_token": config.num_experts_per_tok,
        "mla_use_nope": True,
    }


# Settings that the first releases of a family had and mlx-lm still needs, but that transformers no longer saves.
_OF_A_FAMILY: dict[str, Callable[[Any], dict[str, Any]]] = {
    "apertus": lambda config: {"mlp_bias": False, "post_norm": False, "qk_norm": True},
    "gemma4_unified_text": lambda config: {"hidden_size_per_layer_input": 0},
    "glm_moe_dsa": lambda config: {"topk_method": "noaux_tc", "scoring_func": "sigmoid", "moe_layer_freq": 1},
    "gpt2": lambda config: {"n_ctx": config.n_positions},
    "gpt_bigcode": lambda config: {"n_inner": 4 * config.n_embd},
    "gpt_neox": lambda config: {
        "rotary_emb_base": config.rope_parameters["rope_theta"],
        "rotary_pct": _rotated(config),
    },
    "kimi_linear": _kimi_linear,
    "qwen3_vl_moe_text": lambda config: {"norm_topk_prob": True},
    "solar_open": lambda config: {
        "intermediate_size": 0,
        "first_k_dense_replace": 0,
        "partial_rotary_factor": _rotated(config),
    },
    "lfm2": lambda config: {"block_dim": config.hidden_size},
    "mamba2": lambda config: {"intermediate_size": config.expand * config.hidden_size},
    "minimax_m2": lambda config: {"shared_intermediate_size": 0, "rotary_dim": int(config.head_dim * _rotated(config))},
}


def _in_older_words(config: Any) -> dict[str, Any]:
    """Settings whose present spelling mlx-lm does not read. transformers reads either."""
    if config.model_type == "granitemoehybrid":
        kinds = ["attention" if kind in ("attention", "full_attention") else "mamba" for kind in config.layer_types]
        dense = {} if config.num_local_experts else {"intermediate_size": config.shared_intermediate_size}
        return dense | {"layer_types": kinds, "position_embedding_type": config.position_embedding_type or "nope"}
    if config.model_type == "lfm2":
        return {"full_attn_idxs": [index for index, kind in enumerate(config.layer_types) if kind == "full_attention"]}
    if config.model_type == "exaone4":
        pattern = "".join("L" if kind == "sliding_attention" else "G" for kind in config.layer_types)
        return {"sliding_window_pattern": pattern if "L" in pattern else None, "layer_types": config.layer_types}
    return {}


def _spelled_out(config: Any, published: dict[str, Any]) -> dict[str, Any]:
    known = config.to_dict()
    known |= {alias: known.get(name) for alias, name in config.attribute_map.items()}
    plain = {key: value for key, value in known.items() if isinstance(value, int | float | str) and key[0] != "_"}
    plain.pop("model_file", None)
    found = (implied := _implied(config)) | plain
    # transformers goes by rope_parameters, and may save another value under the older key that mlx-lm reads.
    published = published | {key: implied[key] for key in ("rope_theta", "partial_rotary_factor") if key in implied}
    if limits := getattr(config, "time_step_limit", None):  # before 0.32 mlx-lm cannot read transformers' infinity
        published = published | {"time_step_limit": [min(limit, 1e30) for limit in limits]}
    return (
        found
        | {key: value for key, value in published.items() if value is not None or key not in found}
        | _in_older_words(config)
    )


def settings(source: Source) -> dict[str, Any]:
    """config.json with nothing left to a default, since mlx-lm's are not transformers'."""
    published = {key: value for key, value in source.raw_config.items() if key != "quantization_config"}
    found = _spelled_out(source.config, published)
    if stops := stop_tokens(source):  # mlx-lm looks for them neither in text_config nor in an ID of 0
        found["eos_token_id"] = stops if stops[1:] else stops[0]
    if isinstance(text := published.get("text_config"), dict):
        shared = {"tie_word_embeddings": bool(source.skeleton().all_tied_weights_keys), "vocab_size": source.vocabulary}
        found |= shared | {"text_config": _spelled_out(source.config.text_config, text) | shared}
    if whole := re.fullmatch(r"(qwen3_5.*)_text", source.config.model_type):  # mlx-lm knows only the whole model's type
        return found | {"model_type": whole[1], "text_config": found}
    return found
