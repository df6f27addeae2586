"""What describes one family of models to the writer and the reader.

A *key* is an entry of a GGUF's header, named here without the architecture in front of it. A *setting* is an attribute
of transformers' configuration.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import gguf

from tightgrid.errors import TightgridError

if TYPE_CHECKING:
    from tightgrid.formats.gguf.layouts import TensorLayout
    from tightgrid.formats.gguf.reading.file import GgufFile

Values = dict[str, Any]
Assumed = dict[str, tuple[Any, ...]]
Change = Callable[[Any, "TensorLayout"], "TensorLayout"]

_IN_BLOCK = re.compile(r"(model\.layers|transformer\.h)\.(\d+)\.(.+)")
# The gguf package gives these names only to some of the families that need them.
_COMMON_NAMES = {"lm_head": "output"}
_COMMON_NAMES |= {
    part: f"nextn.{part.replace('.', '_')}"  # of a draft head
    for part in ("eh_proj", "enorm", "hnorm", "embed_tokens", "shared_head.norm", "shared_head.head")
}
_COMMON_NAMES |= {
    f"{mixture}.experts.{role}_proj": f"ffn_{role}_exps.weight"
    for mixture in ("mlp", "block_sparse_moe", "feed_forward")
    for role in ("gate_up", "down")
}


@dataclass(frozen=True)
class Rotary:
    """What llama.cpp's rotary embedding can do in a family, beyond linear scaling and YaRN."""

    partial: bool = False  # It may cover only the start of a head.
    separate: bool = False  # It covers a part of each head that has a width of its own.
    truncates_yarn: bool = False  # The published models say `truncate = false`, which is noted and not refused.
    takes_frequencies: bool = False  # The tensor `rope_freqs` may slow each frequency by its own factor.
    longrope: bool = False  # Two tensors may hold LongRoPE's short and long factors.
    proportional: bool = False  # It has a whole head's frequencies, the slow ones stopped, and takes no other scaling.
    sliding_shares_base: bool = False  # Sliding blocks take the other blocks' base, and not their attention factor.


@dataclass(frozen=True)
class Family:
    architecture: str  # llama.cpp's name.
    model_types: tuple[str, ...]  # transformers' names. A file is read as the first, unless it has a variant's keys.
    keys: dict[str, str]  # Each key, and the setting whose value it has.
    # Settings for which there is no key, and the values that llama.cpp follows. A model with any other is refused.
    assumed: Assumed = field(default_factory=dict)
    # Keys that a file may lack: each with its setting, and the value to take without it.
    optional: dict[str, tuple[str, Any]] = field(default_factory=dict)
    # Model types, and the keys that only they have.
    variants: dict[str, dict[str, str]] = field(default_factory=dict)
    # (config, the keys so far) -> further keys. It raises `refusal` for what llama.cpp would run as another model.
    write_keys: Callable[[Any, Values], Values] = lambda config, keys: {}
    # (file) -> its model type, where `variants` cannot tell.
    read_type: Callable[["GgufFile"], str] | None = None
    # (file, the settings so far) -> further settings, when a file is read.
    read_settings: Callable[["GgufFile", Values], Values] = lambda file, settings: {}
    # The file's names for the modules and tensors that the gguf package does not name, both without their block.
    names: dict[str, str] = field(default_factory=dict)
    # How llama.cpp moves, splits or alters tensors: each is (config, layout) -> layout. The reader undoes them.
    changes: tuple[Change, ...] = ()
    float_layers: tuple[str, ...] = ()  # Layers that cannot be solved, since the file holds part of them transposed.
    rotary: Rotary | None = Rotary()
    has_sliding_window: bool = False  # llama.cpp applies a sliding window in this family.
    windowed_types: tuple[str, ...] = ()  # Model types whose `sliding_window`, if it is set, holds for every block.
    even_heads: bool = False  # llama.cpp takes a head's width to be the model's width over the number of heads.
    joined_qkv: bool = False  # transformers, too, has one layer for the queries, keys and values.
    gated_queries: bool = False  # The query layer also gives a gate for each query.
    transposed: bool = False  # transformers keeps a block's matrices as [columns, rows].
    tied_head: bool | None = None  # Whether the head must be tied to the embedding table, or must not. None is either.

    @cached_property
    def _name_map(self) -> Any:
        number = next(number for number, name in gguf.MODEL_ARCH_NAMES.items() if name == self.architecture)
        return gguf.get_tensor_name_map(number, n_blocks=1)

    def tensor_name(self, name: str) -> str | None:
        """The file's name for a tensor of the loaded model, or None if llama.cpp has no place for it."""
        name = re.sub(r"^model\.language_model\.", "model.", name)
        in_block = _IN_BLOCK.fullmatch(name)
        short, block = (in_block[3], f"blk.{in_block[2]}.") if in_block else (name, "")
        own, (module, _, suffix) = _COMMON_NAMES | self.names, short.rpartition(".")
        if short in own:
            return block + own[short]
        if module in own:
            return f"{block}{own[module]}.{suffix}"
        found = self._name_map.get_name(f"{in_block[1]}.0.{short}" if in_block else name, (".weight", ".bias"))
        return found and found.replace("blk.0.", block)


def type_of_key(key: str) -> type:
    if key.endswith(("epsilon", "softcapping", "scale")):
        return float
    return bool if key.endswith("_norm") else int


def refusal(what: str, remedy: str = "Use --format gptq or compressed-tensors") -> TightgridError:
    return TightgridError(f"--format gguf cannot hold {what}. {remedy}.")


def require(config: Any, **allowed: tuple[Any, ...]) -> None:
    """Refuses a model in which one of these settings has another value. A setting that it lacks passes."""
    for name, values in allowed.items():
        if (value := getattr(config, name, values[0])) not in values:
            raise refusal(f"a {config.model_type} model with {name} = {value!r}")


def block_kinds(config: Any) -> list[str]:
    """The kind of attention in each block, or nothing if the configuration has no such list."""
    return list(getattr(config, "layer_types", None) or ())


def heads_of_block(config: Any, index: int) -> tuple[int, int]:
    """The width of a block's heads, and its number of key heads."""
    block = config.per_layer_config[index] if getattr(config, "is_heterogeneous", False) else config
    width = getattr(block, "head_dim", None) or block.hidden_size // block.num_attention_heads
    count = getattr(block, "num_key_value_heads", 0)
    if block is config and hasattr(config, "global_head_dim") and config.layer_types[index] == "full_attention":
        return config.global_head_dim, config.attention_k_eq_v and config.num_global_key_value_heads or count
    return width, count


def head_width(config: Any) -> int:
    """The width of a head. Where blocks differ, it is that of the last block, which has full attention."""
    return heads_of_block(config, -1)[0]
