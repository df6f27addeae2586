"""Running a study by name."""

import importlib
import os
from pathlib import Path

from tightgrid.errors import TightgridError, optional, unknown
from tightgrid.studies import DATA, STUDIES
from tightgrid.studies.data import prepare_data
from tightgrid.studies.lab import Lab
from tightgrid.studies.settings import Settings


def run_study(name: str, folder: str | os.PathLike[str], settings: Settings, ray: str | None = None) -> list[Path]:
    """Return the files written."""
    folder = Path(folder).expanduser()
    if name == DATA:
        if settings != Settings() or ray is not None:
            raise TightgridError(f"tightgrid study {DATA} takes no option but -o.")
        return prepare_data(folder)
    if name not in STUDIES:
        raise unknown("study", name, [*STUDIES, DATA])
    settings.check(name)
    optional("matplotlib", "A study")
    lab = Lab(name, folder, settings, ray)
    lab.outputs.check_free()
    importlib.import_module(f"tightgrid.studies.experiments.{name.replace('-', '_')}").study(lab)
    lab.save_record()
    return lab.outputs.publish()
