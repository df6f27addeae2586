"""Moving a finished draft to its place, so that no file is replaced and a killed run can tell what it had moved."""

import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from tightgrid.formats.files import MANIFEST


def move_without_replacing(draft: Path, place: Path) -> None:
    """Raises FileExistsError if something is there. A rename would replace it without a word."""
    try:
        os.link(draft, place)
    except OSError as error:  # the name is taken, or the file system has no links
        if os.path.lexists(place):
            raise FileExistsError(error.errno, "it exists", str(place)) from error
        draft.rename(place)
    else:
        draft.unlink()


def _identity(path: Path) -> list[int] | None:
    """What a move keeps, and an edit or another file of that name does not."""
    try:
        status = path.lstat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def _turn(file: Path) -> int:
    """Nothing opens a folder without its config.json, or shards without the first, so those come last."""
    return 3 if file.name == "config.json" else 2 if file.name == MANIFEST else int("-00001-of-" in file.name)


@dataclass(frozen=True)
class Publication:
    """It is written down before the first file moves, and is the last thing that a run removes."""

    drafts: str  # the folder that the files come from, within the work folder
    files: dict[str, Any]  # in the order of moving: each one's identity, by its name there and in its place
    job: str  # the fingerprint of what made them
    report: Any  # what the command was about to return

    @classmethod
    def of(cls, work: Path, drafts: Path, files: list[Path], job: str, report: Any) -> "Publication":
        ordered = sorted(files, key=lambda file: (file.parent == drafts, _turn(file), file))
        identities = {file.relative_to(drafts).as_posix(): _identity(file) for file in ordered}
        return cls(drafts.relative_to(work).as_posix(), identities, job, report)

    @classmethod
    def read(cls, path: Path) -> "Publication | None":
        """None if no file is there, or one of someone else's."""
        try:
            return cls(**json.loads(path.read_bytes())["tightgrid"])
        except (OSError, ValueError, LookupError, TypeError):
            return None

    def write(self, path: Path, work: Path) -> None:
        with (draft := work / self.drafts).with_name(f"{draft.name}.json").open("w", encoding="utf-8") as file:
            json.dump({"tightgrid": asdict(self)}, file)
            file.flush()
            os.fsync(file.fileno())
        move_without_replacing(Path(file.name), path)

    def placed(self, folder: Path) -> list[Path]:
        """Those of its files that are in `folder`, as we wrote them."""
        return [folder / name for name, identity in self.files.items() if _identity(folder / name) == identity]

    def is_complete(self, work: Path, folder: Path) -> bool:
        """Whether the last file has moved. From then on the files are the user's, whatever becomes of them."""
        last = next(reversed(self.files))
        return folder / last in self.placed(folder) or not (work / self.drafts / last).exists()

    def carry_out(self, work: Path, folder: Path) -> None:
        for name in self.files:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            move_without_replacing(work / self.drafts / name, folder / name)

    def withdraw(self, folder: Path) -> None:
        """Take back what was moved of an incomplete result."""
        for path in self.placed(folder):
            path.unlink()
        for inner in sorted({parent for name in self.files for parent in Path(name).parents[:-1]}, reverse=True):
            with suppress(OSError):  # it holds something of the user's
                (folder / inner).rmdir()
