"""GLM-4 and its mixtures of experts."""

from typing import TYPE_CHECKING, Any

from tightgrid.formats.gguf.families.common import EXPERT_KEYS, LLAMA_KEYS, SILU, split_experts
from tightgrid.formats.gguf.families.family import Family, Rotary, Values

if TYPE_CHECKING:
    from tightgrid.formats.gguf.reading.file import GgufFile

_UNSTATED, _SIGMOID = 0, 2  # llama.cpp's numbers for a router's gating function.


def _read_dense(file: "GgufFile", settings: Values) -> Values:
    if "glm4.rope.dimension_sections" in file.header.keys:
        raise file.unsupported("it is GLM-4V, whose heads are laid out otherwise")
    return {}


GLM4 = Family("glm4", ("glm4",), LLAMA_KEYS, assumed=SILU, read_settings=_read_dense, rotary=Rotary(partial=True))


def _write_moe(config: Any, keys: Values) -> Values:
    found = {"expert_gating_func": _SIGMOID}
    # llama.cpp aborts on a router that chooses all its groups of experts, which is the same as having no groups.
    if keys["expert_group_used_count"] >= keys["expert_group_count"]:
        found |= {"expert_group_count": 1, "expert_group_used_count": 1}
    return found


def _read_moe(file: "GgufFile", settings: Values) -> Values:
    if file.setting("expert_gating_func", int, _UNSTATED) not in (_UNSTATED, _SIGMOID):
        raise file.unsupported("its routers are not sigmoid")
    return {"use_qk_norm": "blk.0.attn_q_norm.weight" in file.tensors}


GLM4_MOE = Family(
    "glm4moe",
    ("glm4_moe",),
    LLAMA_KEYS | EXPERT_KEYS | {"expert_count": "n_routed_experts", "expert_shared_count": "n_shared_experts"},
    assumed=SILU,
    optional={
        "leading_dense_block_count": ("first_k_dense_replace", 0),
        "expert_weights_scale": ("routed_scaling_factor", 1.0),
        "expert_weights_norm": ("norm_topk_prob", False),
        "expert_group_count": ("n_group", 1),
        "expert_group_used_count": ("topk_group", 1),
    },
    write_keys=_write_moe,
    read_settings=_read_moe,
    names={"mlp.gate.e_score_correction_bias": "exp_probs_b.bias"},
    changes=(split_experts,),
    rotary=Rotary(partial=True),
)
