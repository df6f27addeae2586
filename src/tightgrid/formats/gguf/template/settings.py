"""Compares the template's settings with the source's. A fine-tune may change these and none of its tensors."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from transformers.modeling_rope_utils import ROPE_INIT_FUNCTIONS

from tightgrid.formats.gguf.reading.rows import all_values
from tightgrid.formats.gguf.template.file import TemplateFile
from tightgrid.model.source import Source

_EPSILON = "rms_norm_eps norm_eps layer_norm_eps layer_norm_epsilon norm_epsilon layernorm_epsilon"
# Each key under the architecture's name, and the names that configurations have for the setting that it copies.
_COPIED = {
    "attention.layer_norm_rms_epsilon": _EPSILON,
    "attention.layer_norm_epsilon": _EPSILON,
    "attention.head_count": "num_attention_heads",
    "attention.sliding_window": "sliding_window attention_chunk_size",
    "attention.scale": "attention_multiplier",
    "attention.clamp_kqv": "clip_qkv",
    "attn_logit_softcapping": "attn_logit_softcapping",
    "final_logit_softcapping": "final_logit_softcapping",
    "logit_scale": "logit_scale logits_scaling",
    "embedding_scale": "embedding_multiplier",
    "residual_scale": "residual_multiplier",
    "use_parallel_residual": "use_parallel_residual",
    "expert_used_count": "num_experts_per_tok num_experts_per_token top_k_experts",
    "expert_weights_scale": "routed_scaling_factor",
    "expert_weights_norm": "norm_topk_prob",
}
_OFF_IF_NONE = ("attention.clamp_kqv", "attn_logit_softcapping", "final_logit_softcapping")
_FLAGS = ("use_parallel_residual", "expert_weights_norm")  # In any other key, 0 means that the key is not used.
_CONTEXTS = "max_position_embeddings max_seq_len model_max_length max_sequence_length seq_length"
_USUAL_BASE = 10000.0  # llama.cpp takes this rotary base where a file has none.


def _numbers(config: Any, names: str) -> list[Any]:
    """The values of those of the settings `names` that are one number for all blocks."""
    stored = (vars(config).get(config.attribute_map.get(name, name)) for name in names.split())
    return [value for value in stored if isinstance(value, int | float)]


def _differing(file: TemplateFile, key: str, ours: list[Any], absent: Any = None) -> Iterator[str]:
    """Yields a complaint if the key has none of the values `ours`. `absent` is what llama.cpp takes without it."""
    theirs = file.header.keys.get(name := f"{file.architecture}.{key}", absent)
    if ours and isinstance(theirs, int | float) and not any(math.isclose(theirs, o, rel_tol=1e-6) for o in ours):
        yield f"its {name} is {theirs:.7g}, and the model's is {ours[0]:.7g}"


def _differing_frequencies(file: TemplateFile, config: Any, rope: dict[str, Any]) -> Iterator[str]:
    """rope_freqs.weight holds the factor by which each frequency is slowed."""
    factors = all_values(file.tensors["rope_freqs.weight"]).double()
    plain = ours = rope["rope_theta"] ** -(torch.arange(len(factors), dtype=torch.float64) / len(factors))
    if (kind := rope.get("rope_type")) in ROPE_INIT_FUNCTIONS:
        of_blocks = {"layer_type": "full_attention"} if "full_attention" in config.rope_parameters else {}
        ours = ROPE_INIT_FUNCTIONS[kind](config, **of_blocks)[0].double()
    if len(ours) != len(factors) or not torch.allclose(plain / factors, ours, rtol=1e-4, atol=1e-20):
        yield "its rope_freqs.weight is not the model's rotary scaling"


def _differing_scaling(file: TemplateFile, config: Any, rope: dict[str, Any]) -> Iterator[str]:
    kind, stated = rope.get("rope_type"), file.header.get(f"{file.architecture}.rope.scaling.type", str, "none")
    for length in ("long", "short"):
        tensor = file.tensors.get(name := f"rope_factors_{length}.weight")
        theirs, ours = [] if tensor is None else all_values(tensor).tolist(), rope.get(f"{length}_factor") or []
        if theirs != torch.tensor(ours).float().tolist():
            yield f"its {name} is not the model's {length}_factor"
    if kind in ("yarn", "longrope") and (context := rope.get("original_max_position_embeddings")):
        yield from _differing(file, "rope.scaling.original_context_length", [context])
    if "rope_freqs.weight" in file.tensors:
        yield from _differing_frequencies(file, config, rope)
        yield from _differing(file, "rope.scaling.factor", [1] if stated != "none" else [])
    elif kind == "llama3":
        yield "it lacks rope_freqs.weight, which the model's rotary scaling needs"
    elif kind in ("linear", "yarn") and rope.get("factor") != 1:
        if stated != kind:
            yield f"its rotary scaling is {stated}, and the model's is {kind}"
        yield from _differing(file, "rope.scaling.factor", [rope["factor"]] if rope.get("factor") else [], 1)
        for name, usual in (("beta_fast", 32), ("beta_slow", 1)):
            yield from _differing(file, f"rope.scaling.yarn_{name}", [rope.get(name) or usual], usual)
    elif stated in ("linear", "yarn"):
        yield from _differing(file, "rope.scaling.factor", [1])


def _differing_rope(file: TemplateFile, config: Any) -> Iterator[str]:
    kinds = getattr(config, "rope_parameters", None) or {}
    rope = kinds.get("full_attention") or kinds
    if not isinstance(base := rope.get("rope_theta"), int | float):
        return
    heads = _numbers(config, "num_attention_heads")
    widths = _numbers(config, "qk_rope_head_dim head_dim") or [config.hidden_size // count for count in heads]
    if rope.get("alpha"):  # HunYuan's converter folds this into the base.
        base *= rope["alpha"] ** (widths[0] / (widths[0] - 2))
    yield from _differing(file, "rope.freq_base", [base], _USUAL_BASE)
    if sliding := kinds.get("sliding_attention"):
        yield from _differing(file, "rope.freq_base_swa", [sliding["rope_theta"]])
    share = rope.get("partial_rotary_factor")
    if share and rope.get("rope_type") != "proportional" and not _numbers(config, "qk_rope_head_dim"):
        yield from _differing(file, "rope.dimension_count", [int(width * share) for width in widths])
    yield from _differing_scaling(file, config, rope)


def _unread_epsilon(file: TemplateFile, source: Source) -> str | None:
    """If the file has an epsilon for both kinds of norm, the key of the kind that the model does not have."""
    plain, rms = "attention.layer_norm_epsilon", "attention.layer_norm_rms_epsilon"
    if not {f"{file.architecture}.{key}" for key in (plain, rms)} <= file.header.keys.keys():
        return None
    return plain if any("RMS" in type(module).__name__ for module in source.skeleton().modules()) else rms


def differing_settings(file: TemplateFile, source: Source) -> Iterator[str]:
    """Yields each difference as a clause for a refusal."""
    config = source.config.get_text_config(decoder=True)
    unread = _unread_epsilon(file, source)
    for key, names in _COPIED.items():
        if key == unread:
            continue
        if key in _OFF_IF_NONE and vars(config).get(names, 0) is None:
            yield from _differing(file, key, [0])
        elif key in _FLAGS or file.header.keys.get(f"{file.architecture}.{key}"):
            yield from _differing(file, key, _numbers(config, names))
    yield from _differing_rope(file, config)


def context_length(file: TemplateFile, source: Source) -> int | None:
    """The source's context, if the template states another. That is no mismatch, since some converters make one up."""
    ours = _numbers(source.config.get_text_config(decoder=True), _CONTEXTS)
    theirs = file.header.keys.get(f"{file.architecture}.context_length")
    return min(source.context, 2**32 - 1) if source.context and theirs not in ours else None
