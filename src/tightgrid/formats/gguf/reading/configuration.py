"""transformers' model for a file's settings."""

import reprlib
from typing import Any

import transformers

from tightgrid.errors import first_line
from tightgrid.formats.gguf.decoding import bare_model, values_of
from tightgrid.formats.gguf.reading.file import GgufFile
from tightgrid.formats.gguf.reading.header import damaged

LONG_AND_SHORT = {f"rope_factors_{kind}.weight": f"{kind}_factor" for kind in ("long", "short")}
_FULL, _SLIDING = "full_attention", "sliding_attention"


def _base(file: GgufFile, key: str, default: float = 10000.0) -> float:
    if (base := file.setting(key, float, default)) <= 1:
        raise damaged(file.name, f"its {key} is {base}")
    return base


def _first_context(file: GgufFile) -> dict[str, int]:
    context = file.setting("rope.scaling.original_context_length", int, 0) or file.settings["context_length"]
    return {"original_max_position_embeddings": context}


def _scaling(file: GgufFile, width: int) -> dict[str, Any]:
    """llama.cpp takes a factor with no type for a linear one."""
    if file.architecture == "phi3" and LONG_AND_SHORT.keys() & file.tensors.keys():
        if any(file.tensor(name).shape != (width // 2,) for name in LONG_AND_SHORT):
            raise damaged(file.name, f"its rotary factors are not {width // 2} each")
        factors = {kind: values_of(file.tensor(name)).tolist() for name, kind in LONG_AND_SHORT.items()}
        return {"rope_type": "longrope", "factor": 1.0, "attention_factor": 1.0} | factors | _first_context(file)
    if (kind := file.setting("rope.scaling.type", str, "linear")) not in ("none", "linear", "yarn"):
        raise file.unsupported(f"its rotary scaling is {reprlib.repr(kind)}")
    factor = file.setting("rope.scaling.factor", float, file.setting("rope.scale_linear", float, 0.0)) or 1.0
    if kind == "none" or factor == 1:
        return {"rope_type": "default"}
    found = {"rope_type": kind, "factor": factor}
    if kind == "yarn":
        betas = {name: file.setting(f"rope.scaling.yarn_{name}", float, 0.0) for name in ("beta_fast", "beta_slow")}
        found |= _first_context(file) | {name: beta for name, beta in betas.items() if beta}
    return found


def _rope(file: GgufFile, width: int) -> dict[str, Any]:
    """What a configuration can say of the rotary embedding. `width` is a head's."""
    turned = file.setting("rope.dimension_count", int, width)
    if turned != width and not file.family.partly_rotary:
        raise file.unsupported("its rotary embedding covers only part of a head")
    if not 0 < turned <= width or turned % 2:
        raise damaged(file.name, f"its rope.dimension_count is {turned:,}, in heads of {width:,}")
    if file.architecture == "glm4" and "glm4.rope.dimension_sections" in file.header.keys:
        raise file.unsupported("it is GLM-4V, whose heads are laid out otherwise")
    found = _scaling(file, turned) | {"rope_theta": _base(file, "rope.freq_base")}
    if file.family.partly_rotary:
        found["partial_rotary_factor"] = min((turned + 0.5) / width, 1.0)  # transformers rounds the product down
    if file.architecture == "mistral3":
        found |= _first_context(file) | {
            "llama_4_scaling_beta": file.setting("attention.temperature_scale", float, 0.0)
        }
        if all_dimensions := file.setting("rope.scaling.yarn_log_multiplier", float, 0.0):
            found |= {"mscale": 1.0, "mscale_all_dim": all_dimensions}
    base = _base(file, "rope.freq_base_swa", found["rope_theta"] if file.model_type in ("gemma2", "olmo3") else 10000.0)
    if file.model_type == "gemma2" and base != found["rope_theta"]:
        raise file.unsupported("its sliding blocks have a rotary embedding of their own")
    if file.model_type not in ("gemma3_text", "gemma4_text", "olmo3"):
        return found
    return {_FULL: found, _SLIDING: {"rope_type": "default", "rope_theta": base}}


def _layer_types(file: GgufFile, kind: str, list_key: str, period_key: str, period: int) -> list[str]:
    """A list says which blocks are of this kind. Without one, all are but every n-th, which has full attention."""
    if file.is_list(list_key):
        return [kind if flag else _FULL for flag in file.each(list_key)]
    period, numbers = file.setting(period_key, int, period), range(1, file.settings["block_count"] + 1)
    return [_FULL if period and number % period == 0 else kind for number in numbers]


def _sliding(file: GgufFile) -> dict[str, Any]:
    window, key = file.setting("attention.sliding_window", int, 0), "attention.sliding_window_pattern"
    kinds = _layer_types(file, _SLIDING if window else _FULL, key, key, file.family.period)
    return {"layer_types": kinds, "sliding_window": window or 1}


def _gemma4(file: GgufFile) -> dict[str, Any]:
    slides, widths = file.each("attention.sliding_window_pattern"), file.each("feed_forward_length")
    counts = dict(zip(slides, file.each("attention.head_count_kv"), strict=True))
    full = slides.index(0) if 0 in slides else 0
    return {
        "layer_types": [_SLIDING if sliding else _FULL for sliding in slides],
        "head_dim": file.setting("attention.key_length_swa", int),
        "global_head_dim": file.setting("attention.key_length", int),
        "num_key_value_heads": counts.get(1, counts.get(0)),
        "num_global_key_value_heads": counts.get(0),
        "attention_k_eq_v": f"blk.{full}.attn_v.weight" not in file.tensors,
        "intermediate_size": widths[0],
        "use_double_wide_mlp": widths[-1] != widths[0],
        "vocab_size_per_layer_input": file.vocabulary,
        "enable_moe_block": "blk.0.ffn_gate_inp.weight" in file.tensors,
    }


def _further(file: GgufFile) -> dict[str, Any]:
    """What the table of families does not say."""
    family, settings = file.family, file.settings
    if file.architecture == "gemma4":
        return _gemma4(file)
    if file.architecture == "glm4moe":
        if file.setting("expert_gating_func", int, 0) not in (0, 2):
            raise file.unsupported("its routers are not sigmoid")
        return {"use_qk_norm": "blk.0.attn_q_norm.weight" in file.tensors}
    if family.is_hybrid:
        kinds = _layer_types(file, "linear_attention", "attention.recurrent_layers", "full_attention_interval", 4)
        return {"layer_types": kinds, "linear_value_head_dim": settings["ssm.state_size"]}
    found = _sliding(file) if family.period and file.model_type != "olmo2" else {}
    if family.wide_from:
        even = settings["embedding_length"] // settings["attention.head_count"]
        is_wide = settings["block_count"] == family.wide_from
        found["query_pre_attn_scalar"] = even if is_wide else settings["attention.key_length"]
    return found


def skeleton_of(file: GgufFile) -> Any:
    """With no weights. Whether the head is tied, and which layers have a bias, is left to the file's tensors."""
    family = file.family
    names = file.names | {key: name for key, (name, _) in family.optional.items()}
    given = {name: file.settings[key] for key, name in names.items()} | _further(file)
    given |= {name: values[0] for name, values in family.assumed.items()}
    if family.rotary:
        given["rope_parameters"] = _rope(file, given.get("global_head_dim", given["head_dim"]))
    given |= _first_context(file) if file.architecture == "phi3" else {}
    given |= {"vocab_size": file.vocabulary, "tie_word_embeddings": False}
    given |= dict.fromkeys(("bos_token_id", "eos_token_id", "pad_token_id"))
    try:
        return bare_model(transformers.AutoConfig.for_model(file.model_type, **given))
    except Exception as error:  # a configuration's own checks may raise anything
        raise file.unsupported(f"transformers refuses its settings ({first_line(error)})") from error
