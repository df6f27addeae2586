"""An adapter's tensors, matched with those in its base's files.

An adapter names layers as the transformers that it was trained with did: as in the files, or as they are in memory now.
"""

import re
from collections import defaultdict
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from transformers.conversion_mapping import get_model_conversion_mapping
from transformers.core_model_loading import WeightConverter, WeightRenaming, rename_source_key, revert_weight_conversion
from transformers.pytorch_utils import Conv1D

from tightgrid.errors import TightgridError, first_line
from tightgrid.model.source.lora import MERGE_IT_YOURSELF, Change, LowRank, scale_of

_PART = re.compile(r"(.+?)\.(?:token_adapter\.)?(lora_\w+|trainable_tokens_\w+)(?:\.default)?(\.weight|\.bias)?")
_ONLY_FOR_TRAINING = re.compile(r"\.lora_(velora_embed|monteclora_sampler)\b")
_WRAPPERS = re.compile(r"\.(base_layer|token_adapter|original_module|modules_to_save(\.default)?)(?=\.)")


class Merger:
    """Reads an adapter into a `Change` for each tensor of the base. `skeleton` is the base without weights."""

    def __init__(self, name: str, settings: dict[str, Any], tensors: dict[str, Tensor], skeleton: Any) -> None:
        self.name, self.settings, self.skeleton, self.state = name, settings, skeleton, skeleton.state_dict()
        conversions = get_model_conversion_mapping(skeleton)
        self._renamings = [each for each in conversions if isinstance(each, WeightRenaming)]
        self._converters = [each for each in conversions if isinstance(each, WeightConverter)]
        paths = {module: path for path, module in skeleton.named_modules()}
        ends = (skeleton.get_input_embeddings(), skeleton.get_output_embeddings())
        self.table, self.head = (f"{paths.get(module)}.weight" for module in ends)
        self.changes: dict[str, Change] = defaultdict(Change)
        try:
            self._read(tensors)
        except (KeyError, TypeError, IndexError, AttributeError, StopIteration, ZeroDivisionError, re.error) as error:
            raise TightgridError(
                f"{name} is damaged: its tensors do not match adapter_config.json ({first_line(error)})."
            ) from error
        if not self.changes:
            raise TightgridError(f"{name} is an adapter with no tensors: the training run did not save them.")
        self._tied = self.head in skeleton.all_tied_weights_keys and bool(self.changes.keys() & {self.table, self.head})
        if self._tied:
            self._share()
        self.unties = self._tied and not self.changes[self.table].same_as(self.changes[self.head])
        self.new_vocabulary = self._new_vocabulary()

    def _in_memory(self, name: str) -> str:
        """A tensor's name in the loaded model. One that loading joins with others has none, and is only renamed."""
        prefix = self.skeleton.base_model_prefix
        renamed = rename_source_key(name, self._renamings, [], prefix, self.state)[0]
        spellings = (name, renamed, f"{prefix}.{name}", name.replace("model.", "model.language_model.", 1))
        return next((spelling for spelling in spellings if spelling in self.state), renamed)

    def _read(self, tensors: dict[str, Tensor]) -> None:
        layers: dict[str, dict[str, Tensor]] = defaultdict(dict)
        # A module's trained copy comes last, and so wins over its original.
        for key in sorted(tensors, key=lambda key: ".original_module." not in key):
            name = key.removeprefix("base_model.model.")
            if _ONLY_FOR_TRAINING.search(name):
                continue
            if match := _PART.fullmatch(name):
                part = match[2].replace("_embedding", "") + (".bias" if match[3] == ".bias" else "")
                layers[match[1]][part] = tensors[key]
            else:
                self.changes[self._in_memory(_WRAPPERS.sub("", name))].replacement = tensors[key]
        for layer, parts in layers.items():
            parts.pop("trainable_tokens_original", None)
            if "trainable_tokens_delta" in parts:
                self._read_tokens(layer, parts.pop("trainable_tokens_delta"))
            if parts:
                self._read_factors(layer, parts)

    def _read_tokens(self, layer: str, vectors: Tensor) -> None:
        tokens = self.settings.get("trainable_token_indices") or self.settings["token_indices"]
        if isinstance(tokens, dict):
            tokens = next(listed for ending, listed in tokens.items() if layer.endswith(ending))
        if len(tokens) != len(vectors):
            raise IndexError(f"{len(tokens)} tokens")
        self.changes[self._in_memory(f"{layer}.weight")].rows = torch.tensor(tokens), vectors

    def _target(self, layer: str) -> tuple[str, str]:
        """The tensor that a pair of factors changes, and the name that alpha_pattern knows it by.

        Where several parameters of a module are targets, each one's wrapper holds the earlier ones' as `base_layer`.
        """
        module = layer.replace(".base_layer", "")
        endings = tuple(f".{target}" for target in self.settings.get("target_parameters") or ())
        if endings and (owner := self._module_in_memory(module)):
            own = [f"{module}.{name}" for name, _ in owner.named_parameters(recurse=False)]
            if targets := [name for name in own if f".{name}".endswith(endings)]:
                target = targets[-1 - layer.count(".base_layer")]
                return self._in_memory(target), target
        return self._in_memory(f"{module}.weight"), module

    def _module_in_memory(self, path: str) -> Any:
        found = (self._in_memory(f"{path}.{leaf}") for leaf in ("weight", "down_proj"))
        path = next((name.rpartition(".")[0] for name in found if name in self.state), path)
        try:
            return self.skeleton.get_submodule(path)
        except AttributeError:
            return None

    def _read_factors(self, layer: str, parts: dict[str, Tensor]) -> None:
        target, known_as = self._target(layer)
        path = target.rpartition(".")[0]
        owner, down, up = self._module_in_memory(path), parts.pop("lora_A"), parts.pop("lora_B")
        is_stack = target in self.state and self.state[target].ndim == 3 and down.ndim == 2
        scale = scale_of(self.settings, known_as, len(down) // (len(self.state[target]) if is_stack else 1))
        magnitude = parts.pop("lora_magnitude_vector") if self.settings.get("use_dora") else None
        transposed = isinstance(owner, Conv1D | torch.nn.Embedding)
        if getattr(owner, "groups", 1) > 1:
            raise TightgridError(f"{self.name} changes {path}, a grouped convolution, which peft cannot merge either.")
        # A weight that the adapter saved, as it does the head's, has had PiSSA's or OLoRA's first factors taken out.
        is_original = self.changes[target].replacement is None and not isinstance(owner, torch.nn.Embedding)
        start = str(self.settings.get("init_lora_weights")).lower() if is_original else ""
        if start in ("pissa", "olora") and target == self.head and target in self.skeleton.all_tied_weights_keys:
            raise TightgridError(
                f"{self.name} was started with {start} on a tied head, which changes the embeddings too. "
                "Save it again with save_embedding_layers=True."
            )
        low_rank = LowRank(down, up, scale, transposed, magnitude, start)
        if is_stack:
            shape = self.state[target].shape
            # Versions of peft differ in which way round they take a stack. Its shape tells, unless it is square.
            flipped = getattr(owner, "is_transposed", False) if shape[1] == shape[2] else len(up) != shape[1]
            self.changes[target].addition = replace(low_rank, transposed=flipped).difference(shape)
        else:
            self.changes[target].low_rank = low_rank
        if "lora_B.bias" in parts:
            self.changes[f"{path}.bias"].addition = scale * parts.pop("lora_B.bias").float()
        if parts:
            raise TightgridError(f"{self.name} holds {layer}.{min(parts)}, unknown to tightgrid. {MERGE_IT_YOURSELF}")

    def _share(self) -> None:
        """Give a tied table and head each other's saved weights and trained tokens, unless one was trained apart."""
        copied = tuple(self.settings.get("modules_to_save") or ())
        table, head = self.changes[self.table], self.changes[self.head]
        apart = any(name.removesuffix(".weight").endswith(copied) for name in (self.table, self.head))
        if not apart or self.settings.get("ensure_weight_tying"):
            table.replacement = head.replacement if table.replacement is None else table.replacement
            head.replacement = table.replacement if head.replacement is None else head.replacement
            table.rows, head.rows = table.rows or head.rows, head.rows or table.rows

    def _new_vocabulary(self) -> int | None:
        before = {name: len(self.state[name]) for name in (self.table, self.head) if name in self.state}
        saved = {name: self.changes[name].replacement for name in before if name in self.changes}
        after = before | {name: len(tensor) for name, tensor in saved.items() if tensor is not None}
        if after == before:
            return None
        if len(set(after.values())) > 1:
            raise TightgridError(
                f"{self.name} resizes the vocabulary, but holds only one of {self.table} and {self.head}. "
                "Save it again with save_embedding_layers=True."
            )
        return after[self.table]

    def merged(self, stored: dict[str, Tensor]) -> dict[str, Tensor]:
        """The base's tensors under their own names, the changed ones deferred."""
        places = {self._in_memory(name): name for name in stored}
        originals, tensors = dict(stored), dict(stored)
        changes = dict(self.changes)
        if self._tied:  # the files usually hold only one of the two
            for name, twin in ((self.head, self.table), (self.table, self.head)):
                if name not in places and twin in places and self.unties:
                    places[name], originals[name] = name, stored[places[twin]]
                elif name not in places:
                    del changes[name]
        for name, change in changes.items():
            if name.endswith(".bias") and change.replacement is None and name not in places and name not in self.state:
                raise TightgridError(
                    f"{self.name} was trained with lora_bias, and {name.removesuffix('.bias')} has no bias to merge "
                    "that into. Quantize its base model, and apply the adapter to the result."
                )
            try:
                for place, part in self._as_stored(name, change, places, stored).items():
                    changed = part.applied(tensors.get(place, originals[place]))
                    fixed = 1 if len(changed) == self.new_vocabulary else 0  # the first axis that must keep its size
                    if changed.shape[fixed:] != originals[place].shape[fixed:]:
                        raise ValueError
                    tensors[place] = changed
            except (KeyError, ValueError, RuntimeError) as error:
                raise TightgridError(
                    f"{self.name} does not fit its base model, which has no {name} of the adapter's shape. "
                    "Check base_model_name_or_path in adapter_config.json."
                ) from error
        return tensors

    def _as_stored(
        self, name: str, change: Change, places: dict[str, str], stored: dict[str, Tensor]
    ) -> dict[str, Change]:
        """A change to a loaded tensor as changes to the stored ones, which differ where loading stacks experts."""
        is_converted = name not in places or rename_source_key(places[name], self._renamings, self._converters)[1]
        if name not in self.state or not is_converted or name in (self.table, self.head):
            return {places[name]: change}
        low_rank, field = change.low_rank, "addition" if change.replacement is None else "replacement"
        if low_rank and (low_rank.magnitude is not None or low_rank.start in ("pissa", "olora") or field != "addition"):
            raise TightgridError(
                f"{self.name} changes {name} in a way that tightgrid cannot follow. {MERGE_IT_YOURSELF}"
            )
        whole = low_rank.difference(self.state[name].shape) if low_rank else getattr(change, field)
        parts = {}
        for saved_as, tensor in revert_weight_conversion(self.skeleton, {name: whole}).items():
            place = places[self._in_memory(saved_as)]
            parts[place] = Change(**{field: tensor if tensor.shape == stored[place].shape else tensor.mT})
        return parts
