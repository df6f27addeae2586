"""Opens a model's GGUF, and checks its keys against its tensors before anything is built. This needs no torch."""

import math
import os
import re
import reprlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import gguf
import numpy as np

from tightgrid.errors import TightgridError
from tightgrid.formats.gguf.families import FAMILIES
from tightgrid.formats.gguf.families.family import type_of_key
from tightgrid.formats.gguf.reading.header import Header, Stored, Strings, damaged
from tightgrid.formats.gguf.reading.joined import taken_apart
from tightgrid.formats.gguf.reading.rotation import PREFIX, unknown_rotation, with_signs
from tightgrid.formats.gguf.reading.shards import read_shards
from tightgrid.formats.gguf.reading.types import is_decoded
from tightgrid.model.source import is_gguf

TABLE = "token_embd.weight"
_MOST_BLOCKS = 512  # This is llama.cpp's limit too.
_RANGES = {"block_count": (1, _MOST_BLOCKS), "context_length": (2, 10**8)}


class GgufFile:
    def __init__(self, location: str | os.PathLike[str]) -> None:
        self.name = os.fspath(location)
        self.header = read_shards(Path(location).expanduser())
        self.tensors = self.header.tensors
        self.architecture = self._architecture()
        self.family = FAMILIES[self.architecture]
        if cause := unknown_rotation(self.header, self.architecture):
            raise self.unsupported(cause)
        self.tensors = taken_apart(with_signs(self.header), self.family)
        self.model_type, self.setting_names = self._variant()
        self.settings = self._settings()
        # No layer can have more rows than this, even if the file holds it in two tensors.
        self.most_rows = 2 * max(max(tensor.shape) for tensor in self.tensors.values())
        self.vocabulary = self.tensor(TABLE).shape[0]
        self._check_kind()
        self._check_sizes()
        self._check_experts()
        self._check_vocabulary()

    def unsupported(self, what: str) -> TightgridError:
        return TightgridError(f"Cannot run {self.name}: {what}. llama.cpp's own llama-perplexity or llama-cli may.")

    def tensor(self, name: str) -> Stored:
        if name not in self.tensors:
            raise damaged(self.name, f"it lacks the tensor {name}")
        return self.tensors[name]

    def setting(self, key: str, kind: type, *default: Any) -> Any:
        """The value of a key under the architecture's name. It may be a list that has the same value for each block."""
        key = f"{self.architecture}.{key}"
        if isinstance(each := self.header.keys.get(key), memoryview) and kind is int and each:
            if len(each) > _MOST_BLOCKS or len(set(each.tolist())) > 1:
                raise self.unsupported(f"its blocks differ in {key}")
            value = Header(self.header.path, {key: each[0]}, {}).get(key, kind)
        else:
            value = self.header.get(key, kind, *default)
        if isinstance(value, int | float) and not 0 <= value < math.inf:
            raise damaged(self.name, f"its {key} is {value}")
        if kind is float and self.header.types.get(key) == (gguf.GGUFValueType.FLOAT32,):
            return float(str(np.float32(value)))  # The author wrote 1e-05, and fp32 has made it 9.99999974e-06.
        return value

    def is_list(self, key: str) -> bool:
        return isinstance(self.header.keys.get(f"{self.architecture}.{key}"), memoryview)

    def for_each_block(self, key: str, *default: Any) -> list[int]:
        """A key's whole number for each block, whether the file has a list or one value for all."""
        count, given = self.settings["block_count"], self.header.keys.get(f"{self.architecture}.{key}")
        if not isinstance(given, memoryview):
            return [self.setting(key, int, *default)] * count
        if len(given) < count or given.format in "fd" or not all(0 <= value < 2**31 for value in given[:count]):
            raise damaged(self.name, f"its {key} is not a whole number for each block")
        return list(map(int, given[:count]))

    def rope_base(self, key: str, default: float) -> float:
        if (base := self.setting(key, float, default)) <= 1:
            raise damaged(self.name, f"its {key} is {base}")
        return float(base)

    @property
    def original_context(self) -> int:
        """The model's context before its rotary embedding was scaled."""
        return int(self.setting("rope.scaling.original_context_length", int, 0) or self.settings["context_length"])

    def _architecture(self) -> str:
        if (kind := self.header.get("general.type", str, "model")) != "model":
            raise TightgridError(f"{self.name} is no model: its type is {reprlib.repr(kind)}. Give the model's GGUF.")
        if not self.tensors:
            raise TightgridError(f"{self.name} is no model: it holds no tensors. Give the model's GGUF.")
        if (found := self.header.get("general.architecture", str)) not in FAMILIES:
            raise self.unsupported(f"its family is {reprlib.repr(found)}, and only {', '.join(FAMILIES)} are read")
        return found

    def _variant(self) -> tuple[str, dict[str, str]]:
        """transformers' model type, and the name of the setting for each key."""
        if self.family.read_type:
            return self.family.read_type(self), self.family.keys
        for model_type, keys in self.family.variants.items():
            if self.setting(next(iter(keys)), int, 0):
                return model_type, self.family.keys | keys
        return self.family.model_types[0], self.family.keys

    def _settings(self) -> dict[str, Any]:
        """The family's keys, with llama.cpp's values for those that may be left out. Draft blocks are not counted."""
        heads, width = self.setting("attention.head_count", int), self.setting("embedding_length", int)
        implied = {"attention.head_count_kv": [heads], "attention.key_length": [width // max(heads, 1)]}
        found = {}
        for key in self.setting_names:
            found[key] = self.setting(key, type_of_key(key), *implied.get(key, []))
            least, most = _RANGES.get(key, (1, 2**31))
            if type_of_key(key) is int and not least <= found[key] <= most:
                raise damaged(self.name, f"it claims a {key} of {found[key]:,}")
        if (drafts := self.setting("nextn_predict_layers", int, 0)) >= found["block_count"]:
            raise damaged(self.name, f"it claims that {drafts:,} of its blocks are for drafts")
        found["block_count"] -= drafts
        return found | {
            key: self.setting(key, type_of_key(key), absent) for key, (_, absent) in self.family.optional.items()
        }

    def is_spare(self, name: str) -> bool:
        """Whether the model can run without this tensor.

        Spare are a draft block's tensors, those for keys that a block takes from another block, and the scales for
        rounding a layer's inputs or the cache, both of which we keep in floats.
        """
        if name.endswith((".input_scale", ".k_scale", ".v_scale")):
            return True
        if not (found := re.match(r"blk\.(\d+)\.(attn_(k|v|k_norm)\.)?", name)):
            return False
        shared = self.settings.get("attention.shared_kv_layers", 0) if found[2] else 0
        return int(found[1]) >= self.settings["block_count"] - shared

    def keeps_columns(self, name: str) -> bool:
        """Whether the tensor has the model's order of columns, even where its family's files have another."""
        return self.tensor(name).signs is not None and self.header.get(f"{PREFIX}gdn_v_grouped", bool, False)

    def _check_kind(self) -> None:
        if self.setting("expert_count", int, 0) and "expert_count" not in self.settings:
            raise self.unsupported("it is a mixture of experts")
        if not self.setting("attention.causal", bool, True):
            raise self.unsupported("it is not a causal language model")
        for name, tensor in self.tensors.items():
            if not is_decoded(tensor.type):
                raise self.unsupported(f"{name} is {tensor.type.name}, which the gguf package does not decode")

    def _check_sizes(self) -> None:
        """Checks the keys that bound the model's size. Every tensor's shape is checked later, against that model."""
        claimed, heads = self.settings, self.settings["attention.head_count"]
        blocks = {found[1] for name in self.tensors if (found := re.match(r"blk\.(\d+)\.", name))}
        actual: dict[str, float] = {
            "block_count": len(blocks) - self.setting("nextn_predict_layers", int, 0),
            "embedding_length": self.tensor(TABLE).shape[-1],
        }
        if "blk.0.ffn_down.weight" in self.tensors:
            actual["feed_forward_length"] = self.tensor("blk.0.ffn_down.weight").shape[-1]
        outputs = (name for name in self.tensors if name.endswith(".attn_output.weight"))
        actual["attention.key_length"] = self.tensor(next(outputs, "blk.0.attn_output.weight")).shape[-1] / heads
        if not self.family.rotary:
            actual["context_length"] = self.tensor("position_embd.weight").shape[0]
        for key, size in actual.items():
            if claimed.get(key, size) != size:
                raise damaged(self.name, f"it claims a {key} of {claimed[key]:,}, and its tensors have {size:,.10g}")
        if actual["attention.key_length"] % (2 if self.family.rotary else 1):
            raise damaged(self.name, f"its tensors do not divide into {heads:,} heads")
        if (values := claimed.get("ssm.time_step_rank", 1)) % (keys := claimed.get("ssm.group_count", 1)):
            raise damaged(self.name, f"its {values:,} heads of values cannot share {keys:,} heads of keys")
        if heads % (shared := claimed.get("attention.head_count_kv", heads)):
            raise damaged(self.name, f"its {heads:,} heads cannot share {shared:,} heads of keys")

    def _check_experts(self) -> None:
        used, count = (self.settings.get(f"expert_{key}") or 0 for key in ("used_count", "count"))
        if used > count or count and not used:
            raise damaged(self.name, f"it claims to use {used:,} of {count:,} experts")
        chosen, groups = (self.settings.get(f"expert_group_{key}", 1) for key in ("used_count", "count"))
        if not 0 < chosen <= groups or count % groups or groups > max(count // 2, 1):
            raise damaged(self.name, f"it claims to use {chosen:,} of {groups:,} groups of its {count:,} experts")

    def _check_vocabulary(self) -> None:
        rows = self.vocabulary
        counts = {"vocab_size": self.setting("vocab_size", int, rows)}
        for key, kind in (("tokens", Strings), ("token_type", memoryview), ("scores", memoryview)):
            counts[key] = len(self.header.get(f"tokenizer.ggml.{key}", kind, range(rows)))
        for key, count in counts.items():
            if count != rows:
                raise damaged(self.name, f"it claims {count:,} tokens (in {key}), and its table has {rows:,} rows")


def check_files(locations: Iterable[str | None]) -> None:
    """Refuses a bad GGUF among these models, in less time and memory than importing torch takes."""
    for location in locations:
        if location is not None and is_gguf(location):
            GgufFile(location)
