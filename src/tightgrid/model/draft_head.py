"""A draft head (MTP): one more block in the source's files, with which a server guesses the tokens after the next.

It norms the model's last hidden state and the next token's embedding, projects the two to one vector, and takes that
through its block, a last norm and the model's head. Its own normed output then stands in for the hidden state.
transformers does not run it.
"""

import re
from typing import Any

from torch import Tensor

from tightgrid.model.source import Source

FAMILIES = ("qwen3_5_text", "qwen3_5_moe_text", "qwen3_next", "glm4_moe")
PROJECTION, LAST_NORM = "eh_proj.weight", "shared_head.norm.weight"
EMBEDDING_NORM, HIDDEN_NORM = "enorm.weight", "hnorm.weight"
OWN_TABLE, OWN_HEAD = "embed_tokens.weight", "shared_head.head.weight"  # Without these it uses the model's.
ONE_EXPERT = re.compile(r"mlp\.experts\.(\d+)\.(gate|up|down)_proj\.weight")
_QWEN_NAMES = {
    "fc.weight": PROJECTION,
    "norm.weight": LAST_NORM,
    "pre_fc_norm_embedding.weight": EMBEDDING_NORM,
    "pre_fc_norm_hidden.weight": HIDDEN_NORM,
}

Shapes = dict[str, tuple[int, ...]]


def is_draft_tensor(name: str, config: Any) -> bool:
    block = re.match(r"(?:(?:model|language_model)\.)*layers\.(\d+)\.", name)
    is_beyond = bool(block and int(block[1]) >= config.get_text_config(decoder=True).num_hidden_layers)
    return is_beyond or "mtp" in name.split(".")


def _part(name: str, blocks: int) -> str:
    """A tensor's name within the head, as GLM spells it."""
    part = re.sub(rf"^(model\.)?(mtp\.(layers\.0\.)?|layers\.{blocks}\.)", "", name)
    return _QWEN_NAMES.get(part, part)


def _block_shapes(source: Source, experts_apart: bool) -> Shapes:
    """The head's block is built like the model's last one that has full attention."""
    tensors = source.skeleton().state_dict()
    attending = [name for name in tensors if re.search(r"\.layers\.\d+\.self_attn\.o_proj\.weight", name)]
    block = attending[-1].removesuffix("self_attn.o_proj.weight") if attending else "none"
    shapes = {name.removeprefix(block): tuple(t.shape) for name, t in tensors.items() if name.startswith(block)}
    if experts_apart and "mlp.experts.gate_up_proj" in shapes:
        del shapes["mlp.experts.gate_up_proj"]
        count, width, inner = shapes.pop("mlp.experts.down_proj")
        each = {"gate": (inner, width), "up": (inner, width), "down": (width, inner)}
        shapes |= {f"mlp.experts.{index}.{role}_proj.weight": each[role] for index in range(count) for role in each}
    return shapes


def draft_tensors(source: Source) -> dict[str, Tensor]:
    """All tensors of the source's files that belong to a draft head of any kind."""
    if not hasattr(source.config.get_text_config(decoder=True), "num_hidden_layers"):
        return {}
    return {name: tensor for name, tensor in source.raw_tensors().items() if is_draft_tensor(name, source.config)}


def draft_head(source: Source) -> dict[str, str]:
    """The stored name of each of the head's tensors, by its name within the head.

    It is empty unless the source has one whole head of one block, laid out as its family's releases have it.
    """
    config = source.config.get_text_config(decoder=True)
    if config.model_type not in FAMILIES or not (tensors := draft_tensors(source)):
        return {}
    names, width = {_part(name, config.num_hidden_layers): name for name in tensors}, config.hidden_size
    expected = _block_shapes(source, experts_apart=any(map(ONE_EXPERT.fullmatch, names)))
    expected |= dict.fromkeys((EMBEDDING_NORM, HIDDEN_NORM, LAST_NORM), (width,)) | {PROJECTION: (width, 2 * width)}
    expected |= dict.fromkeys(names.keys() & {OWN_TABLE, OWN_HEAD}, (config.vocab_size, width))
    found = {part: tuple(tensors[name].shape) for part, name in names.items()}
    return {part: names[part] for part in sorted(names)} if found == expected else {}
