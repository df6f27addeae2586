"""Where a result goes. It is built in a work folder, and appears only when it is whole."""

import errno
import gc
import os
import shutil
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from tightgrid.errors import TightgridError
from tightgrid.formats.files import parts_of, shards_of
from tightgrid.progress import log, size_text

_LOCK = "tightgrid.lock"
_HELD = "held"
_INSIDE = ".partial"
_MAPS = Path("/proc/self/maps")


def _close_mappings(path: Path) -> None:
    """A tensor that nothing uses keeps its file mapped until the collector has found it."""
    if not _MAPS.exists() or os.fsencode(path) in _MAPS.read_bytes():
        gc.collect()


def empty_folder(path: Path) -> Path:
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir()
    return path


class Destination:
    def __init__(self, output: str | os.PathLike[str], is_file: bool = False, may_split: bool = False) -> None:
        self.name, self.is_file, self._may_split = os.fspath(output), is_file, is_file and may_split
        self.path = Path(self.name).expanduser().resolve()
        # A folder that exists may be a mount point or the current one, which cannot be replaced; work inside it.
        self._inside = not is_file and os.path.isdir(self.path)
        self.work = self.path / _INSIDE if self._inside else self.path.with_name(self.path.name + _INSIDE)

    def _half_moved_shards(self) -> list[Path]:
        """Ours, of a run that was killed before it had moved the first."""
        shards = [path for path in shards_of(self.path) if (self.work / "moving" / path.name).exists()]
        return [] if any(path.name[-20:-10] == "-00001-of-" for path in shards) else shards

    def check_free(self) -> None:
        for shard in sorted({*shards_of(self.path)} - {*self._half_moved_shards()}) if self._may_split else ():
            raise TightgridError(
                f"{shard} already exists, and nothing is overwritten. Choose another -o, or remove it."
            )
        half_moved = self._inside and (self.work / "moving").is_dir() and not (self.path / "config.json").exists()
        if self._inside:
            taken = not half_moved and any(entry != self.work for entry in self.path.iterdir())
        else:
            taken = self.path.exists()
        if taken:
            state = "already holds something else" if self._inside else "already exists"
            raise TightgridError(f"{self.name} {state}, and nothing is overwritten. Choose another -o, or remove it.")
        if (
            self.work.exists()
            and not (self.work / _LOCK).exists()
            and (self.work.is_file() or any(self.work.iterdir()))
        ):
            raise TightgridError(f"{self.work} is in the way of the work folder. Choose another -o, or remove it.")

    def _nearest_folder(self) -> Path:
        return next(path for path in (self.work, *self.work.parents) if path.exists())

    def _locked(self) -> FileLock:
        lock = FileLock(self.work / _HELD, timeout=0)
        try:
            lock.acquire()
        except Timeout as error:
            raise TightgridError(f"Another run is writing {self.name}; wait for it, or choose another -o.") from error
        return lock

    def check_usable(self) -> None:
        """All that `claimed` would refuse, with nothing written."""
        with self.explaining_faults():
            self.check_free()
            if not (folder := self._nearest_folder()).is_dir():
                raise TightgridError(f"Cannot write {self.name}: {folder} is not a folder.")
            if not os.access(folder, os.W_OK | os.X_OK):
                raise TightgridError(f"Cannot write {self.name}: there is no permission to write in {folder}.")
            if (self.work / _HELD).exists():
                self._locked().release()

    def check_room(self, needed: int, advice: str = "") -> None:
        """`needed` includes whatever an earlier run has left in the work folder."""
        needed -= sum(path.stat().st_size for path in self.work.rglob("*") if path.is_file())
        if needed > (free := shutil.disk_usage(self._nearest_folder()).free):
            raise TightgridError(
                f"Too little disk for {self.name}: {size_text(needed)} is needed and {size_text(free)} is free.{advice}"
            )

    @contextmanager
    def explaining_faults(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                advice = "Make room and give the same command again; finished work is kept"
                raise TightgridError(f"The disk is full under {self.name} ({error.strerror}). {advice}.") from error
            if error.errno is None:
                raise
            raise TightgridError(f"Cannot use {error.filename or self.name}: {error.strerror}.") from error

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Holds the work folder against other runs. It is kept after a failure, unless it holds no finished work."""
        with self.explaining_faults():
            self.check_free()
            self.work.mkdir(parents=True, exist_ok=True)
            (self.work / _LOCK).touch()
            lock = self._locked()
            try:
                self.check_free()
                yield
            except BaseException as error:
                if not any(self.work.glob("job-*/*.safetensors")) and not (self.work / "moving").exists():
                    if isinstance(error, TightgridError):  # the frames that it came through hold mapped files
                        traceback.clear_frames(error.__traceback__)
                    self._remove_work(lock)
                raise
            else:
                self._remove_work(lock)
            finally:
                lock.release()

    def _remove_work(self, lock: FileLock) -> None:
        """Windows and NFS remove no file that is open, so the lock's own goes last, once it is released."""
        _close_mappings(self.work)
        for entry in self.work.iterdir():
            if entry.is_dir():
                shutil.rmtree(entry, ignore_errors=True)
        lock.release()
        shutil.rmtree(self.work, ignore_errors=True)
        if self.work.exists():
            with suppress(OSError):
                (self.work / _LOCK).touch()  # which marks the folder as ours
            log.warning("Could not remove the work folder %s; it can be deleted.", self.work)

    def fresh(self, name: str) -> Path:
        return empty_folder(self.work / name)

    def move(self, draft: Path, place: Path) -> None:
        """Within the work folder. Shards keep their names."""
        _close_mappings(draft)
        for part in parts_of(draft):
            part.rename(place if part == draft else place.with_name(part.name))

    def _publish_beside(self, draft: Path) -> None:
        """The first shard, which has the metadata, comes last: nothing opens the others without it."""
        self.check_free()
        for leftover in self._half_moved_shards():
            leftover.unlink()
        if draft.exists():
            draft.rename(self.path)
            return
        moving = self.fresh("moving")
        for shard in reversed(shards_of(draft)):
            (moving / shard.name).touch()
            shard.rename(self.path.with_name(shard.name))

    def publish(self, draft: Path) -> None:
        _close_mappings(draft)
        if not self._inside:
            self._publish_beside(draft)
            return
        self.fresh("moving")
        for leftover in set(self.path.iterdir()) - {self.work}:  # of a run that was killed while moving
            leftover.rename(self.work / "moving" / leftover.name)
        for entry in sorted(draft.iterdir(), key=lambda entry: entry.name == "config.json"):  # no model without it
            entry.rename(self.path / entry.name)
