"""`export`: from a native checkpoint to another format, checked before it is published."""

import os
from dataclasses import dataclass, field
from pathlib import Path

import torch

from tightgrid.errors import TightgridError, explaining_shortage
from tightgrid.evaluation.check import check_export
from tightgrid.formats.base import Format, Outline, Written, format_named
from tightgrid.formats.card import Listed, write_card
from tightgrid.formats.destination import Destination
from tightgrid.formats.files import MANIFEST, parts_of
from tightgrid.formats.native import Checkpoint
from tightgrid.machine import pick_device
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json
from tightgrid.recipe import FORMATS


@dataclass(frozen=True)
class Exported:
    bytes: int
    bits_per_weight: float
    commands: dict[str, str]
    notes: list[str]
    warnings: list[str]
    checked_by: str
    shards: list[str] = field(default_factory=list)  # if it was split


def convert(
    source: Source, checkpoint: Checkpoint, target: Format, destination: Destination, name: str
) -> tuple[Path, Written]:
    """Write the export in the work folder, ready to be published. Shards get their names from `name`."""
    draft = destination.fresh("export")
    draft = draft / name if target.is_file else draft
    return draft, target.write(checkpoint, source, draft)


def shard_names(draft: Path, output: str) -> list[str]:
    """As the user will find them, if the `output` was split."""
    return [os.path.join(os.path.dirname(output), part.name) for part in parts_of(draft) if part != draft]


def _recorded_kl(folder: Path) -> float | None:
    try:
        return float(read_json(folder / MANIFEST)["summary"]["check"]["kl"]) if (folder / MANIFEST).exists() else None
    except (LookupError, TypeError, ValueError):
        return None


@explaining_shortage("Free some, or use another --device")
def export(
    model: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    format: str | None = None,
    embedding_bits: int | None = None,
    template: str | os.PathLike[str] | None = None,
    shard_size: int | str | None = None,
    device: str | torch.device | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
) -> Exported:
    """Write a native checkpoint in another format, with the same codes and scales. The check runs on `device`."""
    if format is None and not os.fspath(output).lower().endswith(".gguf"):
        raise TightgridError(f"Give --format ({', '.join(FORMATS)}), or an output that ends in .gguf.")
    target, where = format_named(format := format or "gguf", None, template, shard_size), pick_device(device)
    if embedding_bits is not None:
        target.round_tables(embedding_bits)
    destination = Destination(output, target.is_file, bool(target.shard_size))
    with destination.claimed():
        source = Source(model, revision, trust_remote_code)
        target.check_source(source)
        checkpoint = Checkpoint(source.folder)
        checkpoint.check_complete(source.skeleton())
        target.study(checkpoint)
        outline = Outline.of(checkpoint, source)
        target.check(outline)
        destination.check_room(target.expected_bytes(outline))
        draft, written = convert(source, checkpoint, target, destination, destination.path.name)
        check, remarks = check_export(target, parts_of(draft)[0], source, where), target.remarks(outline)
        shards = shard_names(draft, destination.name)
        commands = target.commands(outline, shards[0] if shards else destination.name)
        if not target.is_file:
            weights = Listed(
                "weights", written.bytes, written.stored_bits / outline.weights, _recorded_kl(source.folder)
            )
            write_card(draft, source.folder, source.name, format, [weights])
        destination.publish(draft)
    return Exported(
        bytes=written.bytes,
        bits_per_weight=written.stored_bits / outline.weights,
        commands={name: command for name, command in commands.items() if name not in check.failed_commands},
        notes=remarks.notes,
        warnings=remarks.warnings + check.warnings,
        checked_by=check.reader,
        shards=shards,
    )
