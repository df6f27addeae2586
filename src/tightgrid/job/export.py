"""`export`: from a native checkpoint to another format, checked before it is published."""

import os
from dataclasses import dataclass

import torch

from tightgrid.errors import explaining_shortage
from tightgrid.evaluation.check import check_export
from tightgrid.formats.base import Outline, format_named
from tightgrid.formats.destination import Destination
from tightgrid.formats.exporting import convert
from tightgrid.formats.native import Checkpoint
from tightgrid.machine import pick_device
from tightgrid.model.source import Source


@dataclass(frozen=True)
class Exported:
    bytes: int
    bits_per_weight: float
    commands: dict[str, str]
    notes: list[str]
    warnings: list[str]
    checked_by: str


@explaining_shortage("Free some, or use another --device")
def export(
    model: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    format: str,
    embedding_bits: int | None = None,
    device: str | torch.device | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
) -> Exported:
    """Write a native checkpoint in another format, with the same codes and scales. The check runs on `device`."""
    target, where = format_named(format, embedding_bits), pick_device(device)
    destination = Destination(output, target.is_file)
    with destination.claimed():
        source = Source(model, revision, trust_remote_code)
        target.check_source(source)
        checkpoint = Checkpoint(source.folder)
        checkpoint.check_complete(source.skeleton())
        outline = Outline.of(checkpoint, source)
        target.check(outline)
        destination.check_room(target.expected_bytes(outline))
        draft, written = convert(source, checkpoint, target, destination)
        check, remarks = check_export(target, draft, source, where), target.remarks(outline)
        commands = target.commands(outline, destination.name)
        destination.publish(draft)
    return Exported(
        bytes=written.bytes,
        bits_per_weight=written.stored_bits / outline.weights,
        commands={name: command for name, command in commands.items() if name not in check.failed_commands},
        notes=remarks.notes,
        warnings=remarks.warnings + check.warnings,
        checked_by=check.reader,
    )
