"""GLM-4 and its mixtures of experts."""

from typing import TYPE_CHECKING

from tightgrid.formats.gguf.families import common
from tightgrid.formats.gguf.families.common import LLAMA_KEYS, SIGMOID, SILU, split_experts
from tightgrid.formats.gguf.families.family import Family, Rotary, Values

if TYPE_CHECKING:
    from tightgrid.formats.gguf.reading.file import GgufFile


def _read_dense(file: "GgufFile", settings: Values) -> Values:
    if "glm4.rope.dimension_sections" in file.header.keys:
        raise file.unsupported("it is GLM-4V, whose heads are laid out otherwise")
    return {}


GLM4 = Family("glm4", ("glm4",), LLAMA_KEYS, assumed=SILU, read_settings=_read_dense, rotary=Rotary(partial=True))


def _read_moe(file: "GgufFile", settings: Values) -> Values:
    if file.setting("expert_gating_func", int, 0) not in (0, SIGMOID):
        raise file.unsupported("its routers are not sigmoid")
    return {"use_qk_norm": "blk.0.attn_q_norm.weight" in file.tensors}


GLM4_MOE = Family(
    "glm4moe",
    ("glm4_moe",),
    LLAMA_KEYS | common.ROUTED_KEYS,
    assumed=SILU,
    optional=common.ROUTING_KEYS,
    write_keys=common.write_sigmoid_router,
    read_settings=_read_moe,
    names=common.ROUTER_BIAS,
    changes=(split_experts,),
    rotary=Rotary(partial=True),
)
