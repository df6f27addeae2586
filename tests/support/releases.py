"""A tiny random model of each family that has a GGUF, with the settings that its real releases have."""

import tiny
import torch
import transformers

WINDOW = 24  # tokens
_EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}
_YARN = {"rope_type": "yarn", "factor": 4.0, "original_max_position_embeddings": 32}
_PLAIN = {"rope_type": "default", "rope_theta": 500.0}
_HYBRID = {
    "layer_types": ["linear_attention", "full_attention"],
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
    "linear_key_head_dim": 32,
    "linear_value_head_dim": 32,
    "rope_parameters": _PLAIN | {"partial_rotary_factor": 0.5},
}
_SHARED = _EXPERTS | {"shared_expert_intermediate_size": 64}
_SLIDING = {"sliding_window": WINDOW, "layer_types": ["sliding_attention", "full_attention"]}
_LOCAL = {"sliding_attention": _PLAIN | {"rope_theta": 100.0}}
_GEMMA4 = _SLIDING | {
    "global_head_dim": 32,
    "final_logit_softcapping": 3.0,
    "vocab_size_per_layer_input": tiny.VOCABULARY,
    "rope_parameters": _LOCAL
    | {"full_attention": _PLAIN | {"rope_type": "proportional", "partial_rotary_factor": 0.25}},
}
_FACTORS = {"short_factor": [1.0, 1.1, 1.2, 1.5, 2.0, 2.5], "long_factor": [1.0, 2.0, 3.0, 5.0, 8.0, 13.0]}
_GRANITE = {"attention_multiplier": 0.4, "embedding_multiplier": 3.0, "residual_multiplier": 0.5, "logits_scaling": 2.0}
_LOCAL_EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2, "intermediate_size": 32}
_CONVOLVING = {"layer_types": ["conv", "full_attention"]}
_LATENT = {"q_lora_rank": 32, "kv_lora_rank": 64, "qk_nope_head_dim": 32, "qk_rope_head_dim": 16, "v_head_dim": 24}
_LATENT |= {"num_key_value_heads": 4, "first_k_dense_replace": 1}
_LATENT |= {"n_routed_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32}

# By a name of our own: the language model's type, and its settings.
LANGUAGE = {
    "qwen3.5": ("qwen3_5_text", _HYBRID | {"tie_word_embeddings": True}),
    "qwen3.5-moe": (
        "qwen3_5_moe_text",
        _HYBRID | _SHARED | {"rope_parameters": _HYBRID["rope_parameters"] | _YARN},
    ),
    "qwen3-next": ("qwen3_next", _HYBRID | _SHARED),
    "qwen3-moe": ("qwen3_moe", _EXPERTS | {"norm_topk_prob": True, "head_dim": 32}),
    "gemma2": (
        "gemma2",
        _SLIDING | {"query_pre_attn_scalar": 16, "attn_logit_softcapping": 1.0, "final_logit_softcapping": 3.0},
    ),
    "gemma3": (
        "gemma3_text",
        _SLIDING
        | {"query_pre_attn_scalar": 16}
        | {"rope_parameters": _LOCAL | {"full_attention": _PLAIN | {"rope_type": "linear", "factor": 8.0}}},
    ),
    "gemma4-small": (
        "gemma4_text",
        _GEMMA4
        | {"num_hidden_layers": 4, "layer_types": 2 * _SLIDING["layer_types"], "num_kv_shared_layers": 2}
        | {"use_double_wide_mlp": True, "hidden_size_per_layer_input": 32, "intermediate_size": 32},
    ),
    "gemma4-moe": (
        "gemma4_text",
        _GEMMA4
        | {"enable_moe_block": True, "num_experts": 4, "top_k_experts": 2, "moe_intermediate_size": 32}
        | {"attention_k_eq_v": True, "num_global_key_value_heads": 1, "hidden_size_per_layer_input": 0},
    ),
    "phi": (
        "phi3",
        {"original_max_position_embeddings": 32}
        | {"rope_parameters": _PLAIN | _FACTORS | {"rope_type": "longrope", "partial_rotary_factor": 0.75}},
    ),
    "mixtral": ("mixtral", {"num_local_experts": 4, "intermediate_size": 32}),
    "mistral3": (
        "ministral3",
        {"rope_parameters": _PLAIN | _YARN | {"mscale": 1.0, "mscale_all_dim": 1.0, "llama_4_scaling_beta": 0.5}},
    ),
    "granite": ("granite", _GRANITE),
    "granite-moe": ("granitemoe", _GRANITE | _LOCAL_EXPERTS | {"tie_word_embeddings": True}),
    "granite-shared": ("granitemoeshared", _GRANITE | _LOCAL_EXPERTS | {"shared_intermediate_size": 64}),
    "olmoe": ("olmoe", _EXPERTS | {"num_key_value_heads": 4, "intermediate_size": 32}),
    "lfm2": ("lfm2", _CONVOLVING | {"intermediate_size": 130, "block_multiple_of": 32}),
    "lfm2-moe": ("lfm2_moe", _CONVOLVING | _EXPERTS | {"num_dense_layers": 1}),
    "gpt-oss": ("gpt_oss", _SLIDING | _LOCAL_EXPERTS | {"intermediate_size": 96, "rope_parameters": _PLAIN | _YARN}),
    "deepseek-v3": (
        "deepseek_v3",
        _LATENT
        | {"n_routed_experts": 8, "n_group": 2, "topk_group": 1}
        | {"rope_parameters": _PLAIN | _YARN | {"mscale": 1.0, "mscale_all_dim": 1.0}},
    ),
    "deepseek-v2": (
        "deepseek_v2",
        _LATENT | {"q_lora_rank": None, "rope_parameters": _PLAIN | _YARN | {"mscale": 0.7, "mscale_all_dim": 0.7}},
    ),
    "glm4-flash": ("glm4_moe_lite", _LATENT | {"head_dim": 16, "rms_norm_eps": 1e-6}),
    "olmo2": ("olmo2", {}),
    "olmo3": (
        "olmo3",
        _SLIDING | {"rope_parameters": {"sliding_attention": _PLAIN, "full_attention": _PLAIN | _YARN}},
    ),
    "smollm3": ("smollm3", {"num_hidden_layers": 4, "intermediate_size": 32}),
    "glm4": ("glm4", {}),
    "glm4-moe": (
        "glm4_moe",
        {"n_routed_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 32, "routed_scaling_factor": 2.5}
        | {"attention_bias": True, "use_qk_norm": True},
    ),
}

_SEEING = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
_QWEN_SEEING = {"depth": 1, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2, "out_hidden_size": 64}
# Those that are published with a vision part: the whole model's type, and that part's settings.
WHOLE = {
    "qwen3.5": ("qwen3_5", _QWEN_SEEING | {"num_position_embeddings": 4, "patch_size": 2}),
    "gemma3": ("gemma3", _SEEING | {"image_size": 32, "patch_size": 2, "intermediate_size": 24}),
    "gemma4-small": ("gemma4", _SEEING | {"num_key_value_heads": 2, "head_dim": 8, "position_embedding_size": 4}),
    "mistral3": ("mistral3", _SEEING | {"model_type": "pixtral", "head_dim": 8, "image_size": 8, "patch_size": 2}),
}
# A tensor that the published files hold, and the loaded model does not.
SPARE = {
    "qwen3.5": "mtp.layers.0.mlp.up_proj.weight",
    "gemma4-small": "model.language_model.layers.3.self_attn.k_proj.weight",
    "glm4-moe": "model.layers.2.self_attn.o_proj.weight",
}


def config(name, whole=True, **changes):
    kind, settings = LANGUAGE[name]
    settings = tiny.SIZES | settings | changes
    if not (whole and name in WHOLE):
        return transformers.AutoConfig.for_model(kind, **settings)
    return transformers.AutoConfig.for_model(
        WHOLE[name][0],
        text_config=settings | {"model_type": kind},
        vision_config=dict(WHOLE[name][1]),
        tie_word_embeddings=settings.get("tie_word_embeddings", name.startswith("gemma")),
    )


@torch.no_grad()
def model(name, whole=True, **changes):
    """All that starts as a constant is random too, so that mishandling it shows. Routers are sure of themselves."""
    torch.manual_seed(0)
    auto = transformers.AutoModelForImageTextToText if whole and name in WHOLE else transformers.AutoModelForCausalLM
    made = auto.from_config(config(name, whole, **changes), attn_implementation="eager").eval()
    for path, tensor in made.state_dict().items():
        if tensor.ndim == 1 or path.endswith("proj_bias"):
            tensor += 0.2 * torch.randn_like(tensor)
        if path.endswith((".gate.weight", "router.weight", "router.proj.weight", "conv1d.weight", "conv.conv.weight")):
            tensor.normal_(std=0.5)
        if path.endswith("A_log"):  # a long memory
            tensor.normal_(-3)
    return made


def save(folder, name, whole=True, spare=True, **changes):
    made = model(name, whole, **changes)
    made.save_pretrained(folder)
    tokenizer = tiny.tokenizer()
    tokenizer.add_tokens(["[IMG_BREAK]"] if whole and name == "mistral3" else [], special_tokens=True)
    tokenizer.save_pretrained(folder)
    if spare and name in SPARE:
        tiny.edit_tensors(folder, lambda tensors: tensors.update({SPARE[name]: torch.ones(64, 64)}))
    return made
