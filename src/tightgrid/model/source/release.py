"""A model with weights of its own, as its publisher left it."""

import re
import sys
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import Any

from torch import Tensor
from transformers.configuration_utils import get_configuration_file

from tightgrid.errors import TightgridError
from tightgrid.model.source.architecture import Architecture
from tightgrid.model.source.companions import check_links, companions
from tightgrid.model.source.deferred import Deferred
from tightgrid.model.source.folder import WEIGHTS, inside, read_json, read_tensors
from tightgrid.model.source.narrow import as_floats, holds_fp8, narrow_kind
from tightgrid.model.source.repository import QUANTIZATION_FILES, Repository
from tightgrid.model.source.scrubbing import scrubbed_settings
from tightgrid.model.source.side_weights import SideWeights, side_weights

_QUANTIZATION = ("quantization_config", "compression_config")
_OF_ONE_RANK = re.compile(r"shard-\d{5}-model-\d{5}-of-\d{5}\.safetensors")
# Settings that point to other files. They are obeyed here, and left out of the configuration that a result gets.
_FOLLOWED_HERE = ("transformers_weights", "configuration_files")


def _without_quantization(config: dict[str, Any]) -> dict[str, Any]:
    kept = {key: value for key, value in config.items() if key not in _QUANTIZATION}
    return {key: _without_quantization(value) if isinstance(value, dict) else value for key, value in kept.items()}


def _quantization(config: dict[str, Any]) -> Any:
    """The quantization_config at the top, or else in the configuration of a part such as `text_config`."""
    parts = (_quantization(value) for value in config.values() if isinstance(value, dict))
    return next(filter(None, (*map(config.get, _QUANTIZATION), *parts)), None)


class Release:
    def __init__(self, repository: Repository, trust_remote_code: bool) -> None:
        self.repository, self.name, self.folder = repository, repository.name, repository.folder
        if parts := [name for name in repository.names() if _OF_ONE_RANK.fullmatch(name)]:
            raise TightgridError(
                f"{self.name} is a distributed checkpoint: {parts[0]} is one rank's part. Save it as a whole model."
            )
        self._configs = [self.folder / "config.json"]
        if versions := read_json(self._configs[0]).get("configuration_files"):
            repository.fetch(filter(repository.__contains__, [get_configuration_file(versions)]))
            self._configs.append(inside(self.folder, get_configuration_file(versions), "config.json"))
        published = read_json(self._configs[-1])
        self._weights = self._named_weights(published.get("transformers_weights")) or WEIGHTS
        config = scrubbed_settings({key: value for key, value in published.items() if key not in _FOLLOWED_HERE})
        declared = _quantization(config)
        described, self._said_in = (declared, "config.json") if declared else self._undeclared(config)
        if described and not isinstance(described, dict):
            raise TightgridError(f"The quantization_config of {self.name} is damaged: it should be a JSON object.")
        self._narrow = narrow_kind(described) if described else None
        # The quant_method of weights that stay packed, such as gptq. None for floats, FP8 and MXFP4.
        self.packing = str(described.get("quant_method", "unnamed")) if described and not self._narrow else None
        self.raw_config = (
            config | {"quantization_config": declared} if declared and self.packing else _without_quantization(config)
        )
        self._is_plain = bool(self.packing) or not (self._narrow or self.raw_config != config)
        self.architecture = Architecture(self.name, self.folder, self.raw_config, trust_remote_code)

    def _named_weights(self, name: Any) -> tuple[str, ...]:
        if name is not None and (
            not isinstance(name, str) or "\\" in name or name.startswith("/") or ".." in PurePosixPath(name).parts
        ):
            raise TightgridError(f"The config.json of {self.name} names {name!r}, which is outside its folder.")
        return (name,) if name else ()

    def _undeclared(self, config: dict[str, Any]) -> tuple[dict[str, Any] | None, str]:
        """Quantization that transformers does not know about, and the file that tells of it."""
        if isinstance(mlx := config.get("quantization"), dict) and "bits" in mlx:
            return {"quant_method": "mlx"}, "config.json"
        if (file := self.repository.first(QUANTIZATION_FILES)) is None:
            return None, ""
        self._configs.append(self.folder / file)
        described = read_json(self.folder / file)
        if isinstance(modelopt := described.get("quantization"), dict):
            return {"quant_method": "modelopt", "quant_algo": modelopt.get("quant_algo") or "FP8"}, file
        return {"quant_method": "gptq" if "bits" in described else "unnamed"} | described, file

    def check_quantizable(self) -> None:
        if self.packing:
            stray = "" if self._said_in == "config.json" else f" If it is one, remove {self._said_in}."
            raise TightgridError(
                f"{self.name} is quantized already ({self.packing}, says {self._said_in}); "
                f"start from the float model.{stray}"
            )
        self.architecture.check_trusted()
        check_links(self.folder)

    @property
    def is_downloaded(self) -> bool:
        return self.repository.has_fetched(self._weights)

    @cached_property
    def files(self) -> list[Path]:
        return self.repository.weights(self._weights)

    @cached_property
    def _side_weights(self) -> SideWeights:
        if self.packing:
            return SideWeights([], [])
        used = {path.relative_to(self.folder).as_posix() for path in self.files}
        blocks = getattr(self.architecture.config.get_text_config(decoder=True), "num_hidden_layers", None)
        return side_weights(self.repository, used, set(read_tensors(self.files)), blocks or sys.maxsize)

    @property
    def weight_files(self) -> list[Path]:
        """`files`, and those of draft heads beside them."""
        return [*self.files, *(self.folder / name for name in self._side_weights.draft_heads)]

    @property
    def draft_head_files(self) -> list[str]:
        return self._side_weights.draft_heads

    @property
    def loads_as_published(self) -> bool:
        """Whether transformers can be given the folder, and needs no tensors from us."""
        return self._is_plain and not self._side_weights.draft_heads

    @cached_property
    def all_files(self) -> list[Path]:
        return [*self._configs, *self.weight_files, *companions(self.folder).values()]

    def changed_file(self) -> Path | None:
        return self.repository.changed_file(self.all_files)

    def tensors(self) -> dict[str, Tensor]:
        stored = read_tensors(self.weight_files)
        if self.packing or not (self._narrow or holds_fp8(stored)):
            return stored
        return as_floats(stored, self._narrow, self.name)

    @property
    def notes(self) -> list[str]:
        notes = self.repository.notes
        if any(isinstance(tensor, Deferred) for tensor in self.tensors().values()):
            kind = self._narrow.name if self._narrow else "FP8"
            notes.append(f"The source is published in {kind}, and was read as the floats that it stands for.")
        elif self._narrow:
            notes.append(f"The source's {self._said_in} declares a quantization, but its weights are plain floats.")
        for name in self._side_weights.draft_heads:
            notes.append(f"The draft head in {name} was read as a part of the model.")
        left = self._side_weights.copies
        adapters = [name for name in left if name.startswith("adapter")]
        if adapters and "adapter_config.json" not in self.repository:
            notes.append(f"{adapters[0]} was not merged: it has no adapter_config.json, so transformers ignores it.")
        if left := [name for name in left if name not in adapters]:
            files = left[0] + (f" and {len(left) - 1} more" if len(left) > 1 else "")
            notes.append(
                f"As in transformers, the weights are those of {self.repository.first(self._weights)}, not of {files}."
            )
        return notes
