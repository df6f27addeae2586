"""A folder, or one commit on the hub, whose large files are fetched only when they are asked for."""

import re
from collections.abc import Iterable
from pathlib import Path

from tightgrid.errors import TightgridError
from tightgrid.model.source import is_gguf
from tightgrid.model.source.companions import COMPANION_FOLDERS, VOCABULARY, is_weights
from tightgrid.model.source.folder import shard_names, weight_files
from tightgrid.model.source.hub import download, listing

_CONFIGS = ("config.json", "adapter_config.json")
# Asked for by name, so that a cache that is known to lack one is not taken for the whole model.
_ESSENTIAL = (*_CONFIGS, "generation_config.json", "tokenizer_config.json", "chat_template.jinja")
_SMALL = re.compile(r".*\.(json|txt|jinja|py)|(LICENSE|NOTICE).*")
_SMALL_BYTES = 2**20


def _is_wanted(file: str, size: int) -> bool:
    if "/" in file:
        return file.partition("/")[0] in COMPANION_FOLDERS
    if is_weights(file):
        return False
    return bool(
        VOCABULARY.fullmatch(file)
        or _SMALL.fullmatch(file)
        and (size < _SMALL_BYTES or "token" in file or "config" in file)
    )


class Repository:
    def __init__(self, name: str, revision: str | None = None) -> None:
        self.name, self.folder = name, Path(name).expanduser()
        if is_gguf(name):
            raise TightgridError(
                f"{name} is a GGUF, which only `eval` and `generate` take. Give the folder or hub name of the model "
                "that it was made from."
            )
        if self.folder.is_file():
            raise TightgridError(f"{name} is a file; give the model's folder, the one that holds config.json.")
        self.is_local, self._listed = self.folder.is_dir(), None
        if not self.is_local:
            self.folder = download(name, revision, _ESSENTIAL)
            self._listed = listing(name, self.folder.name)
        if not any(map(self.__contains__, _CONFIGS)):
            raise TightgridError(
                f"{name} holds no config.json, so it is not a model, or not a finished one.{self._hint()}"
            )
        self._fetch(file for file, size in (self._listed or {}).items() if _is_wanted(file, size))

    def __contains__(self, file: str) -> bool:
        return (self.folder / file).is_file() if self._listed is None else file in self._listed

    def names(self) -> list[str]:
        """Of the files at the top."""
        if self._listed is None:
            return sorted(path.name for path in self.folder.glob("*") if path.is_file())
        return sorted(file for file in self._listed if "/" not in file)

    def _fetch(self, files: Iterable[str]) -> None:
        if not self.is_local and (missing := [file for file in files if not (self.folder / file).is_file()]):
            download(self.name, self.folder.name, missing)

    def _hint(self) -> str:
        """Where else the model may be."""
        files = self._listed or [
            path.relative_to(self.folder).as_posix() for path in self.folder.glob("*/*config.json")
        ]
        inner = {file.rpartition("/")[0] for file in files if file.count("/") == 1 and file.split("/")[1] in _CONFIGS}
        if inner:
            last = max(inner, key=lambda folder: (len(folder), folder))
            return (
                f" Its subfolder {last} holds one: give the path of that{'' if self.is_local else ', once downloaded'}."
            )
        if ggufs := [file for file in self.names() if file.lower().endswith(".gguf")]:
            fetched = "" if self.is_local else ", once downloaded"
            return f" It holds {ggufs[0]}: `eval` and `generate` take the path of that{fetched}."
        others = [file for file in self.names() if is_weights(file) and file != "training_args.bin"]
        return f" It holds {others[0]}, which transformers does not load unasked." if others else ""

    def first(self, names: tuple[str, ...]) -> str | None:
        return next((name for name in names if name in self), None)

    def has_fetched(self, names: tuple[str, ...]) -> bool:
        """Whether `weights` would download nothing."""
        if self._listed is None or (name := self.first(names)) is None:
            return True
        fetched = (self.folder / name).is_file()
        shards = shard_names(self.folder / name) if fetched and name.endswith(".json") else ()
        return fetched and all((self.folder / shard).is_file() for shard in shards)

    def weights(self, names: tuple[str, ...]) -> list[Path]:
        """The first of `names` that it has, or the shards if that is an index."""
        if (name := self.first(names)) is None:
            cached = not self.is_local and self._listed is None
            where = " in the cache, and the hub cannot be reached" if cached else ""
            raise TightgridError(f"{self.name} holds no weights{where}: none of {', '.join(names)}.{self._hint()}")
        self._fetch([name])
        if name.endswith(".json"):
            self._fetch(shard_names(self.folder / name))
        return weight_files(self.folder, (name,))
