"""`quantize`: check everything that can be checked, run, write, and report."""

import os
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from tightgrid import __version__
from tightgrid.errors import TightgridError
from tightgrid.formats.destination import Destination
from tightgrid.formats.exporting import convert
from tightgrid.formats.files import MANIFEST, write_json
from tightgrid.formats.native import Checkpoint
from tightgrid.formats.table import Format, Outline, Written, format_named
from tightgrid.model.backward import check_differentiable
from tightgrid.model.float_model import FloatModel
from tightgrid.model.machine import pick_device
from tightgrid.model.source import Source
from tightgrid.model.source.folder import read_json
from tightgrid.pipeline.allocation import check_budget
from tightgrid.pipeline.assembly import assemble, check_written, outline_of
from tightgrid.pipeline.calibration import Calibration, read_windows, shortage_warnings
from tightgrid.pipeline.distill import split_held_out
from tightgrid.pipeline.fusing import check_family, fused_source, fusing_notes, second_table_bytes, with_rotation
from tightgrid.pipeline.ranks import Ranks, joined
from tightgrid.pipeline.resources import Resources, plan
from tightgrid.pipeline.run import Result, Run, is_paired
from tightgrid.pipeline.summary import Summary, damage_warnings, layer_notes
from tightgrid.pipeline.work import Work, digest_of_files, digest_of_windows, fingerprint
from tightgrid.progress import log
from tightgrid.recipe import Recipe, resolve
from tightgrid.solver.matrix import engine_of, rule_of

_WORST_LAYERS = 3


def quantize(
    model: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    format: str = "native",
    embedding_bits: int | None = None,
    calibration: Calibration = None,
    column: str | None = None,
    encoding: str | None = None,
    ignore: str | Sequence[str] = (),
    device: str | torch.device | None = None,
    max_memory: int | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
    **options: Any,
) -> Summary:
    """Quantize `model`, a hub name or a folder, into `output`. The options are the command line's, `bits=3` and so on.

    A run that was stopped goes on when it is called again. Under torchrun every rank returns the same summary.
    """
    started = time.perf_counter()
    recipe, target, where = resolve(**options), format_named(format, embedding_bits), pick_device(device)
    rule_of(recipe), engine_of(recipe)  # a user's own may fail to import
    ignore = [ignore] if isinstance(ignore, str) else list(ignore)
    destination = Destination(output, target.is_file)
    with joined(where) as ranks, ExitStack() as stack:
        earlier = ranks.from_leader(lambda: _earlier_record(destination))
        source = Source(model, revision, trust_remote_code)
        if recipe.rotate == "fused":
            check_family(source)
        recipe = replace(recipe, seq_len=source.window_length(options.get("seq_len"), recipe.seq_len))
        exact = options.get("samples") is not None
        windows = ranks.from_leader(lambda: read_windows(source, calibration, recipe, exact, column, encoding))
        job = {
            "version": __version__,
            "source": ranks.from_leader(lambda: digest_of_files(source.defining_files)),
            "text": digest_of_windows(windows),
            "ignore": ignore,
            "format": format,
            "ranks": ranks.count,
        } | recipe.as_dict()
        if earlier is not None and earlier["job"] == fingerprint(job):
            log.info("%s already holds the result of this very command.", destination.name)
            return Summary(**earlier["summary"], seconds=time.perf_counter() - started, commands={}, phases={})
        ranks.from_leader(lambda: stack.enter_context(destination.claimed()))
        root = destination.work if ranks.leads else Path(stack.enter_context(tempfile.TemporaryDirectory()))

        subject = FloatModel(source, where, ignore)
        recipe = with_rotation(recipe, subject).with_group_size(layer.columns for layer in subject.layers)
        if recipe.is_budget:
            check_budget(subject, recipe)
        outline = outline_of(subject, recipe)
        target.check(outline)
        tokens = sum(map(len, windows)) or recipe.samples * recipe.seq_len
        tokens += recipe.teacher_samples * recipe.seq_len
        resources = plan(subject, recipe, tokens // ranks.count, is_paired(recipe), max_memory)
        if recipe.runs_backwards:
            check_differentiable(subject, "Use --preset fast, with whole --bits")
        if (len(windows) or recipe.samples) - bool(recipe.distill) < ranks.count > 1:
            raise TightgridError(f"There are too few calibration windows for {ranks.count} ranks; raise --samples.")
        advice = " --rotate none saves a copy of the source." if recipe.rotate == "fused" else ""
        needed = _disk_needed(subject, recipe, outline, target, resources)
        ranks.from_leader(lambda: destination.check_room(needed, advice))
        work = Work(root, job | ({"codes tuned": resources.tunes_codes} if recipe.distill else {}))
        notes = []
        if recipe.rotate == "fused":
            notes = fusing_notes(subject)
            subject = FloatModel(_fused(subject, recipe.rotation_seed, work.folder / "fused", ranks), where, ignore)
        run = Run(subject, recipe, resources, work, ranks)

        origin = "from the text given" if windows else "written by the model"
        windows = windows or ranks.from_leader(lambda: run.written_text("text", recipe.samples, recipe.seed))
        warnings = shortage_warnings(subject, windows, recipe)
        for warning in warnings:
            log.warning("%s", warning)
        result = run.quantize(windows, target.widths)

        def finish() -> Summary:
            assert result is not None
            draft, summary = _write(run, result, source, format, target, destination, windows)
            calibrated = f"{len(windows)} windows, {sum(map(len, windows)):,} tokens, {origin}"
            summary = replace(
                summary, calibration=calibrated, warnings=warnings + summary.warnings, notes=notes + summary.notes
            )
            if not target.is_file:
                _record(draft, fingerprint(job), summary)
            destination.publish(draft)
            return replace(summary, seconds=time.perf_counter() - started)

        return ranks.from_leader(finish)


def _fused(subject: FloatModel, seed: int, folder: Path, ranks: Ranks) -> Source:
    """Ranks that can see the leader's copy share it. Its path holds the job's fingerprint, so it is no other's."""
    leaders = ranks.from_leader(lambda: fused_source(subject, seed, folder).folder)
    return fused_source(subject, seed, leaders if leaders.exists() else folder)


def _earlier_record(destination: Destination) -> dict[str, Any] | None:
    """That of a finished result in the way. Anything else in the way is refused."""
    with destination.explaining_faults():
        if (destination.path / MANIFEST).is_file() and (destination.path / "config.json").is_file():
            record = read_json(destination.path / MANIFEST)
            if record.keys() >= {"job", "summary"}:
                if "sha256" in record:
                    Checkpoint(destination.path)
                return record
        destination.check_free()
    return None


def _record(folder: Path, job: str, summary: Summary) -> None:
    """Without the times and the output's name, so that the same job always writes the same bytes."""
    lasting = {key: value for key, value in summary.as_dict().items() if key not in ("seconds", "phases", "commands")}
    manifest = read_json(folder / MANIFEST) if (folder / MANIFEST).exists() else {}
    write_json(folder / MANIFEST, manifest | {"job": job, "summary": lasting})


def _disk_needed(subject: FloatModel, recipe: Recipe, outline: Outline, target: Format, resources: Resources) -> int:
    packed = (outline.stored_bits + recipe.is_budget * outline.weights) // 8
    needed = 2 * packed + outline.float_bytes + resources.spilled_bytes
    if recipe.rotate == "fused":
        needed += sum(path.stat().st_size for path in subject.source.files) + 2 * second_table_bytes(subject)
    if recipe.distill:
        needed += 4 * (recipe.samples + recipe.teacher_samples) * recipe.seq_len * subject.structure.width
        needed += resources.tunes_codes * (2 * 12 * outline.weights + packed)  # a snapshot, and the one to replace it
    return needed + (0 if type(target) is Format else target.expected_bytes(outline))


def _write(
    run: Run,
    result: Result,
    original: Source,
    format: str,
    target: Format,
    destination: Destination,
    windows: list[Tensor],
) -> tuple[Path, Summary]:
    subject, recipe = run.subject, run.recipe
    outline, draft = outline_of(subject, recipe, result.schemes), destination.fresh("native")
    with run.timed("writing"):
        written = Written(assemble(draft, subject, outline, result), outline.stored_bits)
        native = Source(draft, None, original.trust_remote_code)
    with run.timed("checking"):
        check = check_written(native, original, subject, split_held_out(windows)[1] or windows)
    if format != "native":
        with run.timed("writing"):
            draft, written = convert(native, Checkpoint(draft), target, destination)
    losses = sorted(((fact["loss"], name) for name, fact in result.facts.items()), reverse=True)
    widths = Counter(scheme.bits for scheme in outline.contents.schemes.values())
    remarks = target.remarks(outline)
    return draft, Summary(
        bits_per_weight=written.stored_bits / outline.weights,
        bytes=written.bytes,
        seconds=0,
        recipe=recipe.as_dict(),
        source_bytes=sum(path.stat().st_size for path in original.files),
        format=format,
        calibration="",
        layers={str(bits): widths[bits] for bits in sorted(widths)},
        float_layers=outline.contents.float_layers,
        worst_layers={name: loss for loss, name in losses[:_WORST_LAYERS]},
        check=check,
        notes=original.notes + layer_notes(result.facts, recipe) + result.notes + remarks.notes,
        warnings=damage_warnings(check, recipe) + remarks.warnings,
        commands=target.commands(outline, destination.name),
        phases=run.phases,
    )
