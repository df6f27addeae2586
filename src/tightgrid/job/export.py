"""`export`: from a native checkpoint to another format, checked before it is published."""

import os
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch

from tightgrid.errors import TightgridError, explaining_shortage
from tightgrid.evaluation.check import check_export
from tightgrid.formats.base import Format, Outline, Written, format_named
from tightgrid.formats.card import Listed, write_card
from tightgrid.formats.files import MANIFEST
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.parts import parts_of
from tightgrid.job.request import check_own_class
from tightgrid.machine import pick_device
from tightgrid.model.finite import check_finite
from tightgrid.model.source import Source
from tightgrid.model.source.companions import licences
from tightgrid.model.source.folder import check_stamps, read_json, stamp
from tightgrid.passes.fusing import RULED_OUT
from tightgrid.recipe import FORMATS
from tightgrid.runtime.destination import Destination
from tightgrid.runtime.journal import fingerprint
from tightgrid.stopping import check_not_stopped, stoppable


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


def limits_of(target: Format, outline: Outline) -> list[str]:
    """What someone who uses the result must know, for its card."""
    notes, warnings = target.remarks(outline)
    return ([RULED_OUT] if outline.contents.recipe["rotate"] == "fused" else []) + notes + warnings


def licence_notes(source: Path) -> list[str]:
    """For an output that is one file, and so has no room for them."""
    names = " and ".join(licences(source))
    return [f"A GGUF cannot hold the source's {names}: pass that on with the file."] if names else []


def _recorded_kl(folder: Path) -> float | None:
    try:
        return float(read_json(folder / MANIFEST)["summary"]["check"]["kl"]) if (folder / MANIFEST).exists() else None
    except (LookupError, TypeError, ValueError):
        return None


@stoppable()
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
    if not (unreported := destination.unreported()):
        destination.check_usable()
    source = Source(model, revision, trust_remote_code)
    inputs = [*source.defining_files, *source.papers, *(target.template.paths if target.template else ())]
    stamps = {path: stamp(path) for path in inputs}
    job = fingerprint({"files": [*stamps.values()], "options": [format, embedding_bits, target.shard_size]})
    if unreported and unreported.job == job:
        destination.tidy()
        return Exported(**unreported.report)
    with destination.claimed():
        try:
            draft, done = _checked_draft(source, target, format, destination, where)
        finally:  # a change may make anything fail, and is then the cause to name
            source.check_unchanged()
            check_stamps(stamps)
        check_not_stopped()
        destination.publish(draft, job, asdict(done))
    return done


def _checked_draft(
    source: Source, target: Format, format: str, destination: Destination, device: torch.device
) -> tuple[Path, Exported]:
    check_own_class(source, format, target)
    target.check_source(source)
    checkpoint = Checkpoint(source.folder)
    checkpoint.check_complete(source.skeleton())
    target.study(checkpoint)
    outline = Outline.of(checkpoint, source)
    target.check(outline)
    if target.is_file:
        check_finite({name: tensor for name, tensor in outline.floats.items() if tensor.ndim == 2})
    destination.check_room(target.expected_bytes(outline))
    draft, written = convert(source, checkpoint, target, destination, destination.path.name)
    check, remarks = check_export(target, parts_of(draft)[0], source, device), target.remarks(outline)
    shards, bits = shard_names(draft, destination.name), written.stored_bits / outline.weights
    commands = target.commands(outline, shards[0] if shards else destination.name)
    if not target.is_file:
        weights = Listed("weights", written.bytes, bits, _recorded_kl(source.folder))
        write_card(draft, source.folder, source.name, format, [weights], limits_of(target, outline))
    notes = [RULED_OUT] if outline.contents.recipe["rotate"] == "fused" else []
    return draft, Exported(
        bytes=written.bytes,
        bits_per_weight=bits,
        commands=commands,
        notes=notes + remarks.notes + (licence_notes(source.folder) if target.is_file else []),
        warnings=remarks.warnings + check.warnings,
        checked_by=check.reader,
        shards=shards,
    )
