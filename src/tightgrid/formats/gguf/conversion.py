"""All that the writer must be told about one model, and how the table of families tells it."""

import re
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor

from tightgrid.formats.base import Outline, Reading, Remarks
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.container import Entry
from tightgrid.formats.gguf.decoding import read_with_package
from tightgrid.formats.gguf.entries import entries_of, matrices_of
from tightgrid.formats.gguf.families.family import refusal
from tightgrid.formats.gguf.keys import architecture_keys
from tightgrid.formats.gguf.programs import read_with_llama_cpp
from tightgrid.formats.gguf.rope import convert_rope
from tightgrid.formats.gguf.tokenizer import Converted, convert_tokenizer
from tightgrid.formats.limits import check_unrotated, refuse
from tightgrid.formats.naming import model_name
from tightgrid.formats.native import Checkpoint, is_native
from tightgrid.model.columns import column_order, keeps_blocks
from tightgrid.model.source import Source

_SENSES = re.compile(r"(^|\.)(visual|vision_\w+|audio_\w+|embed_(vision|audio)|multi_modal_projector)\.")
_SHARED_KEYS = re.compile(r"\.self_attn\.[kv]_(proj|norm)\.")  # of a block that reads another's instead


class Conversion(Protocol):
    """Made from the source that the user named. Outlines may have its copies in the work folder."""

    @property
    def architecture(self) -> str: ...

    def check_source(self) -> None:
        """Refuse what config.json and the tokenizer show."""

    def check(self, outline: Outline) -> None:
        """Refuse layers and tensors that have no place."""

    def settings(self) -> dict[str, Any]:
        """The keys under the architecture's name, without it."""

    def keys(self) -> dict[str, Any]:
        """All but the architecture, the name and those that describe the quantization."""

    def entries(self, outline: Outline, rounds_tables: bool, checkpoint: Checkpoint | None = None) -> list[Entry]:
        """Only with the `checkpoint` need they have their bytes."""

    def remarks(self, outline: Outline) -> Remarks: ...

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading: ...


class ByFamily:
    def __init__(self, source: Source) -> None:
        self.source, self.config = source, source.config

    @property
    def architecture(self) -> str:
        return families.architecture(self.config)

    @cached_property
    def tokenizer(self) -> Converted:
        return convert_tokenizer(self.source)

    @cached_property
    def _shapes(self) -> dict[str, torch.Size]:
        """Of the loaded model's tensors that have a place. The files may hold others under such names."""
        tensors, family = self.source.skeleton().state_dict(), families.family_of(self.config)
        return {name: tensor.shape for name, tensor in tensors.items() if family.tensor_name(name)}

    def check_source(self) -> None:
        self.keys()

    def check(self, outline: Outline) -> None:
        contents, schemes = outline.contents, outline.contents.packed
        check_unrotated("gguf", outline, all(scheme.type for scheme in schemes.values() if scheme.ordered_groups))
        matrices = matrices_of(contents)
        for name in (name for name in matrices if name not in self._shapes):
            raise refusal(f"{name}, for which llama.cpp has no place")
        if unplaced := self.left_out(outline):
            for name in sorted(self.source.skeleton().state_dict().keys() & set(unplaced)):
                raise refusal(f"{name}, for which llama.cpp has no place")
        for stack in contents.expert_stacks:
            experts = matrices.get(stack, [])
            if len(experts) < self._shapes[stack][0] or len({schemes[layer] for layer in experts}) > 1:
                raise refuse("gguf", f"{stack} with experts of several types", "--ignore all of them, or none")
        own_head = "lm_head.weight" in outline.floats or "lm_head.weight" in matrices
        if families.family_of(self.config).tied_head == own_head:
            raise refusal(f"a {self.architecture} model whose head is {'not ' * own_head}tied to its table")
        for name, scheme in schemes.items() if is_native(outline.source.raw_config) else ():
            order, size = column_order(self.config, name), scheme.grid.span if scheme.type else scheme.group_size
            if order is not None and not scheme.ordered_groups and not keeps_blocks(order, size):
                what = f"the groups of {name}, whose columns llama.cpp keeps in another order"
                raise refuse("gguf", what, "Quantize the source straight to a GGUF")

    def settings(self) -> dict[str, Any]:
        return architecture_keys(self.config)

    def keys(self) -> dict[str, Any]:
        found = {f"{self.architecture}.{key}": value for key, value in self.settings().items()} | self.tokenizer.keys
        if self.tokenizer.needs_phi3_name:
            name = model_name(self.source.name)
            found["general.name"] = name if re.search("(?i)phi-?3", name) else f"{name} (Phi-3)"
        return found

    def entries(self, outline: Outline, rounds_tables: bool, checkpoint: Checkpoint | None = None) -> list[Entry]:
        return entries_of(outline, self._shapes, rounds_tables, checkpoint)

    def _is_draft(self, name: str) -> bool:
        block = re.search(r"\.layers\.(\d+)\.", name)
        is_beyond = bool(block and int(block[1]) >= families.language(self.config).num_hidden_layers)
        return not _SENSES.search(name) and (is_beyond or "mtp" in name.split("."))

    def left_out(self, outline: Outline) -> list[str]:
        """The float tensors that are not written, other than a draft head's and those for images and sound."""
        shares = self.settings().get("attention.shared_kv_layers")
        others = (name for name in outline.floats if name not in self._shapes and not self._is_draft(name))
        return [name for name in others if not (_SENSES.search(name) or shares and _SHARED_KEYS.search(name))]

    def _notes(self, outline: Outline) -> Iterator[str]:
        if unused := self.left_out(outline):
            names = ", ".join(unused[:5]) + (f" and {len(unused) - 5} more" if unused[5:] else "")
            yield f"The source's files hold tensors that its model does not use, which are left out: {names}."
        if any(map(_SENSES.search, outline.floats)):
            is_rotated = outline.contents.recipe["rotate"] == "fused"
            yield (
                "The file holds only the language part. For images or sound, llama.cpp needs a second file, given with "
                "--mmproj: one published for the source, or made by its `convert_hf_to_gguf.py SOURCE --mmproj`."
                + " That fits only a file made with --rotate none."
                * is_rotated
            )
        if any(map(self._is_draft, outline.floats)):
            yield "The source's layers for predicting several tokens at once (MTP) are left out."

    def remarks(self, outline: Outline) -> Remarks:
        return Remarks([*self._notes(outline), *convert_rope(self.config).notes], [])

    def read_back(self, path: Path, native: Source, ids: Tensor, device: torch.device) -> Reading:
        reading = read_with_llama_cpp(path, native, ids, families.window(self.config))
        return reading or read_with_package(path, native, ids, device)
