"""A folder, or one commit on the hub, whose large files are fetched only when they are asked for."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from tightgrid.errors import TightgridError
from tightgrid.model.source import is_gguf
from tightgrid.model.source.card import CARD
from tightgrid.model.source.companions import USUAL_NAMES, is_companion, named_files, names_in
from tightgrid.model.source.folder import WEIGHTS, shard_names, stamp, weight_files
from tightgrid.model.source.hub import CONFIGS, HubModel

QUANTIZATION_FILES = ("hf_quant_config.json", "quantize_config.json", "quant_config.json")
_DESCRIPTIONS = (*CONFIGS, *QUANTIZATION_FILES, "tightgrid.json")
_USUAL_WEIGHTS = (*WEIGHTS, "mtp.safetensors", "model-mtp.safetensors", "model_mtp.safetensors")
_ANY_WEIGHTS = re.compile(r".*\.(safetensors|bin|pt|pth|ckpt|h5|msgpack|ot|onnx|tflite|pkl)")


class Repository:
    def __init__(self, name: str, revision: str | None = None) -> None:
        self.name, self.folder = name, Path(os.path.expanduser(name))
        if is_gguf(name):
            raise TightgridError(
                f"{name} is a GGUF, which only `quantize`, `inspect`, `eval` and `generate` take. Give the folder or "
                "hub name of the model that it was made from."
            )
        if os.path.isfile(self.folder):
            raise TightgridError(f"{name} is a file; give the model's folder, the one that holds config.json.")
        self.is_local = os.path.isdir(self.folder)
        if self.is_local and re.search("[\ud800-\udfff]", name):
            raise TightgridError(f"The name {name!a} is not valid UTF-8, as safetensors needs. Rename the folder.")
        self._hub: HubModel | None = None  # None for a folder, and for a hub model that is read from the cache
        self._is_listed = True  # whether `_names` is complete. A mirror may give no listing
        if not self.is_local:
            self._open_on_hub(HubModel(name, revision))
        if self._hub is None:
            self._names = set(names_in(self.folder))
        self._stamps = {name: stamp(self.folder / name) for name in self._names} if self.is_local else {}
        if not any(map(self.__contains__, CONFIGS)):
            raise TightgridError(
                f"{name} holds no config.json, so it is not a model, or not a finished one.{self._hint()}"
            )
        self.fetch(file for file in sorted(self._names) if is_companion(file) or file in _DESCRIPTIONS)
        while self._hub and self.fetch(filter(self.__contains__, sorted(named_files(self.folder)))):
            pass  # code that has just arrived may import more

    def _open_on_hub(self, hub: HubModel) -> None:
        self.folder = hub.folder or self.folder
        if not hub.is_reachable:
            return
        self._hub, listed = hub, hub.listing
        if listed is None and hub.folder is None:
            raise TightgridError(f"No model at {self.name}: not a folder, and not found on the hub. Check the name.")
        self._is_listed, self._asked = listed is not None, {*USUAL_NAMES, *_DESCRIPTIONS, *_USUAL_WEIGHTS}
        self._names = hub.served(sorted(self._asked)) if listed is None else listed

    def __contains__(self, file: str) -> bool:
        if self._hub is None:
            return os.path.isfile(self.folder / file)
        if not self._is_listed and file not in self._asked:
            self._asked.add(file)
            self._names |= self._hub.served([file])
        return file in self._names

    def names(self, nested: bool = False) -> list[str]:
        """The names of the files at the top, and if `nested` of those in subfolders too."""
        return sorted(file for file in self._names if nested or "/" not in file)

    def fetch(self, files: Iterable[str]) -> bool:
        """Download the files that are not in the cache. Returns whether there were any."""
        if self._hub is None:
            return False
        for file in (missing := [file for file in files if not (self.folder / file).is_file()]):
            self._hub.fetch(file)
        return bool(missing)

    def changed_file(self, used: Iterable[Path]) -> Path | None:
        """A file that has been written, added or removed since the folder was opened, or None.

        The files `used` are watched, and any with a name that loading looks for. A commit on the hub never changes.
        """
        if not self.is_local:
            return None
        names = {*self._stamps, *(path.name for path in self.folder.glob("*"))}
        watched = {
            self.folder / name for name in names if is_companion(name) or name in (*_DESCRIPTIONS, *_USUAL_WEIGHTS)
        }
        for path in sorted(watched | {path for path in used if path.is_relative_to(self.folder)}):
            name = path.relative_to(self.folder).as_posix()
            if name.count("/") < 2 and stamp(path) != self._stamps.get(name):
                return path
        return None

    @property
    def notes(self) -> list[str]:
        if self.is_local or self._hub or any(map(CARD.fullmatch, self._names)):
            return []
        return [
            f"The hub cannot be reached and the cache has no card of {self.name}: add its licence before you publish."
        ]

    def _hint(self) -> str:
        """A sentence on where else the model may be, to end an error with. It may be empty."""
        inner = {file.split("/")[0] for file in self._names if file.count("/") == 1 and file.split("/")[1] in CONFIGS}
        fetched = "" if self.is_local else ", once downloaded"
        if inner:
            last = max(inner, key=lambda folder: (len(folder), folder))
            return f" Its subfolder {last} holds one: give the path of that{fetched}."
        if ggufs := [file for file in self.names() if file.lower().endswith(".gguf")]:
            return f" It holds {ggufs[0]}: give the path of that{fetched}."
        others = [file for file in self.names() if _ANY_WEIGHTS.fullmatch(file) and file != "training_args.bin"]
        return f" It holds {others[0]}, which transformers does not load unasked." if others else ""

    def first(self, names: tuple[str, ...]) -> str | None:
        return next((name for name in names if name in self), None)

    def has_fetched(self, names: tuple[str, ...]) -> bool:
        """Whether `weights` would download nothing."""
        if self._hub is None or (name := self.first(names)) is None:
            return True
        fetched = (self.folder / name).is_file()
        shards = shard_names(self.folder / name) if fetched and name.endswith(".json") else ()
        return fetched and all((self.folder / shard).is_file() for shard in shards)

    def weights(self, names: tuple[str, ...]) -> list[Path]:
        """Download the first of `names` that the repository has, or its shards if that is an index."""
        if (name := self.first(names)) is None:
            where = "" if self.is_local or self._hub else " in the cache, and the hub cannot be reached"
            raise TightgridError(f"{self.name} holds no weights{where}: none of {', '.join(names)}.{self._hint()}")
        self.fetch([name])
        if name.endswith(".json"):
            self.fetch(filter(self.__contains__, shard_names(self.folder / name)))
        return weight_files(self.folder, (name,))
