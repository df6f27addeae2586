"""`export`: from a native checkpoint to another format, checked before it is published."""

import os
from dataclasses import asdict, dataclass, field
from pathlib import Path

import torch

from tightgrid.errors import TightgridError, explaining_shortage
from tightgrid.evaluation.check import check_export
from tightgrid.evaluation.kinds import KINDS
from tightgrid.formats.base import Format, Target, format_named, implied_format
from tightgrid.formats.card import Listed, write_card
from tightgrid.formats.consumers.base import Draft
from tightgrid.formats.files import MANIFEST
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.ollama.modelfile import for_ollama
from tightgrid.formats.outline import Outline
from tightgrid.formats.parts import parts_of
from tightgrid.formats.writer import Written
from tightgrid.job.projector import projector_beside, projector_bytes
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
    source: Source, checkpoint: Checkpoint, target: Target, destination: Destination, name: str
) -> tuple[Path, Written]:
    """Write the export in the work folder, ready to be published. Shards get their names from `name`."""
    draft = destination.fresh("export")
    draft = draft / name if target.format.is_file else draft
    return draft, target.write(checkpoint, source, draft)


def shard_names(draft: Path, output: str) -> list[str]:
    """The paths of the shards once they are published. Empty if the `output` was not split."""
    return [os.path.join(os.path.dirname(output), part.name) for part in parts_of(draft) if part != draft]


def _rotation_notes(outline: Outline) -> list[str]:
    return [RULED_OUT] if outline.contents.recipe["rotate"] == "fused" else []


def limits_of(target: Target, outline: Outline) -> list[str]:
    """What someone who uses the result must know, for its card."""
    notes, warnings = target.remarks(outline)
    return _rotation_notes(outline) + notes + warnings


def licence_notes(source: Path) -> list[str]:
    """Remind the user of the source's licence files, for which an output that is one file has no room."""
    names = " and ".join(licences(source))
    return [f"A GGUF cannot hold the source's {names}: pass that on with the file."] if names else []


def _recorded_losses(folder: Path) -> tuple[float | None, dict[str, dict[str, float]]]:
    """A checkpoint's KL on one window and by kind of text, as far as its manifest has them."""
    try:
        summary = read_json(folder / MANIFEST)["summary"] if (folder / MANIFEST).exists() else {}
        kinds = {kind: each for kind in KINDS if (each := summary.get("kinds", {}).get(kind))}
        checked = {kind: {"kl": float(each["kl"]), "tokens": int(each["tokens"])} for kind, each in kinds.items()}
        return float(summary["check"]["kl"]), checked
    except (AttributeError, LookupError, TypeError, ValueError):
        return None, {}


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
    draft_head: bool = True,
    text_only: bool = False,
    device: str | torch.device | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
) -> Exported:
    """Write a native checkpoint in another format, with the same codes and scales. The check runs on `device`."""
    if not (name := format or implied_format(output)):
        raise TightgridError(f"Give --format ({', '.join(FORMATS)}), or an output that ends in .gguf.")
    chosen = format_named(
        name,
        template=template,
        shard_size=shard_size,
        rounded_table_bits=embedding_bits,
        draft_head=draft_head,
        text_only=text_only,
    )
    where = pick_device(device)
    destination = Destination(output, chosen.is_file, bool(chosen.shard_size))
    if not (unreported := destination.unreported()):
        destination.check_usable()
    source = Source(model, revision, trust_remote_code)
    inputs = [*source.defining_files, *source.papers, *chosen.input_files]
    stamps = {path: stamp(path) for path in inputs}
    options = [name, embedding_bits, chosen.shard_size, draft_head, text_only]
    job = fingerprint({"files": [*stamps.values()], "options": options})
    if unreported and unreported.job == job:
        destination.tidy()
        return Exported(**unreported.report)
    with destination.claimed():
        try:
            draft, beside, done = _checked_draft(source, chosen, destination, where)
        finally:  # if the work failed because its inputs changed under it, name that as the cause
            source.check_unchanged()
            check_stamps(stamps)
        check_not_stopped()
        destination.publish(draft, job, asdict(done), beside)
    return done


def _checked_draft(
    source: Source, format: Format, destination: Destination, device: torch.device
) -> tuple[Path, list[Path], Exported]:
    """The draft, the files that go beside it, and the report."""
    format.check_source(source)
    checkpoint = Checkpoint(source.folder)
    checkpoint.check_complete(source.skeleton())
    target, outline = format.target(source, checkpoint), Outline.of(checkpoint, source)
    target.check(outline)
    if format.is_file:
        check_finite({name: tensor for name, tensor in outline.floats.items() if tensor.ndim == 2})
    destination.check_room(target.writer.tensor_bytes(outline) + projector_bytes(format, outline))

    path, written = convert(source, checkpoint, target, destination, destination.path.name)
    projector = projector_beside(target, checkpoint, destination)
    draft = Draft(parts_of(path)[0], checkpoint, source, projector.path if projector else None)
    check = check_export(target, draft, device)

    remarks, shards = target.remarks(outline), shard_names(path, destination.name)
    bits = written.stored_bits / outline.weights
    ollama = for_ollama(target, outline, destination.name, len(shards))
    beside, command = ollama.write(destination.name, path.parent)
    notes = _rotation_notes(outline) + remarks.notes + ollama.notes
    commands = target.reader.commands(outline, shards[0] if shards else destination.name) | command
    if projector:
        notes, commands = [*notes, projector.note], projector.in_commands(commands)
        beside += projector.moved_to(path.parent)
    if format.is_file:
        notes += licence_notes(source.folder)
    else:
        kl, kinds = _recorded_losses(source.folder)
        made_by = f"tightgrid export CHECKPOINT -o OUT --format {format.name}"
        weights = Listed("weights", written.bytes, bits, kl, kinds=kinds, command=made_by)
        write_card(path, source.folder, source.name, format.name, [weights], limits_of(target, outline))
    return (
        path,
        beside,
        Exported(
            bytes=written.bytes,
            bits_per_weight=bits,
            commands=commands,
            notes=notes,
            warnings=remarks.warnings + check.warnings,
            checked_by=check.reader,
            shards=shards,
        ),
    )
