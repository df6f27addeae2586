"""Running a study by name."""

import importlib
import os
from pathlib import Path

from tightgrid.errors import optional, unknown
from tightgrid.studies import STUDIES
from tightgrid.studies.lab import Lab
from tightgrid.studies.settings import Settings


def run_study(name: str, folder: str | os.PathLike[str], settings: Settings, ray: str | None = None) -> list[Path]:
    """Return the files written."""
    if name not in STUDIES:
        raise unknown("study", name, STUDIES)
    settings.check(name)
    optional("matplotlib", "A study")
    lab = Lab(name, Path(folder).expanduser(), settings, ray)
    lab.outputs.check_free()
    importlib.import_module(f"tightgrid.studies.experiments.{name.replace('-', '_')}").study(lab)
    lab.save_record()
    return lab.outputs.publish()
