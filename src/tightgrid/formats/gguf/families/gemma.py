"""Gemma 2, 3 and 4, most of whose blocks have a sliding window."""

from typing import TYPE_CHECKING, Any

from tightgrid.formats.gguf.families import common
from tightgrid.formats.gguf.families.common import (
    FULL,
    LLAMA_KEYS,
    NO_ATTENTION_BIAS,
    RMS_KEYS,
    SLIDING,
    SLIDING_PATTERN,
    WINDOW_KEYS,
)
from tightgrid.formats.gguf.families.family import Assumed, Family, Rotary, Values, heads_of_block, refusal, require

if TYPE_CHECKING:
    from tightgrid.formats.gguf.reading.file import GgufFile

_GELU: Assumed = NO_ATTENTION_BIAS | {"hidden_activation": ("gelu_pytorch_tanh", "gelu_new")}
_CAUSAL: Assumed = _GELU | {"use_bidirectional_attention": (False, None)}
_OPTIONAL_CAP: dict[str, tuple[str, Any]] = {"final_logit_softcapping": ("final_logit_softcapping", None)}
_BLOCKS_OF_27B = {"gemma2": 46, "gemma3_text": 62}


def _query_scalar(model_type: str, settings: Values) -> int:
    """The `query_pre_attn_scalar` that llama.cpp takes. It has no key, and knows the 27B models by their depth."""
    if settings["num_hidden_layers"] == _BLOCKS_OF_27B[model_type]:
        return int(settings["hidden_size"] // settings["num_attention_heads"])
    return int(settings["head_dim"])


def _write_gemma2_or_3(config: Any, keys: Values) -> Values:
    common.require_two_kinds_of_block(config, or_all_full=config.model_type == "gemma3_text")
    require(config, query_pre_attn_scalar=(_query_scalar(config.model_type, config.to_dict()),))
    return common.write_sliding_window(config)


def _read_gemma2(file: "GgufFile", settings: Values) -> Values:
    base = settings["rope_parameters"]["rope_theta"]
    if file.rope_base("rope.freq_base_swa", base) != base:
        raise file.unsupported("its sliding blocks have a rotary embedding of their own")
    scalar = {"query_pre_attn_scalar": _query_scalar(file.model_type, settings)}
    return common.read_sliding_window(file, usual_period=2) | scalar


def _read_gemma3(file: "GgufFile", settings: Values) -> Values:
    scalar = {"query_pre_attn_scalar": _query_scalar(file.model_type, settings)}
    rope = common.read_sliding_rope(file, settings, usual_base=10000.0)
    return common.read_sliding_window(file, usual_period=6) | scalar | rope


GEMMA2 = Family(
    "gemma2",
    ("gemma2",),
    LLAMA_KEYS | WINDOW_KEYS | {cap: cap for cap in ("attn_logit_softcapping", "final_logit_softcapping")},
    assumed=_CAUSAL,
    write_keys=_write_gemma2_or_3,
    read_settings=_read_gemma2,
    changes=(common.add_one_to_norms,),
    has_sliding_window=True,
    tied_head=True,
)
GEMMA3 = Family(
    "gemma3",
    ("gemma3_text",),
    LLAMA_KEYS,
    assumed=_CAUSAL | {"attn_logit_softcapping": (None,)},
    optional=_OPTIONAL_CAP,
    write_keys=_write_gemma2_or_3,
    read_settings=_read_gemma3,
    changes=(common.add_one_to_norms,),
    has_sliding_window=True,
)


def _one_or_each(values: list[int]) -> int | list[int]:
    return values[0] if len(set(values)) == 1 else values


def _write_gemma4(config: Any, keys: Values) -> Values:
    """Sliding and full blocks have heads of different widths, and the last blocks may read earlier blocks' keys."""
    common.require_two_kinds_of_block(config)
    slides = [kind != FULL for kind in config.layer_types]
    with_keys = len(slides) - config.num_kv_shared_layers
    if with_keys < len(slides) and slides[max(with_keys - 2, 0) : with_keys] != [True, False]:
        raise refusal(f"a {config.model_type} model that shares other keys than those of the last two blocks with any")
    if getattr(config, "hidden_size_per_layer_input", 0):
        require(config, vocab_size_per_layer_input=(config.vocab_size,))
    widths, key_heads = zip(*(heads_of_block(config, index) for index in range(len(slides))), strict=True)
    sliding_width, full_width = widths[slides.index(True)], widths[-1]
    if list(widths) != [sliding_width if sliding else full_width for sliding in slides]:
        raise refusal(f"a {config.model_type} model whose blocks of one kind differ in their heads")
    mlp_widths = [config.intermediate_size] * len(slides)
    if config.use_double_wide_mlp:
        mlp_widths[with_keys:] = [2 * width for width in mlp_widths[with_keys:]]
    return {
        SLIDING_PATTERN: slides,
        "attention.head_count_kv": _one_or_each(list(key_heads)),
        "feed_forward_length": _one_or_each(mlp_widths),
        "attention.key_length": full_width,
        "attention.key_length_swa": sliding_width,
        "attention.value_length_swa": sliding_width,
        "rope.dimension_count_swa": sliding_width,
    }


def _read_gemma4(file: "GgufFile", settings: Values) -> Values:
    slides, mlp_widths = file.for_each_block(SLIDING_PATTERN), file.for_each_block("feed_forward_length")
    key_heads = dict(zip(map(bool, slides), file.for_each_block("attention.head_count_kv"), strict=True))
    first_full = slides.index(0) if 0 in slides else 0
    return common.read_sliding_rope(file, settings, usual_base=10000.0) | {
        "layer_types": [SLIDING if sliding else FULL for sliding in slides],
        "head_dim": file.setting("attention.key_length_swa", int),
        "global_head_dim": file.setting("attention.key_length", int),
        "num_key_value_heads": key_heads.get(True, key_heads.get(False)),
        "num_global_key_value_heads": key_heads.get(False),
        "attention_k_eq_v": f"blk.{first_full}.attn_v.weight" not in file.tensors,
        "intermediate_size": mlp_widths[0],
        "use_double_wide_mlp": mlp_widths[-1] != mlp_widths[0],
        "vocab_size_per_layer_input": file.vocabulary,
        "enable_moe_block": "blk.0.ffn_gate_inp.weight" in file.tensors,
    }


GEMMA4 = Family(
    "gemma4",
    ("gemma4_text", "gemma4_unified_text"),
    RMS_KEYS | WINDOW_KEYS,
    assumed=_GELU | {"use_bidirectional_attention": (None, "vision")},
    optional={
        **_OPTIONAL_CAP,
        "attention.shared_kv_layers": ("num_kv_shared_layers", 0),
        "embedding_length_per_layer_input": ("hidden_size_per_layer_input", 0),
        "expert_count": ("num_experts", None),
        "expert_used_count": ("top_k_experts", None),
        "expert_feed_forward_length": ("moe_intermediate_size", None),
    },
    write_keys=_write_gemma4,
    read_settings=_read_gemma4,
    names={
        "experts.gate_up_proj": "ffn_gate_up_exps.weight",
        "experts.down_proj": "ffn_down_exps.weight",
        "router.scale": "ffn_gate_inp.scale",
        "router.per_expert_scale": "ffn_down_exps.scale",
        "layer_scalar": "layer_output_scale.weight",
    },
    rotary=Rotary(takes_frequencies=True, proportional=True),
    has_sliding_window=True,
)
