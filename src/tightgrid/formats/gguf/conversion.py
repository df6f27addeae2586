"""Where a model's tensors go in a GGUF. A family's description says that here, and a template in `template/`."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from tightgrid.formats.consumers.base import Draft, Reading
from tightgrid.formats.gguf import families
from tightgrid.formats.gguf.decoding import read_with_package
from tightgrid.formats.gguf.drafting import draft_type
from tightgrid.formats.gguf.families.family import refusal
from tightgrid.formats.gguf.keys import architecture_keys
from tightgrid.formats.gguf.layouts import TensorLayout, layout_of
from tightgrid.formats.gguf.rope import convert_rope
from tightgrid.formats.limits import ordered_groups_refusal, refuse
from tightgrid.formats.native import Contents, is_native
from tightgrid.formats.outline import Outline
from tightgrid.formats.placement import Change, Origin, Place, Placement, Run
from tightgrid.formats.writer import Remarks, dtype_name
from tightgrid.model.columns import column_order, keeps_blocks
from tightgrid.model.draft_head import ONE_EXPERT, is_draft_tensor
from tightgrid.model.experts import stacked_experts
from tightgrid.model.source import Source
from tightgrid.model.structure import Layer
from tightgrid.model.vocabulary import Table

TABLE, HEAD = "token_embd.weight", "output.weight"
VISION_OR_AUDIO = re.compile(r"(^|\.)(visual|vision_\w+|audio_\w+|embed_(vision|audio)|multi_modal_projector)\.")
_SHARED_KEYS = re.compile(r"\.self_attn\.[kv]_(proj|norm)\.")  # unused in a block that reads another's keys and values
ROUTERS = re.compile(r"\.(ffn_gate_inp|exp_probs_b)")  # These and their biases are always stored in fp32.
_FP32_MATRICES = re.compile(rf"ssm_conv1d|shortconv\.conv\.|\.bias$|{ROUTERS.pattern}")
_BY_HEAD = re.compile(r"\.attn_[kv]_b\.")
_DRAFTS = (
    "The file holds the source's draft head (MTP), rounded without calibration. llama-server drafts with it when given "
    "--spec-type draft-mtp."
)
_NEEDS_DRAFTING = " Build 9222 cannot open a Qwen3-Next file that has one; --no-draft-head leaves it out."


class Conversion(ABC):
    """Places one model's tensors. The source of an outline may be that model's copy in the work folder."""

    tables: tuple[str, ...] = (TABLE, HEAD)  # the tensors that `export --embedding-bits 8` rounds
    constants: dict[str, Tensor]  # tensors that follow from the settings, such as rotary factors

    @abstractmethod
    def placement(self, outline: Outline) -> Placement:
        """Every tensor of the file, in order."""

    @abstractmethod
    def tensor_names(self, matrices: Sequence[Layer | Table]) -> dict[str, list[str]]:
        """The file's tensors that hold the rows of each matrix, by its name."""

    @abstractmethod
    def float_type(self, outline: Outline, name: str, place: Place, dtype: torch.dtype) -> str:
        """A float type, or one to round plainly to, for a tensor that is not solved and has `dtype` in the model."""

    @abstractmethod
    def check(self, outline: Outline) -> None:
        """Refuse layers and tensors that have no place."""

    def joined_layers(self) -> list[set[str]]:
        return []

    def table_objection(self, table: str) -> str | None:
        return None

    @abstractmethod
    def remarks(self, outline: Outline) -> Remarks: ...

    @abstractmethod
    def read_without_llama_cpp(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading: ...


def _layers_by_tensor(contents: Contents) -> dict[str, list[str]]:
    """Each quantized tensor of the loaded model, with its one layer or with its experts in order."""

    def expert_number(layer: str) -> int:
        last = layer.rpartition(".")[2]
        return int(last) if last.isdecimal() else 0

    found: dict[str, list[str]] = {}
    for layer in sorted(contents.packed, key=expert_number):
        stack = layer.rpartition(".")[0]
        found.setdefault(stack if stack in contents.expert_stacks else f"{layer}.weight", []).append(layer)
    return found


def _by_head(layout: TensorLayout, part: str, origin: Origin, columns: int) -> Place:
    heads, transposed = layout.parts[part].view(layout.heads, -1), part == layout.transposed
    shape = (columns, heads.shape[1]) if transposed else (heads.shape[1], columns)
    return Place((layout.heads, *shape), [Run(origin, rows) for rows in heads], Change(transposed=transposed))


class ByFamily(Conversion):
    tables = (TABLE, HEAD, "per_layer_token_embd.weight")

    def __init__(self, source: Source, draft_head: Mapping[str, str] | None = None) -> None:
        """`draft_head` has the stored names of the head that is to be kept, by their names within it."""
        self.source, self.config, self._draft_head = source, source.config, draft_head or {}
        self._blocks = families.language(source.config).num_hidden_layers
        self.family, self._rope = families.family_of(source.config), convert_rope(source.config)
        self.constants = self._rope.tensors
        # The loaded model's tensors that have a place. The source's files may hold others under such names.
        tensors, self._is_transposed = source.skeleton().state_dict(), stacked_experts(source.skeleton())
        self._shapes = {name: tensor.shape for name, tensor in tensors.items() if self.family.tensor_name(name)}

    def placement(self, outline: Outline) -> Placement:
        contents, places = outline.contents, dict[str, Place]()
        for name, tensor in outline.floats.items():
            if name in self._shapes:
                places |= self._float_places(name, tuple(tensor.shape))
        for name, vector in self.constants.items():
            places[name] = Place((len(vector),), [Run(Origin(name, flat=True), range(len(vector)))])
        schemes = contents.packed
        for name, layers in _layers_by_tensor(contents).items():
            scheme, origins = schemes[layers[0]], [Origin(f"{layer}.weight") for layer in layers]
            stack = (len(layers),) if name in contents.expert_stacks else ()
            places |= self._places(name, origins, stack, scheme.rows, (scheme.columns,))
        return {**places, **self._draft_places(outline.floats)}

    def _draft_places(self, floats: Mapping[str, Tensor]) -> Placement:
        """The draft head is laid out as one more block. Its experts may be stored one by one."""
        places, experts = dict[str, Place](), dict[str, dict[int, str]]()
        for part, stored in self._draft_head.items():
            if expert := ONE_EXPERT.fullmatch(part):
                experts.setdefault(expert[2], {})[int(expert[1])] = stored
                continue
            as_block = self._float_places(f"model.layers.{self._blocks}.{part}", tuple(floats[stored].shape))
            for name, place in as_block.items():
                runs = [Run(origin._replace(tensor=stored), rows) for origin, rows in place.runs]
                places[name] = replace(place, runs=runs)
        for role, members in experts.items():
            rows, columns = floats[members[0]].shape
            runs = [Run(Origin(members[index]), range(rows)) for index in sorted(members)]
            places[f"blk.{self._blocks}.ffn_{role}_exps.weight"] = Place((len(runs), rows, columns), runs)
        return places

    def tensor_names(self, matrices: Sequence[Layer | Table]) -> dict[str, list[str]]:
        @cache  # a stack may have hundreds of experts
        def parts(name: str, rows: int) -> list[str]:
            layout = layout_of(self.config, name, rows)
            return list(layout.parts) if layout else []

        def tensor_of(layer: str) -> str:
            return stack if (stack := layer.rpartition(".")[0]) in self._is_transposed else f"{layer}.weight"

        return {matrix.name: parts(tensor_of(matrix.name), matrix.rows) for matrix in matrices}

    def _float_places(self, name: str, shape: tuple[int, ...]) -> Placement:
        if len(shape) == 1:
            return self._places(name, [Origin(name, flat=True)], (), shape[0], ())
        if name.endswith("_bias"):  # a row for each expert
            members = [Origin(name, member, flat=True) for member in range(shape[0])]
            return self._places(name, members, shape[:1], shape[1], ())
        if len(shape) == 3 and shape[1] > 1:  # and so no convolution, which is [channels, 1, width]
            is_transposed = self._is_transposed.get(name, False)
            members = [Origin(name, member, is_transposed) for member in range(shape[0])]
            rows, columns = reversed(shape[1:]) if is_transposed else shape[1:]
            return self._places(name, members, shape[:1], rows, (columns,))
        if self.family.transposed and ".h." in name:
            return self._places(name, [Origin(name, transposed=True)], (), shape[1], shape[:1])
        return self._places(name, [Origin(name)], (), shape[0], shape[-1:])

    def _places(
        self, name: str, origins: list[Origin], stack: tuple[int, ...], rows: int, columns: tuple[int, ...]
    ) -> Placement:
        """The file's tensors that the model's tensor `name` becomes. Its shape is (*stack, rows, *columns)."""
        layout = layout_of(self.config, name, rows)
        assert layout is not None
        if layout.heads:
            return {part: _by_head(layout, part, origins[0], columns[0]) for part in layout.parts}
        change = Change(columns=layout.columns, function=layout.stored)
        return {
            part: Place((*stack, len(some), *columns), [Run(origin, some) for origin in origins], change)
            for part, some in layout.parts.items()
        }

    def float_type(self, outline: Outline, name: str, place: Place, dtype: torch.dtype) -> str:
        if len(place.shape) == 1 or _FP32_MATRICES.search(name):
            return "F32"
        if name.startswith(f"blk.{self._blocks}.") and place.shape[-1] % 32 == 0:
            return draft_type(outline.contents.recipe, name, place.shape[-1])
        has_types = any(scheme.type for scheme in outline.contents.schemes.values())
        if has_types and _BY_HEAD.search(name) and place.shape[-1] % 32 == 0:
            return "Q8_0"  # They cannot be solved, and plain rounding loses next to nothing at 8 bits.
        is_positions = name.startswith("position")
        if dtype in (torch.float16, torch.bfloat16) and not is_positions:
            return dtype_name(dtype)
        # GPT-2's positions are 4% of a small file. llama-quantize too gives fp16 to a matrix that fits no type.
        return "F16" if has_types and (is_positions or place.shape[-1] % 32) else "F32"

    def check(self, outline: Outline) -> None:
        contents, schemes = outline.contents, outline.contents.packed
        if not all(scheme.type for scheme in schemes.values() if scheme.ordered_groups):
            raise ordered_groups_refusal("gguf")
        quantized = _layers_by_tensor(contents)
        unplaced = [name for name in quantized if name not in self._shapes]
        if left_out := self.left_out(outline):
            unplaced += sorted(self.source.skeleton().state_dict().keys() & set(left_out))
        if unplaced:
            raise refusal(f"{unplaced[0]}, for which llama.cpp has no place")
        for layer in self.family.float_layers:
            if any(name.endswith(f".{layer}") for name in schemes):
                what = f"a quantized {layer}, half of which llama.cpp keeps transposed"
                raise refuse("gguf", what, f"Quantize with --ignore {layer}")
        for stack in contents.expert_stacks:
            experts = quantized.get(stack, [])
            if len(experts) < self._shapes[stack][0] or len({schemes[layer] for layer in experts}) > 1:
                raise refuse("gguf", f"{stack} with experts of several types", "--ignore all of them, or none")
        own_head = "lm_head.weight" in outline.floats or "lm_head.weight" in quantized
        if self.family.tied_head == own_head:
            tied = "not tied" if own_head else "tied"
            raise refusal(f"a {self.family.architecture} model whose head is {tied} to its table")
        if is_native(outline.source.raw_config):  # `quantize` would have solved in llama.cpp's order
            self._check_moved_columns(contents)

    def _check_moved_columns(self, contents: Contents) -> None:
        for name, scheme in contents.packed.items():
            order, size = column_order(self.config, name), scheme.grid.span if scheme.type else scheme.group_size
            if order is not None and not scheme.ordered_groups and not keeps_blocks(order, size):
                what = f"the groups of {name}, whose columns llama.cpp keeps in another order"
                raise refuse("gguf", what, "Quantize the source straight to a GGUF")

    def left_out(self, outline: Outline) -> list[str]:
        """The float tensors that are not written, other than a draft head's and those for images and sound."""
        shares_keys = architecture_keys(self.config).get("attention.shared_kv_layers")

        def is_expected(name: str) -> bool:
            is_shared = shares_keys and _SHARED_KEYS.search(name)
            return bool(is_shared or VISION_OR_AUDIO.search(name)) or is_draft_tensor(name, self.config)

        return [name for name in outline.floats if name not in self._shapes and not is_expected(name)]

    def _notes(self, outline: Outline) -> Iterator[str]:
        if unused := self.left_out(outline):
            names = ", ".join(unused[:5]) + (f" and {len(unused) - 5} more" if unused[5:] else "")
            yield f"The source's files hold tensors that its model does not use, which are left out: {names}."
        if self._draft_head:
            yield _DRAFTS + _NEEDS_DRAFTING * (self.family.architecture == "qwen3next")
        elif any(is_draft_tensor(name, self.config) for name in outline.floats):
            yield "The source's layers for predicting several tokens at once (MTP) are left out."

    def remarks(self, outline: Outline) -> Remarks:
        return Remarks([*self._notes(outline), *self._rope.notes], [])

    def read_without_llama_cpp(self, draft: Draft, ids: Tensor, device: torch.device) -> Reading:
        return read_with_package(draft.path, draft.native, ids, device)
