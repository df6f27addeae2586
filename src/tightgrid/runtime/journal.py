"""The finished steps of a run, kept on disk under a fingerprint of everything that decides them."""

import hashlib
import json
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

from safetensors import SafetensorError, safe_open
from torch import Tensor

from tightgrid.formats.files import file_digest, write_json
from tightgrid.formats.safetensors_files import save_tensors
from tightgrid.model.source.folder import read_json
from tightgrid.progress import log
from tightgrid.runtime.work_folder import empty_folder


class Entry(NamedTuple):
    tensors: dict[str, Tensor]
    facts: Any  # anything that JSON holds


def digest_of_files(paths: Iterable[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        digest.update(file_digest(path).encode())
    return digest.hexdigest()


def digest_of_windows(windows: Iterable[Tensor]) -> str:
    return hashlib.sha256(b"".join(b"%d:" % len(window) + window.numpy().tobytes() for window in windows)).hexdigest()


def fingerprint(job: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(job, sort_keys=True).encode()).hexdigest()[:20]


class Store:
    """Entries in a folder, a safetensors file each. An entry appears whole or not at all."""

    def __init__(self, folder: Path, check_inputs: Callable[[], None]) -> None:
        """`check_inputs` raises if a file that the entries stand for has changed. Nothing is kept once it does."""
        self.folder, self.check_inputs = folder, check_inputs

    def adding(self) -> AbstractContextManager[object]:
        """A context in which no other run adds an entry."""
        return nullcontext()

    def fresh(self, name: str) -> Path:
        return empty_folder(self.folder / name)

    def save(self, name: str, entry: Entry) -> None:
        self.check_inputs()
        save_tensors(self.folder / f"{name}.safetensors", entry.tensors, {"facts": json.dumps(entry.facts)})

    def find(self, name: str) -> Entry | None:
        """The entry, memory-mapped. None if it is not there, or is damaged and must be made again."""
        try:
            with safe_open(self.folder / f"{name}.safetensors", "pt") as file:
                tensors = {key: file.get_tensor(key) for key in file.keys()}  # noqa: SIM118
                return Entry(tensors, json.loads(file.metadata()["facts"]))
        except (FileNotFoundError, SafetensorError):
            return None

    def merged(self, names: Iterable[str]) -> Entry:
        """Join entries whose facts are dictionaries."""
        merged = Entry({}, {})
        for entry in map(self.load, names):
            merged.tensors.update(entry.tensors)
            merged.facts.update(entry.facts)
        return merged

    def load(self, name: str) -> Entry:
        if (entry := self.find(name)) is None:
            raise FileNotFoundError(2, "it vanished during the run", str(self.folder / f"{name}.safetensors"))
        return entry


class Journal(Store):
    """Work of another job stays beside this one's, untouched, until a run finishes."""

    def __init__(self, root: Path, job: dict[str, Any], check_inputs: Callable[[], None]) -> None:
        super().__init__(root / f"job-{fingerprint(job)}", check_inputs)
        if self.folder.exists():
            log.info("Going on from the work in %s.", root)
        else:
            for other in map(read_json, sorted(root.glob("job-*/job.json"))[:1]):
                changed = ", ".join(name for name in job | other if job.get(name) != other.get(name))
                log.warning("The unfinished work in %s differs in %s, so this run starts afresh.", root, changed)
        self.folder.mkdir(exist_ok=True)
        write_json(self.folder / "job.draft", job)
        (self.folder / "job.draft").replace(self.folder / "job.json")
