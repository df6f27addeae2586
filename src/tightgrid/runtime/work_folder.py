"""The folder in which a result is built: marked as ours, locked by one run, and removed without anyone else's files."""

import gc
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from tightgrid.errors import TightgridError
from tightgrid.progress import log

_MARK, _LOCK = "tightgrid.lock", "held"
_OUR_FOLDERS = re.compile(r"drafts|job-[0-9a-f]{20}")
_MAPS = Path("/proc/self/maps")


def close_mappings(path: Path) -> None:
    """An unused tensor keeps its file mapped until the garbage collector has found it."""
    if not _MAPS.exists() or os.fsencode(path) in _MAPS.read_bytes():
        gc.collect()


def empty_folder(path: Path) -> Path:
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir(parents=True)
    return path


class WorkFolder:
    def __init__(self, path: Path, output: str) -> None:
        self.path, self._output = path, output

    @property
    def is_ours(self) -> bool:
        return os.path.exists(self.path / _MARK)

    @property
    def is_someone_elses(self) -> bool:
        return self.path.exists() and not self.is_ours and (self.path.is_file() or any(self.path.iterdir()))

    @property
    def holds_finished_work(self) -> bool:
        return any(self.path.glob("job-*/*.safetensors"))

    def create(self) -> None:
        self.path.mkdir(parents=True, exist_ok=True)
        (self.path / _MARK).touch()

    def lock(self) -> FileLock:
        lock = FileLock(self.path / _LOCK, timeout=0)
        try:
            lock.acquire()
        except Timeout as error:
            advice = "wait for it, or choose another -o"
            raise TightgridError(f"Another run is writing {self._output}; {advice}.") from error
        return lock

    def check_not_locked(self) -> None:
        if (self.path / _LOCK).exists():
            self.lock().release()

    def remove(self, lock: FileLock) -> None:
        """Windows and NFS cannot remove an open file, so the lock's own file goes after the lock is released."""
        close_mappings(self.path)
        folders = [entry for entry in self.path.iterdir() if _OUR_FOLDERS.fullmatch(entry.name)]
        for folder in folders:
            shutil.rmtree(folder, ignore_errors=True)
        lock.release()
        with suppress(OSError):
            (self.path / _LOCK).unlink(missing_ok=True)
            if not any(folder.exists() for folder in folders):
                (self.path / _MARK).unlink()
                self.path.rmdir()
        if self.path.exists():
            log.warning("The work folder %s is left, since it holds files that are in use or are not ours.", self.path)
