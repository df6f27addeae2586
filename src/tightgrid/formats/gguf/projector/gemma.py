"""The vision part of Gemma 3, and the vision and audio parts of Gemma 4, with towers or without."""

import math
from typing import Any

from torch import Tensor
from torch.nn.functional import softplus

from tightgrid.formats.gguf.projector.family import (
    GELU,
    HALF_RANGE,
    ProjectorFamily,
    Values,
    encoder_keys,
    in_blocks,
    refusal,
    require,
    tower_keys,
)

_POOLING = "vision.projector.scale_factor"  # the side of a square of patches that becomes one token
_ATTENTION = {f"self_attn.{role}_proj": f"attn_{role}" for role in "qkv"}


def _gemma3_keys(config: Any) -> Values:
    tower = config.vision_config
    require(tower, hidden_act=GELU)
    if tower.intermediate_size == tower.hidden_size:
        raise refusal("a vision tower with square feed-forward layers, which llama.cpp would swap")
    pooling = tower.image_size // tower.patch_size // math.isqrt(config.mm_tokens_per_image)
    keys = tower_keys(config, tower.image_size, tower.layer_norm_eps) | {"projector_type": "gemma3", "use_gelu": True}
    return keys | ({} if pooling == 4 else {_POOLING: pooling})


_SIGLIP = {"layer_norm1": "ln1", "self_attn.out_proj": "attn_out", "layer_norm2": "ln2"}
_SIGLIP |= _ATTENTION | {"mlp.fc1": "ffn_up", "mlp.fc2": "ffn_down"}
GEMMA3 = ProjectorFamily(
    _gemma3_keys,
    {
        "vision_tower.embeddings.patch_embedding": "v.patch_embd",
        "vision_tower.embeddings.position_embedding": "v.position_embd",
        **in_blocks("vision_tower.encoder.layers", "v", _SIGLIP),
        "vision_tower.post_layernorm": "v.post_ln",
        "vision_tower.head": "",  # SigLIP's pooling, which the model does not use
        "multi_modal_projector.mm_soft_emb_norm": "mm.soft_emb_norm",
        "multi_modal_projector.mm_input_projection_weight": "mm.input_projection.weight",
    },
    HALF_RANGE,
    lambda config, name, tensor: {name: tensor.float() + 1 if name == "mm.soft_emb_norm.weight" else tensor},
)

_UNSCALED = ([0.0] * 3, [1.0] * 3)
_IMAGE_SIZE, _MEL_BINS = 224, 128  # llama.cpp needs the first key, though Gemma 4 takes images of any size.
# llama.cpp has no keys for these.
_CONFORMER_SETTINGS = {
    "hidden_act": "silu",
    "conv_kernel_size": 5,
    "residual_weight": 0.5,
    "attention_chunk_size": 12,
    "attention_context_left": 13,
    "attention_context_right": 0,
    "attention_logit_cap": 50,
    "rms_norm_eps": 1e-6,
}


def _pooling_keys(tower: Any) -> Values:
    return {"use_gelu": True} | ({} if tower.pooling_kernel_size == 3 else {_POOLING: tower.pooling_kernel_size})


def _gemma4_keys(config: Any) -> Values:
    keys: Values = {}
    if tower := config.vision_config:
        heads = tower.num_attention_heads
        require(tower, hidden_activation=GELU, rope_theta=(100,), attention_bias=(False,))
        require(tower, num_key_value_heads=(heads,), head_dim=(tower.hidden_size // heads,))
        keys |= tower_keys(config, _IMAGE_SIZE, tower.rms_norm_eps) | _pooling_keys(tower)
        keys["vision.projector_type"] = "gemma4v"
    if audio := config.audio_config:
        require(audio, **{name: (value,) for name, value in _CONFORMER_SETTINGS.items()})
        sizes = {"width": audio.hidden_size, "inner": 4 * audio.hidden_size, "blocks": audio.num_hidden_layers}
        keys |= encoder_keys(config, "audio", **sizes, heads=audio.num_attention_heads, epsilon=audio.rms_norm_eps)
        keys |= {"audio.projector_type": "gemma4a", "audio.num_mel_bins": _MEL_BINS}
    return keys


def _channels_first(patches: Tensor) -> Tensor:
    """[..., 3, side, side] from patches that are flattened with each pixel's three colours together."""
    side = math.isqrt(patches.shape[-1] // 3)
    return patches.unflatten(-1, (side, side, 3)).movedim(-1, -3)


def _gemma4_stored(config: Any, name: str, tensor: Tensor) -> dict[str, Tensor]:
    if name == "v.patch_embd.weight":
        return {name: _channels_first(tensor)}
    if name.endswith(".per_dim_scale.weight"):
        return {name: softplus(tensor.float())}
    return {name: tensor.squeeze(1) if name.endswith(".conv_dw.weight") else tensor}


_TOWER = _ATTENTION | {f"mlp.{role}_proj": f"ffn_{role}" for role in ("gate", "up", "down")}
_TOWER |= {
    "input_layernorm": "ln1",
    "self_attn.q_norm": "attn_q_norm",
    "self_attn.k_norm": "attn_k_norm",
    "self_attn.o_proj": "attn_out",
    "post_attention_layernorm": "attn_post_norm",
    "pre_feedforward_layernorm": "ln2",
    "post_feedforward_layernorm": "ffn_post_norm",
}
_HALF_STEP = {"pre_layer_norm": "norm", "ffw_layer_1": "up", "ffw_layer_2": "down", "post_layer_norm": "post_norm"}
_CONFORMER = _ATTENTION | {f"feed_forward1.{own}": f"ffn_{theirs}" for own, theirs in _HALF_STEP.items()}
_CONFORMER |= {f"feed_forward2.{own}": f"ffn_{theirs}_1" for own, theirs in _HALF_STEP.items()}
_CONFORMER |= {
    "norm_pre_attn": "attn_pre_norm",
    "self_attn.per_dim_scale": "per_dim_scale.weight",
    "self_attn.relative_k_proj": "attn_k_rel",
    "self_attn.post": "attn_out",
    "norm_post_attn": "attn_post_norm",
    "lconv1d.pre_layer_norm": "conv_norm",
    "lconv1d.linear_start": "conv_pw1",
    "lconv1d.depthwise_conv1d": "conv_dw",
    "lconv1d.conv_norm": "norm_conv",
    "lconv1d.linear_end": "conv_pw2",
    "norm_out": "ln2",
}
_SUBSAMPLING = "audio_tower.subsample_conv_projection"
_AUDIO_PROJECTION = {"embed_audio.embedding_projection": "mm.a.input_projection"}
GEMMA4 = ProjectorFamily(
    _gemma4_keys,
    {
        "vision_tower.patch_embedder.input_proj": "v.patch_embd",
        "vision_tower.patch_embedder.position_embedding_table": "v.position_embd.weight",
        **in_blocks("vision_tower.encoder.layers", "v", _TOWER),
        "vision_tower.std_bias": "v.std_bias",
        "vision_tower.std_scale": "v.std_scale",
        "embed_vision.embedding_projection": "mm.input_projection",
        **{f"{_SUBSAMPLING}.layer{index}.conv": f"a.conv1d.{index}" for index in (0, 1)},
        **{f"{_SUBSAMPLING}.layer{index}.norm": f"a.conv1d.{index}.norm" for index in (0, 1)},
        f"{_SUBSAMPLING}.input_proj_linear": "a.input_projection",
        **in_blocks("audio_tower.layers", "a", _CONFORMER),
        "audio_tower.output_proj": "a.pre_encode.out",
        **_AUDIO_PROJECTION,
    },
    _UNSCALED,
    _gemma4_stored,
)


def _unified_keys(config: Any) -> Values:
    keys: Values = {}
    no_tower = {"inner": 0, "blocks": 0, "heads": 0}
    if vision := config.vision_config:
        keys |= encoder_keys(config, "vision", width=vision.mm_embed_dim, **no_tower, epsilon=vision.rms_norm_eps)
        keys |= {"vision.image_size": _IMAGE_SIZE, "vision.patch_size": vision.patch_size} | _pooling_keys(vision)
        keys["vision.projector_type"] = "gemma4uv"
    if audio := config.audio_config:
        keys |= encoder_keys(config, "audio", width=audio.audio_embed_dim, **no_tower, epsilon=audio.rms_norm_eps)
        keys |= {"audio.projector_type": "gemma4ua", "audio.num_mel_bins": _MEL_BINS}
    return keys


def _unified_stored(config: Any, name: str, tensor: Tensor) -> dict[str, Tensor]:
    if name == "v.patch_embd.weight" or name.startswith("v.patch_norm.1."):
        return {name: _channels_first(tensor).flatten(-3)}
    return {name: tensor.transpose(0, 1) if name == "v.position_embd.weight" else tensor}


GEMMA4_UNIFIED = ProjectorFamily(
    _unified_keys,
    {
        "embed_vision.patch_ln1": "v.patch_norm.1",
        "embed_vision.patch_dense": "v.patch_embd",
        "embed_vision.patch_ln2": "v.patch_norm.2",
        "embed_vision.pos_embedding": "v.position_embd.weight",
        "embed_vision.pos_norm": "v.patch_norm.3",
        "embed_vision.multimodal_embedder.embedding_projection": "mm.input_projection",
        **_AUDIO_PROJECTION,
    },
    _UNSCALED,
    _unified_stored,
)
