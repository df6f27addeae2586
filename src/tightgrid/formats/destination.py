"""Where a result goes. It is built in a work folder, and appears only when it is whole."""

import errno
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from tightgrid.errors import TightgridError
from tightgrid.progress import size_text

_LOCK = "tightgrid.lock"
_INSIDE = ".partial"


class Destination:
    def __init__(self, output: str | os.PathLike[str], is_file: bool = False) -> None:
        self.name, self.is_file = os.fspath(output), is_file
        self.path = Path(self.name).expanduser().resolve()
        # A folder that exists may be a mount point or the current one, which cannot be replaced; work inside it.
        self._inside = not is_file and os.path.isdir(self.path)
        self.work = self.path / _INSIDE if self._inside else self.path.with_name(self.path.name + _INSIDE)

    def check_free(self) -> None:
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

    def check_room(self, needed: int, advice: str = "") -> None:
        """`needed` includes whatever an earlier run has left in the work folder."""
        needed -= sum(path.stat().st_size for path in self.work.rglob("*") if path.is_file())
        if needed > (free := shutil.disk_usage(self.work).free):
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
            lock = FileLock(self.work / "held", timeout=0)
            try:
                lock.acquire()
            except Timeout as error:
                raise TightgridError(
                    f"Another run is writing {self.name}; wait for it, or choose another -o."
                ) from error
            try:
                self.check_free()
                yield
                shutil.rmtree(self.work)
            except BaseException:
                if not any(self.work.glob("job-*/*.safetensors")) and not (self.work / "moving").exists():
                    shutil.rmtree(self.work, ignore_errors=True)
                raise
            finally:
                lock.release()

    def fresh(self, name: str) -> Path:
        """An empty folder in the work folder."""
        shutil.rmtree(self.work / name, ignore_errors=True)
        (self.work / name).mkdir()
        return self.work / name

    def publish(self, draft: Path) -> None:
        if not self._inside:
            self.check_free()
            draft.rename(self.path)
            return
        self.fresh("moving")
        for leftover in set(self.path.iterdir()) - {self.work}:  # of a run that was killed while moving
            leftover.rename(self.work / "moving" / leftover.name)
        for entry in sorted(draft.iterdir(), key=lambda entry: entry.name == "config.json"):  # no model without it
            entry.rename(self.path / entry.name)
