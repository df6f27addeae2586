"""A LoRA adapter's folder, which stands for its base with the adapter merged in."""

import atexit
import copy
import json
import os
import re
import shutil
import sys
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor

from tightgrid.errors import TightgridError
from tightgrid.model.source.architecture import Architecture
from tightgrid.model.source.card import merged_card, read_card
from tightgrid.model.source.companions import check_links, companions, copy_all, overlaid
from tightgrid.model.source.folder import read_json, read_tensors
from tightgrid.model.source.lora import check_mergeable
from tightgrid.model.source.merging import Merger
from tightgrid.model.source.release import Release
from tightgrid.model.source.repository import Repository
from tightgrid.model.source.side_weights import side_weights

_CONFIG = "adapter_config.json"
_ADAPTER_WEIGHTS = ("adapter_model.safetensors", "adapter_model.bin")
_BASE_WEIGHTS = re.compile(r"(pytorch_)?model(\.safetensors)?(-\d+-of-\d+)?\.(safetensors|bin)")
# Settings in which an adapter's config.json may differ from its base's without a note.
_HARMLESS = ("transformers_version", "_name_or_path", "use_cache", "dtype", "torch_dtype", "vocab_size")


def open_origin(repository: Repository, trust_remote_code: bool, above: tuple[Path, ...] = ()) -> "Release | Adapted":
    """An adapter or a whole model. `above` are the folders of the adapters that led here, to catch a circle."""
    if _CONFIG in repository:
        return Adapted(repository, trust_remote_code, above)
    return Release(repository, trust_remote_code)


class Adapted:
    """A base model with an adapter merged in. It answers the same questions as a `Release`.

    Even its configuration needs the adapter's tensors, since they may resize the vocabulary or untie the head.
    """

    packing, loads_as_published = None, False

    def __init__(self, repository: Repository, trust_remote_code: bool, above: tuple[Path, ...]) -> None:
        self.repository, self.name, self._trust = repository, repository.name, trust_remote_code
        self._settings = read_json(repository.folder / _CONFIG)
        check_mergeable(self._settings, self.name)
        self._is_beside_base = repository.is_local and "config.json" in repository and self._has_weights()
        if self._is_beside_base:
            self.base: Release | Adapted = Release(repository, trust_remote_code)
        else:
            chain = (*above, repository.folder.resolve())
            self.base = open_origin(self._find_base(chain), trust_remote_code, chain)
        if self.base.packing:
            raise TightgridError(self._packed_base_message())

    def _has_weights(self) -> bool:
        """Whether the folder holds a whole model too. An index that was copied without its shards does not count."""
        named = read_json(self.repository.folder / "config.json").get("transformers_weights")
        has_tensors = any(map(_BASE_WEIGHTS.fullmatch, self.repository.names()))
        return has_tensors or bool(named and named not in _ADAPTER_WEIGHTS and str(named) in self.repository)

    def _find_base(self, chain: tuple[Path, ...]) -> Repository:
        """Look where transformers does. Failing that, try a relative path from the adapter's folder upwards."""
        name = self._settings.get("base_model_name_or_path")
        advice = f"Set base_model_name_or_path in its {_CONFIG} to the base's folder or hub name"
        if not name or not isinstance(name, str):
            raise TightgridError(f"{self.name} is a LoRA adapter that does not name its base model. {advice}.")
        try:
            base = Repository(name, self._settings.get("revision"))
            if base.folder.resolve() in chain:
                raise TightgridError(f"{name} is an adapter that leads back to this one.")
        except TightgridError as error:
            if self.repository.is_local:
                for start in (chain[-1], *chain[-1].parents):
                    if os.path.isfile(start / name / "config.json") and (start / name).resolve() not in chain:
                        return Repository(str(start / name))
            raise TightgridError(
                f"{self.name} is a LoRA adapter, and its base model {name} cannot be found. {advice}. {error}"
            ) from error
        return base

    def _packed_base_message(self) -> str:
        base = "the weights beside it" if self._is_beside_base else self.base.name
        problem = (
            f"{self.name} is a LoRA adapter on {base}, quantized already ({self.base.packing}): it cannot be merged."
        )
        moved = "Move the adapter to a folder of its own, and set" if self._is_beside_base else "Set"
        advice = f"{moved} base_model_name_or_path in its {_CONFIG} to the float model that the base was made from."
        if self.base.packing == "tightgrid":
            advice += " To run it on the packed model: PeftModel.from_pretrained(tightgrid.load(BASE), ADAPTER)."
        return f"{problem} {advice}"

    def check_quantizable(self) -> None:
        self.base.check_quantizable()
        check_links(self.repository.folder)

    @cached_property
    def _own_files(self) -> list[Path]:
        files = self.repository.weights(_ADAPTER_WEIGHTS)
        if not self._is_beside_base:
            # This refuses weights that peft would not load, such as LLaVA's non_lora_trainables.bin.
            heads = side_weights(self.repository, {path.name for path in files}, set(), sys.maxsize).draft_heads
            if heads:
                raise TightgridError(
                    f"{self.name} has a draft head in {heads[0]}. Put that file beside the base's weights."
                )
        return files

    @cached_property
    def _merger(self) -> Merger:
        return Merger(self.name, self._settings, read_tensors(self._own_files), self.base.architecture.skeleton())

    @cached_property
    def raw_config(self) -> dict[str, Any]:
        config = copy.deepcopy(self.base.raw_config)
        text = config["text_config"] if isinstance(config.get("text_config"), dict) else config
        if self._merger.unties:
            config["tie_word_embeddings"] = text["tie_word_embeddings"] = False
        if vocabulary := self._merger.new_vocabulary:
            text["vocab_size"] = vocabulary
            if "vocab_size" in config:
                config["vocab_size"] = vocabulary
        return config

    @cached_property
    def folder(self) -> Path:
        """The merged model's small files, in a temporary folder that lasts as long as the process."""
        folder = Path(tempfile.mkdtemp(prefix="tightgrid-"))
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        copy_all(overlaid(self.base.folder, self.repository.folder), folder)
        card = merged_card(read_card(self.base.folder), read_card(self.repository.folder))
        (folder / "README.md").write_text(str(card), "utf-8")
        (folder / "config.json").write_text(json.dumps(self.raw_config), "utf-8")
        return folder

    @cached_property
    def architecture(self) -> Architecture:
        return Architecture(self.name, self.folder, self.raw_config, self._trust)

    @property
    def is_downloaded(self) -> bool:
        return self.base.is_downloaded

    @property
    def files(self) -> list[Path]:
        return [*self._own_files, *self.base.files]

    @property
    def weight_files(self) -> list[Path]:
        return [*self._own_files, *self.base.weight_files]

    @property
    def draft_head_files(self) -> list[str]:
        return self.base.draft_head_files

    @cached_property
    def all_files(self) -> list[Path]:
        own = [self.repository.folder / _CONFIG, *self._own_files, *companions(self.repository.folder).values()]
        return own + self.base.all_files

    def changed_file(self) -> Path | None:
        return self.repository.changed_file(self.all_files) or self.base.changed_file()

    def tensors(self) -> dict[str, Tensor]:
        return self._merger.merged(self.base.tensors())

    @property
    def notes(self) -> list[str]:
        origin = self.base.repository  # notes are published with the result, so they hold no path
        base = origin.folder.resolve().name if origin.is_local else origin.name
        base = "the weights beside it" if self._is_beside_base else base
        notes = [*self.base.notes, f"The LoRA adapter was merged into {base}."]
        if self._merger.unties:
            notes.append("The adapter treats the head and the embeddings differently, so they are no longer tied.")
        if not self._is_beside_base and "config.json" in self.repository:
            own = read_json(self.repository.folder / "config.json")
            differing = [k for k, v in own.items() if k not in _HARMLESS and self.raw_config.get(k, v) != v]
            if differing:
                notes.append(
                    f"As in peft, the base's config.json counts; the adapter's differs in {', '.join(differing)}."
                )
        return notes
