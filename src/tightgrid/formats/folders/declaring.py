"""Saying which modules are float and which have what width, so that every reader finds the name that it uses.

transformers matches the loaded model's names. vLLM matches its own: those on disk, under another prefix, with the
layers that share an input fused into one and a block's experts into another.
"""

import re
from collections.abc import Iterable, Mapping
from functools import cached_property

from tightgrid.formats.folders.layout import Layout

# vLLM's fused layers: the name, the parent that it must have if any, and the parts.
_FUSED = (
    ("qkv_proj", "", ("q_proj", "k_proj", "v_proj")),
    ("gate_up_proj", "", ("gate_proj", "up_proj")),
    ("gate_up_proj", "", ("w1", "w3")),
    ("gate_up_proj", "", ("c_fc_0", "c_fc_1")),
    ("w13", "", ("w1", "w3")),
    ("fused_qkv_a_proj", "", ("q_a_proj", "kv_a_proj_with_mqa")),
    ("wk_weights_proj", "indexer", ("wk", "weights_proj")),
    ("in_proj_qkvz", "", ("in_proj_qkv", "in_proj_z")),
    ("in_proj_ba", "", ("in_proj_b", "in_proj_a")),
    ("in_proj_qkvz", "linear_attn", ("q_proj", "k_proj", "v_proj", "g_proj")),
    ("in_proj_qkvg", "linear_attn", ("q_proj", "k_proj", "v_proj", "g_proj")),
    ("in_proj_ba", "linear_attn", ("b_proj", "a_proj")),
    ("out_proj", "linear_attn", ("o_proj",)),
)
Width = int | str  # bits or, in a format that has several kinds of one width, a type's name
_WRAPPERS = ("model", "language_model", "text_model", "transformer")
_EXPERT = re.compile(r"(.*\.experts)\.\d+\.\w+$")


def experts_of(module: str) -> str | None:
    """The name of the block's experts, if the module is a part of one of them."""
    found = _EXPERT.match(module)
    return found[1] if found else None


class Declaration:
    def __init__(self, layout: Layout, widths: Mapping[str, Width]) -> None:
        """`widths` are those of the layout's matrices, as the format stores them."""
        self._layout, self._widths = layout, widths
        wrappers = "|".join(dict.fromkeys([*_WRAPPERS, layout.names.skeleton.base_model_prefix or "model"]))
        self._wrapping = rf"(?:(?:{wrappers})\.)*"
        floats = (*layout.stored_floats, *layout.passed_through)
        self.stored: dict[str, Width | None] = {name.removesuffix(".weight"): None for name in sorted(floats)}
        self.stored |= widths

    @cached_property
    def fused_layers(self) -> dict[str, list[str]]:
        """Each layer that vLLM fuses, with the modules on disk that it is made of."""
        fused: dict[str, list[str]] = {}
        for module in self.stored:
            if experts := experts_of(module):
                fused.setdefault(experts, []).append(module)
                continue
            parent, _, leaf = module.rpartition(".")
            for name, under, parts in _FUSED:
                if leaf in parts and parent.endswith(under):
                    found = [f"{parent}.{part}" for part in parts if f"{parent}.{part}" in self.stored]
                    if len(found) >= min(2, len(parts)):
                        fused[f"{parent}.{name}"] = found
        return fused

    @cached_property
    def uneven(self) -> list[list[str]]:
        """The parts of each fused layer that is not all of one width, or all float."""
        return [parts for parts in self.fused_layers.values() if len({self.stored[part] for part in parts}) > 1]

    @cached_property
    def _spellings(self) -> dict[str, Width | None]:
        """Every name of every module, with its width. One name stands for a block's experts if they are alike."""
        layout = self._layout
        found = {name.removesuffix(".weight"): None for name in layout.loaded_floats} | self.stored
        for module in layout.matrices:
            found |= dict.fromkeys(layout.loaded_modules(module), self._widths[module])
        for name, parts in self.fused_layers.items():
            if len({self.stored[part] for part in parts}) == 1:
                found[name] = self.stored[parts[0]]
        return found

    def modules(self, width: Width | None) -> list[str]:
        """The modules of this width, or with None the float ones. Experts that are all alike are left to `experts`."""
        spellings = self._spellings
        return sorted(
            name
            for name, found in spellings.items()
            if found == width and (experts_of(name) or name.removesuffix(".experts") + ".experts") not in spellings
        )

    def experts(self, width: Width | None) -> list[str]:
        """The blocks' experts that are all of this width, under their names on disk and when loaded."""
        layout, stored = self._layout, self._spellings
        names = {name for name in self.fused_layers if name.endswith(".experts") and stored.get(name, 0) == width}
        loaded = {
            module.rpartition(".")[0]
            for name in names
            for part in self.fused_layers[name][:1]
            if part in layout.matrices
            for module in layout.loaded_modules(part) & layout.stacks.keys()
        }
        return sorted(names | loaded)

    @cached_property
    def float_parts(self) -> list[str]:
        """The largest parts of the model with nothing packed in them, such as a vision tower or a draft head.

        Whatever a server calls the layers inside one, a pattern for the part takes them in.
        """
        packed = {self._unwrapped(name) for name, width in self._spellings.items() if width is not None}
        holders = {path for name in packed for path in _paths(name)}
        floats = (self._unwrapped(name) for name, width in self._spellings.items() if width is None)
        parts = (next((path for path in _paths(name) if path not in holders), None) for name in floats)
        return sorted({part for part in parts if part})

    def _unwrapped(self, name: str) -> str:
        return re.sub(f"^{self._wrapping}", "", name)

    def patterns(self, names: Iterable[str], ending: str = r"(?:\..*)?$") -> list[str]:
        """Regular expressions for these modules and all in them, under any prefix that a language model may have."""
        return sorted({f"^{self._wrapping}{re.escape(self._unwrapped(name))}{ending}" for name in names})


def _paths(name: str) -> list[str]:
    """The names of the modules that hold this one, from the outermost down to itself."""
    parts = name.split(".")
    return [".".join(parts[: depth + 1]) for depth in range(len(parts))]
