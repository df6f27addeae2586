"""The type that llama-quantize gives each tensor under each of its names, when it has an importance matrix."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import gguf

from tightgrid.errors import unknown


@dataclass(frozen=True)
class _Position:
    """What llama-quantize's rules look at: where a tensor stands among those of its role, and in what model."""

    turn: int  # How many tensors of its role come before it.
    index: int  # The same, except in a mixture of experts, where it is the number of its block.
    count: int  # How many tensors of its role llama-quantize takes the model to have.
    is_expert: bool
    queries_per_key: int
    experts: int
    is_70b: bool
    is_falcon: bool


_WHEN: dict[str, Callable[[_Position], bool]] = {
    "first 2": lambda at: at.index < 2,
    "first 4": lambda at: at.index < 4,
    "first 1/16": lambda at: at.index < at.count // 16,
    "first 1/8": lambda at: at.index < at.count // 8,
    "first 1/8 by turn": lambda at: at.turn < at.count // 8,
    "middle": lambda at: at.count // 8 <= at.index < 7 * at.count // 8,
    "ends and thirds": lambda at: not _WHEN["middle"](at) or (at.index - at.count // 8) % 3 == 2,
    "expert": lambda at: at.is_expert,
    "grouped": lambda at: at.queries_per_key >= 4,
    "4 experts or more": lambda at: at.experts >= 4,
    "8 experts": lambda at: at.experts == 8,
    "70B": lambda at: at.is_70b,
    "falcon": lambda at: at.is_falcon,
}
_ROLES = {
    "head": r"^output\.weight",
    "table": r"^(per_layer_)?token_embd\.weight",
    "q": r"attn_q\.weight",
    "k": r"attn_k\.weight",
    "v": r"attn_(v|qkv|qkv_gate|kv_b)\.weight",
    "out": r"attn_output\.weight",
    "gate": "ffn_gate",
    "up": "ffn_up",
    "down": "ffn_down",
}

# A rule has roles ("*" is all of them), their type, and conditions from `_WHEN`. The first rule that applies decides.
_Rule = tuple[str, ...]
_FALCON_HEAD = ("head", "Q8_0", "falcon")
_EXPERTS_OUT = ("out", "Q5_K", "8 experts")
_V_70B = ("v", "Q5_K", "70B")
_GROUPED_V = (("v", "Q5_K", "grouped", "70B"), ("v", "Q4_K", "grouped"))


def _mix(usual: str, *rules: _Rule, head: str = "Q6_K") -> tuple[_Rule, ...]:
    return (_FALCON_HEAD, ("head", head), ("k v", "Q8_0", "8 experts"), *rules, ("*", usual))


def _small_codebook(usual: str, better: str, out: str) -> tuple[_Rule, ...]:
    attention = (("v", "Q4_K", "grouped"), ("v", "Q4_K", "4 experts or more"), ("k", "Q4_K", "8 experts"), _EXPERTS_OUT)
    favoured = (("table v", better), ("down", better, "first 1/8 by turn"), ("out", out))
    return (_FALCON_HEAD, ("head", "Q5_K"), *attention, *favoured, ("*", usual))


# fmt: off
MIXES: dict[str, tuple[_Rule, ...]] = {
    "Q1_0": _mix("Q1_0"),
    "TQ1_0": _mix("TQ1_0", ("table", "Q4_K")),
    "TQ2_0": _mix("TQ2_0", ("table", "Q4_K")),
    "IQ1_S": _small_codebook("IQ1_S", "Q2_K", out="IQ2_XXS"),
    "IQ1_M": _small_codebook("IQ1_M", "Q2_K", out="IQ2_XXS"),
    "IQ2_XXS": _small_codebook("IQ2_XXS", "Q2_K", out="IQ2_XXS"),
    "IQ2_XS": _small_codebook("IQ2_XS", "Q2_K", out="IQ2_XS"),
    "IQ2_S": _small_codebook("IQ2_XS", "IQ3_S", out="IQ3_S"),
    "IQ2_M": _small_codebook("IQ2_S", "IQ3_S", out="IQ3_S"),
    "Q2_K_S": _mix("Q2_K", *_GROUPED_V, ("down", "Q4_K", "first 1/8")),
    "Q2_K": _mix("Q2_K", _V_70B, *_GROUPED_V, ("out", "Q2_K", "falcon"), _EXPERTS_OUT, ("v out down", "Q3_K")),
    "IQ3_XXS": _mix(
        "IQ3_XXS", *_GROUPED_V, ("q k", "IQ2_S"), ("out", "IQ3_XXS", "falcon"), _EXPERTS_OUT, ("table out", "IQ3_S"),
        head="Q5_K",
    ),
    "IQ3_XS": _mix("IQ3_S", *_GROUPED_V, _EXPERTS_OUT, ("q k", "IQ3_XXS"), ("gate up", "IQ3_XXS", "middle")),
    "IQ3_S": _mix("IQ3_S", *_GROUPED_V, _EXPERTS_OUT),
    "IQ3_M": _mix(
        "IQ3_S", _V_70B, ("out", "IQ3_S", "falcon"), _EXPERTS_OUT, ("v out", "Q4_K"),
        ("down", "Q4_K", "first 1/8"), ("down", "Q4_K", "8 experts", "ends and thirds"),
    ),
    "Q3_K_S": _mix("Q3_K", _V_70B, _EXPERTS_OUT),
    "Q3_K_M": _mix(
        "Q3_K", _V_70B, ("v", "Q5_K", "first 2"), ("down", "Q5_K", "first 1/16"), ("down", "Q4_K", "ends and thirds"),
        ("out down", "Q3_K", "falcon"), _EXPERTS_OUT, ("v out down", "Q4_K"),
    ),
    "Q3_K_L": _mix("Q3_K", ("out down", "Q4_K", "falcon"), ("out", "Q3_K", "8 experts"), ("v out down", "Q5_K")),
    "IQ4_XS": _mix("IQ4_XS", ("v", "Q5_K", "grouped"), _EXPERTS_OUT),
    "IQ4_NL": _mix("IQ4_NL", ("v", "Q5_K", "grouped"), _EXPERTS_OUT),
    "MXFP4_MOE": (("*", "MXFP4", "expert"), ("*", "Q8_0")),
    "Q4_0": _mix("Q4_0", ("down", "Q4_1", "first 1/8")),
    "Q4_1": _mix("Q4_1"),
    "Q4_K_S": _mix(
        "Q4_K", _V_70B, ("v", "Q5_K", "first 4"), _EXPERTS_OUT,
        ("down", "Q4_K", "falcon"), ("down", "Q5_K", "first 1/8"),
    ),
    "Q4_K_M": _mix(
        "Q4_K", ("down", "Q6_K", "first 1/16"), ("down", "Q5_K", "falcon", "ends and thirds"),
        ("v down", "Q6_K", "ends and thirds"), _V_70B, _EXPERTS_OUT,
    ),
    "Q5_0": _mix("Q5_0", ("down", "Q5_1", "first 1/8")),
    "Q5_1": _mix("Q5_1"),
    "Q5_K_S": _mix("Q5_K"),
    "Q5_K_M": _mix("Q5_K", ("v down", "Q6_K", "ends and thirds")),
    "Q6_K": _mix("Q6_K"),
    "Q8_0": (("*", "Q8_0"),),
}
# fmt: on
MIXES |= {alias: MIXES[f"{alias}_M"] for alias in ("Q3_K", "Q4_K", "Q5_K")}

_KEPT = re.compile(
    r"_norm\.weight|ffn_gate_inp\.weight|position_embd|token_types|altup|laurel|per_layer_model_proj|ssm_conv1d"
    r"|shortconv\.conv\.|time_mix_(first|[wva][012]|g[12]|decay_w[12]|lerp_fused)\.|attn_rel_b\."
    r"|indexer\.[kq]_proj\.|engram_gate\.|ffn_gate_tid2eid\."
)
_DRAFT_BLOCK = re.compile(r"(?:^|\.)(mtp|model|language_model)\.layers\.(\d+)\.")
_IN_BLOCKS_OF_32 = {"Q4_K": "Q5_0", "Q5_K": "Q5_1", "Q6_K": "Q8_0"}


def _fitted(kind: str, role: str, columns: int) -> str:
    """The type itself, or the one that llama-quantize falls back on if its blocks do not divide the rows."""
    if columns % gguf.GGML_QUANT_SIZES[gguf.GGMLQuantizationType[kind]][0] == 0:
        return kind
    if columns % 32:
        return "F16"
    return "Q8_0" if role == "head" else _IN_BLOCKS_OF_32.get(kind, "IQ4_NL" if kind.startswith("IQ") else "Q4_0")


def _block(name: str) -> int:
    return int(name.split(".")[1]) if name.startswith("blk.") else -1


def _roles(shapes: Mapping[str, tuple[int, ...]]) -> dict[str, str]:
    """The role of each tensor that is quantized, in llama-quantize's order. A tied table counts as the head."""
    roles = {}
    for name in sorted(shapes, key=lambda name: (_block(name), name)):
        if name.endswith("weight") and math.prod(shapes[name][:-1]) > 1 and not _KEPT.search(name):
            role = next((role for role, pattern in _ROLES.items() if re.search(pattern, name)), "other")
            roles[name] = "head" if role == "table" and "output.weight" not in shapes else role
    return roles


def _positions(
    shapes: Mapping[str, tuple[int, ...]], architecture: str, settings: Mapping[str, Any], drafts: int
) -> Iterator[tuple[str, str, _Position]]:
    def of_first_block(value: int | list[int]) -> int:
        return value if isinstance(value, int) else value[0]

    blocks, experts = settings["block_count"], settings.get("expert_count", 0)
    queries = of_first_block(settings["attention.head_count"])
    keys = of_first_block(settings.get("attention.head_count_kv", queries))
    depth = blocks - settings.get("nextn_predict_layers", 0)
    has_70b = architecture in ("qwen2", "olmo", "deci") or architecture == "llama" and queries != keys
    is_70b = depth == 80 and has_70b or (architecture, depth) == ("jais2", 68)
    model = (queries // keys if keys else 0, experts, is_70b, architecture == "falcon")
    roles, seen = _roles(shapes), Counter[str]()
    values, blocks = list(roles.values()).count("v") + drafts, blocks + drafts
    for name, role in roles.items():
        index = _block(name) if experts > 1 and role != "v" else seen[role]
        is_expert = "_exps." in name or "_chexps." in name
        yield name, role, _Position(seen[role], index, values if role == "v" else blocks, is_expert, *model)
        seen[role] += 1


def draft_blocks(source_tensors: Iterable[str], blocks: int) -> int:
    """How many blocks a draft head has, by the names of the source's tensors. Some follow the model's `blocks`."""
    found = (match for name in source_tensors if (match := _DRAFT_BLOCK.search(name)))
    return len({match.groups() for match in found if match[1] == "mtp" or int(match[2]) >= blocks})


def mixed_types(
    name: str,
    shapes: Mapping[str, tuple[int, ...]],
    architecture: str,
    settings: Mapping[str, Any],
    table: str | None = None,
    drafts: int = 0,
) -> dict[str, str]:
    """The type of each tensor that does not stay in fp32. `table`, if given, is the type of the table and the head.

    `drafts` are a draft head's blocks that `shapes` lacks. The converter's file has them, and they count towards the
    depth by which llama-quantize favours the first and last blocks.
    """
    if name.upper() not in MIXES:
        raise unknown("type", name, MIXES)
    rules = (("table head", table.upper()), *MIXES[name.upper()]) if table else MIXES[name.upper()]
    types = {name: "F16" for name in shapes if name.startswith("per_layer_model_proj")}  # It keeps its 16 bits.
    for tensor, role, position in _positions(shapes, architecture, settings, drafts):
        applying = (
            kind
            for roles, kind, *conditions in rules
            if (roles == "*" or role in roles.split()) and all(_WHEN[condition](position) for condition in conditions)
        )
        types[tensor] = _fitted(next(applying), role, shapes[tensor][-1])
    if architecture == "qwen35":  # The converter joins each attn_gate to its block's attn_qkv.
        types |= {gate: types[gate.replace("_gate", "_qkv")] for gate in types if gate.endswith(".attn_gate.weight")}
    return types
