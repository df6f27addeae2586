"""transformers renames, stacks and splits tensors as it loads them. This is the way back to the source's files."""

import re
from collections.abc import Iterable
from typing import Any

from torch import Tensor
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import (
    WeightConverter,
    WeightRenaming,
    rename_source_key,
    revert_weight_conversion,
)

from tightgrid.formats.native import source_shapes
from tightgrid.model.source import Source

_RECOMPUTED = ("inv_freq", "position_ids")


def by_block(names: Iterable[str]) -> list[list[str]]:
    """Group the names by block. Saving may fuse or split a block's tensors, so they are converted together."""
    blocks: dict[str, list[str]] = {}
    for name in sorted(names):
        blocks.setdefault(re.sub(r"(\.\d+)\..*|^\D*$", r"\1", name), []).append(name)
    return list(blocks.values())


class Names:
    """`source` is a float model, or a native checkpoint of one. Where that records no names, transformers chooses.

    With `prefixed`, a source that was saved as the bare stack of blocks gets its class's prefix. With `as_saved`,
    the names are those that transformers would save, whatever the source's files have.
    """

    def __init__(self, source: Source, prefixed: bool = False, as_saved: bool = False) -> None:
        self.skeleton: Any = source.skeleton()
        self.loaded: dict[str, Tensor] = self.skeleton.state_dict()  # on the meta device
        self._transforms = get_model_conversion_mapping(self.skeleton)
        self._renamings = [each for each in self._transforms if isinstance(each, WeightRenaming)]
        self._converters = [each for each in self._transforms if isinstance(each, WeightConverter)]
        self._shapes = {} if as_saved else source_shapes(source)
        self._renamed: dict[str, str] = {}  # loaded name to stored name, of tensors that are loaded as they are
        self._converted: dict[tuple[str, ...], str] = {}
        for stored in self._shapes:
            name, pattern = self._follow(stored)
            if pattern is not None:
                self._converted[self._identity(stored)] = stored
            elif name in self.loaded:
                self._renamed[name] = stored
        prefix = f"{self.skeleton.base_model_prefix}."
        if prefixed and all(name in (stored, prefix + stored) for name, stored in self._renamed.items()):
            self._renamed = {name: name for name in self._renamed}
        self._used = [each for each in self._transforms if each.was_used()] if self._shapes else None

    def _follow(self, stored: str) -> tuple[str, str | None]:
        """As `from_pretrained` does: the loaded name, and the pattern of the converter that takes the tensor."""
        prefix = self.skeleton.base_model_prefix
        name, pattern = rename_source_key(stored, self._renamings, self._converters, prefix, self.loaded)
        if name not in self.loaded and stored in self.loaded:
            return stored, None
        return name, pattern if name in self.loaded else None

    def _identity(self, stored: str) -> tuple[str, ...]:
        """What all spellings of one stored tensor share."""
        return (*map(str, self._follow(stored)), *re.findall(r"[._](\d+)\b", stored))

    def loaded_name(self, stored: str) -> str | None:
        """The tensor that transformers would fill from this one; the first, if it splits it."""
        name = self._follow(stored)[0]
        return name if name in self.loaded else None

    def is_converted(self, stored: str) -> bool:
        """Whether loading does more to it than rename it."""
        return self._follow(stored)[1] is not None

    @property
    def are_as_loaded(self) -> bool:
        """Whether the source's files have the loaded model's own names."""
        return not self._converted and all(name == stored for name, stored in self._renamed.items())

    def is_split_by_size(self, stored: str) -> bool:
        """Whether loading cuts it to the sizes of the tensors that it fills, and not into equal chunks."""
        pattern = self._follow(stored)[1]
        converters = (each for each in self._converters if pattern in each.source_patterns)
        return any(type(step).__name__ == "Split" for each in converters for step in each.operations)

    def renamed_and_dropped(self) -> list[str]:
        """Weights that transformers has no place for, but reports under another name: a draft layer's experts."""
        followed = ((stored, self._follow(stored)[0]) for stored in self._shapes if not stored.endswith(_RECOMPUTED))
        return [stored for stored, name in followed if name != stored and name not in self.loaded]

    def stored(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """The loaded model's tensors, of one block or more, as the source's files hold them."""
        found = {self._renamed[name]: tensor for name, tensor in state.items() if name in self._renamed}
        rest = {name: tensor for name, tensor in state.items() if name not in self._renamed}
        for name, tensor in self._reverted(rest, self._used).items():
            name = self._converted.get(self._identity(name), name)
            shape = self._shapes.get(name)
            # transformers takes some stacks of experts either way round, and forgets which it was.
            flipped = tensor.ndim == 3 and shape != tensor.shape and shape == tensor.mT.shape
            found[name] = tensor.mT if flipped else tensor
        return found

    def taken_apart(self, stack: str, tensor: Tensor) -> dict[str, Tensor]:
        """As transformers would store a stack of experts, whatever the source did."""
        return self._reverted({stack: tensor}, [*self._converters])

    def _reverted(self, state: dict[str, Tensor], transforms: list[Any] | None) -> dict[str, Tensor]:
        self.skeleton._weight_conversions = transforms
        return revert_weight_conversion(self.skeleton, state) if state else {}
