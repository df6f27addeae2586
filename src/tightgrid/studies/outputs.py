"""A study's figures and tables. They replace its earlier ones, and never a file that anyone else wrote or edited."""

import os
import tempfile
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path

from tightgrid.errors import TightgridError
from tightgrid.runtime.journal import digest_of_files

RUNS = "runs"


class Outputs:
    """The files are written to a temporary folder, and all are moved when the study is complete."""

    def __init__(self, folder: Path, study: str, endings: Iterable[str]) -> None:
        self._folder = folder
        self._targets = {ending: folder / f"{study}{ending}" for ending in endings}
        self._ledger = folder / RUNS / f"{study}.written"  # the digest of every file that the study has put here
        self._drafts: dict[Path, Path] = {}  # by target

    def _is_ours(self, path: Path) -> bool:
        known = self._ledger.read_bytes().split() if self._ledger.is_file() else []
        return path.is_file() and not path.is_symlink() and digest_of_files([path]).encode() in known

    def check_free(self) -> None:
        nearest = next(path for path in self._ledger.absolute().parents if os.path.lexists(path))
        if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
            raise TightgridError(f"Cannot write in {nearest}: it is not a folder, or is protected. Choose another -o.")
        for target in self._targets.values():
            if os.path.lexists(target) and not self._is_ours(target):
                raise TightgridError(
                    f"{target} is not as this study left it, and nothing is overwritten. Move it, or choose another "
                    "-o. Finished runs are kept."
                )

    @cached_property
    def _scratch(self) -> tempfile.TemporaryDirectory[str]:
        self._ledger.parent.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(dir=self._ledger.parent)

    def draft(self, ending: str) -> Path:
        target = self._targets[ending]
        return self._drafts.setdefault(target, Path(self._scratch.name, target.name))

    def publish(self) -> list[Path]:
        """Move the files into place. An earlier one that was not written again is stale, and is removed."""
        with self._scratch:
            self.check_free()
            with self._ledger.open("a", encoding="ascii") as ledger:
                ledger.writelines(f"\n{digest_of_files([draft])}" for draft in self._drafts.values())
            for target in self._targets.values():
                if target in self._drafts:
                    self._drafts[target].replace(target)
                else:
                    target.unlink(missing_ok=True)
        return list(self._drafts)
