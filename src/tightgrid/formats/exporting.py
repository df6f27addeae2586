"""From a native checkpoint to another format."""

from pathlib import Path

from tightgrid.formats.base import Format, Written
from tightgrid.formats.destination import Destination
from tightgrid.formats.native import Checkpoint
from tightgrid.model.source import Source


def convert(source: Source, checkpoint: Checkpoint, target: Format, destination: Destination) -> tuple[Path, Written]:
    """Write the export in the work folder, ready to be published."""
    draft = destination.fresh("export")
    draft = draft / destination.path.name if target.is_file else draft
    return draft, target.write(checkpoint, source, draft)
