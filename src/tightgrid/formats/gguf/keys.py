"""The keys that are not simply one of a configuration's settings, and what llama.cpp takes for granted beside them."""

from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.architectures import FAMILIES
from tightgrid.formats.limits import refuse

_FULL = "full_attention"
_SIGMOID = 2  # llama.cpp's number for that function of a router


def refusal(what: str) -> TightgridError:
    return refuse("gguf", what, "Use --format gptq or compressed-tensors")


def require(config: Any, **usual: tuple[Any, ...]) -> None:
    for name, values in usual.items():
        if (value := getattr(config, name, values[0])) not in values:
            raise refusal(f"a {config.model_type} model with {name} = {value!r}")


def kinds_of_blocks(config: Any) -> list[str]:
    return list(getattr(config, "layer_types", None) or ())


def _heads(config: Any, index: int) -> tuple[int, int]:
    """The width of a block's heads, and the number of those for keys."""
    block = config.per_layer_config[index] if getattr(config, "is_heterogeneous", False) else config
    width = getattr(block, "head_dim", None) or block.hidden_size // block.num_attention_heads
    count = getattr(block, "num_key_value_heads", 0)
    if block is config and hasattr(config, "global_head_dim") and config.layer_types[index] == _FULL:
        return config.global_head_dim, config.attention_k_eq_v and config.num_global_key_value_heads or count
    return width, count


def head_width(config: Any) -> int:
    """Where blocks differ, that of the last, which attends to everything."""
    return _heads(config, -1)[0]


def _period(config: Any) -> int:
    """Every n-th block has full attention."""
    kinds = kinds_of_blocks(config)
    period = kinds.index(_FULL) + 1
    if any((kind == _FULL) != (number % period == 0) for number, kind in enumerate(kinds, 1)):
        raise refusal(f"a {config.model_type} model whose layer_types do not repeat")
    return period


def _linear_attention(config: Any) -> dict[str, Any]:
    require(config, linear_value_head_dim=(config.linear_key_head_dim,))
    width = config.linear_value_head_dim * config.linear_num_value_heads
    recurrent = [kind != _FULL for kind in kinds_of_blocks(config)]
    # Older builds read only the interval.
    return {
        "ssm.inner_size": width,
        "full_attention_interval": _period(config),
        "attention.recurrent_layers": recurrent,
    }


def _sliding(config: Any, usual_period: int) -> dict[str, Any]:
    """Older builds pass over a list of blocks without a word, and take the family's usual period."""
    window = {"attention.sliding_window": config.sliding_window} if (period := _period(config)) > 1 else {}
    slides = [kind != _FULL for kind in kinds_of_blocks(config)]
    is_listed = config.model_type == "olmo3" and period == usual_period  # as the converter has it
    return window | {"attention.sliding_window_pattern": slides if is_listed else period}


def _one_or_each(values: list[int]) -> int | list[int]:
    return values[0] if len(set(values)) == 1 else values


def _gemma4(config: Any) -> dict[str, Any]:
    """Its two kinds of block have heads of their own, and the last blocks may read the keys of earlier ones."""
    slides = [kind != _FULL for kind in config.layer_types]
    own = len(slides) - config.num_kv_shared_layers
    if own < len(slides) and slides[max(own - 2, 0) : own] != [True, False]:
        raise refusal(f"a {config.model_type} model that shares other keys than those of the last two blocks with any")
    if getattr(config, "hidden_size_per_layer_input", 0):
        require(config, vocab_size_per_layer_input=(config.vocab_size,))
    widths, counts = zip(*(_heads(config, index) for index in range(len(slides))), strict=True)
    narrow = widths[slides.index(True)]
    if list(widths) != [narrow if sliding else widths[-1] for sliding in slides]:
        raise refusal(f"a {config.model_type} model whose blocks of one kind differ in their heads")
    doubled = [config.use_double_wide_mlp and index >= own for index in range(len(slides))]
    return {
        "attention.sliding_window_pattern": slides,
        "attention.head_count_kv": _one_or_each(list(counts)),
        "feed_forward_length": _one_or_each([config.intermediate_size * (1 + twice) for twice in doubled]),
        "attention.key_length": widths[-1],
        **dict.fromkeys(("attention.key_length_swa", "attention.value_length_swa", "rope.dimension_count_swa"), narrow),
    }


def further(config: Any, architecture: str, found: dict[str, Any]) -> dict[str, Any]:
    """Those that `found`, the table's keys and the rotary embedding's, leaves open."""
    family, even = FAMILIES[architecture], config.hidden_size // config.num_attention_heads
    kinds = set(kinds_of_blocks(config))
    may_be_full = architecture in ("gemma3", "olmo2") and kinds <= {_FULL}
    if (family.period or family.is_hybrid) and len(kinds) < 2 and not may_be_full:
        raise refusal(f"a {config.model_type} model with only {min(kinds)} blocks, on which llama.cpp aborts")
    if family.square:
        require(config, head_dim=(even, None))
    if family.wide_from:
        require(config, query_pre_attn_scalar=(even if found["block_count"] == family.wide_from else config.head_dim,))
    match architecture:
        case "gemma4":
            return _gemma4(config)
        case "glm4moe":
            # To choose all groups is to have none, and llama.cpp aborts unless it chooses fewer than there are.
            all_groups = found["expert_group_used_count"] >= found["expert_group_count"]
            groups = {"expert_group_count": 1, "expert_group_used_count": 1} if all_groups else {}
            return {"expert_gating_func": _SIGMOID} | groups
        case "phi3":  # some builds insist on it
            return {"attention.sliding_window": config.sliding_window or 0}
        case "smollm3":
            require(config, no_rope_layers=([int(index % 4 < 3) for index in range(len(config.no_rope_layers))],))
        case "qwen35" | "qwen35moe":
            # The frequencies take turns among an image's three axes, on which a text has one position.
            turns = [len(range(axis, found["rope.dimension_count"] // 2, 3)) for axis in range(3)]
            return _linear_attention(config) | {"rope.dimension_sections": [*turns, 0]}
    if family.is_hybrid:
        return _linear_attention(config)
    return _sliding(config, family.period) if family.period and config.model_type != "olmo2" else {}
