"""Where a result goes. It is built in a work folder, and appears only when it is whole."""

import errno
import os
import re
import shutil
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.formats.files import MANIFEST
from tightgrid.formats.naming import as_argument
from tightgrid.formats.parts import parts_of, shards_of
from tightgrid.progress import size_text
from tightgrid.runtime.publication import Publication
from tightgrid.runtime.work_folder import WorkFolder, close_mappings, empty_folder

_WORK = ".partial"
_OF_A_MODEL = re.compile(rf"README\.md|config\.json|{re.escape(MANIFEST)}|.*\.(safetensors|gguf)")


class Destination:
    """No file of another program's is ever removed, replaced or moved, in the output or in the work folder."""

    def __init__(
        self, output: str | os.PathLike[str], is_file: bool = False, may_split: bool = False, adds: bool = False
    ) -> None:
        """A run that `adds` puts further files into a folder of ours."""
        self.adds = adds
        self.name, self.is_file, self._may_split = as_argument(output), is_file, is_file and may_split
        if is_file:
            self.name = self.name.rstrip("/") or self.name
        self.path = Path(self.name).resolve()
        if re.search("[\ud800-\udfff]", str(self.path)):
            raise TightgridError(f"The path {str(self.path)!a} is not valid UTF-8, as readers need. Choose another -o.")
        self._home = self.path.parent if is_file else self.path  # where the result's files go
        beside = Path(f"{self.path}{_WORK}")
        has_begun = WorkFolder(beside, self.name).is_ours or Publication.read(Path(f"{beside}.json"))
        # A folder that exists may be a mount point or the current one, which cannot be replaced; work inside it.
        self.work = self.path / _WORK if not is_file and os.path.isdir(self.path) and not has_begun else beside
        self._folder, self._record = WorkFolder(self.work, self.name), Path(f"{self.work}.json")

    def _half_moved(self) -> Publication | None:
        earlier = Publication.read(self._record)
        return earlier if earlier and not earlier.is_complete(self.work, self._home) else None

    @property
    def is_half_moved(self) -> bool:
        return self._half_moved() is not None

    def half_moved_files(self) -> list[Path]:
        """What a stopped run has moved of its result. The next run takes them back."""
        return earlier.placed(self._home) if (earlier := self._half_moved()) else []

    def unreported(self) -> Publication | None:
        """The whole result of a run that was stopped after it had moved the last file."""
        earlier = Publication.read(self._record)
        return earlier if earlier and len(earlier.placed(self._home)) == len(earlier.files) else None

    def _taken(self, name: object, state: str = "already exists") -> TightgridError:
        return TightgridError(f"{name} {state}, and nothing is overwritten. Choose another -o, or remove it.")

    def check_free(self) -> None:
        """A run that has begun goes on beside files that were saved in its folder since, unless they are a model's."""
        ours = {self.work, self._record, *self.half_moved_files()}
        if self._may_split and (shards := {*shards_of(self.path)} - ours):
            raise self._taken(min(shards))
        if not self.is_file and self.path.is_dir():
            others = set() if self.adds else {*self.path.iterdir()} - ours
            if any(not self._folder.is_ours or _OF_A_MODEL.fullmatch(entry.name) for entry in others):
                raise self._taken(self.name, "already holds something else")
        elif self.path.exists():
            raise self._taken(self.name)
        if os.path.lexists(self._record) and not Publication.read(self._record):
            raise self._taken(self._record, "is in the way of the work folder")
        if self._folder.is_someone_elses:
            raise self._taken(self.work, "is in the way of the work folder")

    def _nearest_folder(self) -> Path:
        return next(path for path in (self.work, *self.work.parents) if path.exists())

    def check_usable(self) -> None:
        """Refuse all that `claimed` would refuse, and write nothing."""
        with self.explaining_faults():
            self.check_free()
            if not (folder := self._nearest_folder()).is_dir():
                raise TightgridError(f"Cannot write {self.name}: {folder} is not a folder.")
            if not os.access(folder, os.W_OK | os.X_OK):
                raise TightgridError(f"Cannot write {self.name}: there is no permission to write in {folder}.")
            self._folder.check_not_locked()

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
        """Hold the work folder against other runs. It is kept after a failure, unless it holds no finished work."""
        with self.explaining_faults():
            self.check_free()
            self._folder.create()
            lock = self._folder.lock()
            try:
                self.check_free()
                self._withdraw()
                yield
            except BaseException as error:
                if not self._folder.holds_finished_work and not self._record.exists():
                    if isinstance(error, TightgridError):  # the frames that it came through hold mapped files
                        traceback.clear_frames(error.__traceback__)
                    self._folder.remove(lock)
                raise
            else:
                self._folder.remove(lock)
                self._forget()
            finally:
                lock.release()

    def _withdraw(self) -> None:
        """Take back the files of a result that was not moved whole, and forget the last publication."""
        if earlier := self._half_moved():
            earlier.withdraw(self._home)
        self._forget()

    def _forget(self) -> None:
        if Publication.read(self._record):
            self._record.unlink()

    def tidy(self) -> None:
        """Remove what a run left when it was stopped after its result was whole."""
        with self.explaining_faults():
            if self._folder.is_ours:
                self._folder.remove(self._folder.lock())
            elif self._record.exists():
                with suppress(OSError):  # it is gone, or holds something of the user's
                    self.work.rmdir()
            self._forget()

    def fresh(self, name: str) -> Path:
        return empty_folder(self.work / "drafts" / name)

    def move(self, draft: Path, place: Path) -> None:
        """Move a draft within the work folder. Shards keep their names."""
        close_mappings(draft)
        for part in parts_of(draft):
            part.rename(place if part == draft else place.with_name(part.name))

    def rewrite(self, name: str, content: bytes) -> None:
        """Replace one of our small files in the folder, in one step."""
        with (draft := self.fresh("rewritten") / name).open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path / name)

    def publish(self, draft: Path, job: str = "", report: Any = None, beside: Sequence[Path] = ()) -> None:
        """If the run is stopped before it ends, `unreported` gives the next one `job` and `report`.

        `beside` are files in the folder of a draft that is one file, which go with it.
        """
        close_mappings(draft)
        if self.is_file and draft.exists():
            draft = draft.rename(draft.with_name(self.path.name))
        files = [*beside, *parts_of(draft)] if self.is_file else [path for path in draft.rglob("*") if path.is_file()]
        publication = Publication.of(self.work, draft.parent if self.is_file else draft, files, job, report)
        try:
            publication.write(self._record, self.work)
            if self.is_file or os.path.lexists(self.path):
                publication.carry_out(self.work, self._home)
            else:
                draft.rename(self.path)
        except FileExistsError as error:
            self._withdraw()
            raise TightgridError(
                f"{error.filename} appeared during the run, and nothing is overwritten. Move it away and give the "
                "same command again; finished work is kept."
            ) from error
