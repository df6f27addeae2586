"""From a native checkpoint to another format."""

import os
from dataclasses import dataclass
from pathlib import Path

from tightgrid.formats.destination import Destination
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.table import Format, Outline, Written, format_named
from tightgrid.model.source import Source


@dataclass(frozen=True)
class Exported:
    bytes: int
    bits_per_weight: float
    commands: dict[str, str]


def convert(source: Source, checkpoint: Checkpoint, target: Format, destination: Destination) -> tuple[Path, Written]:
    """Write the export in the work folder, ready to be published."""
    draft = destination.fresh("export")
    draft = draft / destination.path.name if target.is_file else draft
    return draft, target.write(checkpoint, source, draft)


def export(
    model: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    format: str,
    embedding_bits: int | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
) -> Exported:
    """Write a native checkpoint in another format, with the same codes and scales."""
    target = format_named(format, embedding_bits)
    destination = Destination(output, target.is_file)
    with destination.claimed():
        source = Source(model, revision, trust_remote_code)
        checkpoint = Checkpoint(source.folder)
        checkpoint.check_complete(source.skeleton())
        outline = Outline.of(checkpoint, source)
        target.check(outline)
        destination.check_room(target.expected_bytes(outline))
        draft, written = convert(source, checkpoint, target, destination)
        destination.publish(draft)
    return Exported(written.bytes, written.stored_bits / outline.weights, target.commands(outline, destination.name))
