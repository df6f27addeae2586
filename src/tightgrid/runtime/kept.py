"""The folder that `--measurements` names: a store that outlasts the run, and that several runs may share."""

import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from tightgrid.errors import TightgridError
from tightgrid.formats.naming import as_argument
from tightgrid.progress import log, size_text
from tightgrid.runtime.journal import Entry, Store

VERSION = 1
_KIND = "tightgrid measurements"
_HEADER, _HEADER_DRAFT, _LOCK = "measurements.json", "tightgrid-measurements.draft", "tightgrid-measurements.lock"


class KeptStore(Store):
    """Its header says what was measured. Entries are only added under a lock, and reading them needs none."""

    def __init__(self, path: str | os.PathLike[str], check_inputs: Callable[[], None] = lambda: None) -> None:
        self.name = as_argument(path)
        if not self.name:
            raise TightgridError("--measurements needs the name of a folder.")
        super().__init__(Path(self.name).resolve(), check_inputs)
        self._lock = FileLock(self.folder / _LOCK)

    @contextmanager
    def _explaining_faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise TightgridError(
                f"Cannot use --measurements {self.name}: {error.strerror or error}. What is there already stays usable."
            ) from error

    def header(self) -> dict[str, Any] | None:
        """None if nothing was kept here yet. Anything but measurements that this release can read is refused."""
        with self._explaining_faults():
            if not os.path.lexists(self.folder):
                return None
            if self.folder.is_dir() and {entry.name for entry in self.folder.iterdir()} <= {_LOCK, _HEADER_DRAFT}:
                return None
            try:
                header = json.loads((self.folder / _HEADER).read_bytes())
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError, ValueError):
                header = None
        if not isinstance(header, dict) or header.get("kind") != _KIND:
            raise TightgridError(
                f"{self.name} holds something other than tightgrid's measurements, and is left as it is. Give "
                "--measurements a new or empty folder."
            )
        if header.get("version") != VERSION:
            raise TightgridError(
                f"The measurements in {self.name} have format version {header.get('version')}, and this release reads "
                f"version {VERSION}. Upgrade tightgrid, or give --measurements another folder."
            )
        return header

    def check_room(self, needed: int) -> None:
        """Refuse a new folder that cannot be written, or cannot take `needed` bytes. One in use may need no more."""
        if self.header() is not None:
            return
        with self._explaining_faults():
            nearest = next(path for path in (self.folder, *self.folder.parents) if path.exists())
            free = shutil.disk_usage(nearest).free
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise TightgridError(
                f"Cannot write --measurements {self.name}: {nearest} is no folder that may be written."
            )
        if needed > free:
            raise TightgridError(
                f"Too little disk for {self.name}: {size_text(needed)} is needed and {size_text(free)} is free."
            )

    def begin(self, header: dict[str, Any]) -> dict[str, Any]:
        """Make the folder ours, unless it is. Returns the header that it has then, which may be another run's."""
        if (found := self.header()) is not None:
            return found
        with self._explaining_faults():
            self.folder.mkdir(parents=True, exist_ok=True)
        with self.adding(), self._explaining_faults():
            if (found := self.header()) is None:
                with (self.folder / _HEADER_DRAFT).open("w", encoding="utf-8") as file:
                    json.dump(found := {"kind": _KIND, "version": VERSION} | header, file, indent=2)
                    file.flush()
                    os.fsync(file.fileno())
                (self.folder / _HEADER_DRAFT).replace(self.folder / _HEADER)
        return found

    @contextmanager
    def adding(self) -> Iterator[None]:
        with self._explaining_faults():
            try:
                self._lock.acquire(timeout=0)
            except Timeout:
                log.info("Waiting for another run that is adding to %s.", self.name)
                self._lock.acquire()
        try:
            yield
        finally:
            self._lock.release()

    def save(self, name: str, entry: Entry) -> None:
        with self.adding(), self._explaining_faults():
            super().save(name, entry)
