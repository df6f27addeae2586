"""From quantized layers to the user's file: assemble, convert, check, and only then move."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from tightgrid.errors import TightgridError
from tightgrid.evaluation.check import Check, check_result
from tightgrid.formats.card import CARD, Listed, card_with, write_card
from tightgrid.formats.consumers.base import Draft
from tightgrid.formats.files import MANIFEST
from tightgrid.formats.native import Checkpoint, source_shapes, write_native
from tightgrid.formats.ollama.modelfile import for_ollama
from tightgrid.formats.outline import Outline
from tightgrid.formats.parts import disk_bytes, parts_of
from tightgrid.formats.writer import Written
from tightgrid.job.collection import Collection, check_names_free
from tightgrid.job.command import quantize_command
from tightgrid.job.export import convert, licence_notes, limits_of, shard_names
from tightgrid.job.finished import record_result
from tightgrid.job.goals import Goal
from tightgrid.job.names import shared_tag_notes
from tightgrid.job.outline import outline_with
from tightgrid.job.plan import Plan
from tightgrid.job.projector import ProjectorFile, is_text_only, projector_for
from tightgrid.job.remarks import check_not_ruined, damage_warnings, layer_notes, text_advice
from tightgrid.job.sample import Sample, has_card, loss_by_kind, sample_for
from tightgrid.job.solving import Quantized
from tightgrid.job.summary import Summary, spending
from tightgrid.model.source import Source
from tightgrid.passes.fusing import fusing_notes
from tightgrid.runtime.workspace import Workspace
from tightgrid.stopping import check_not_stopped

_WORST_LAYERS = 3
_UNSCORED = "The card has no loss by kind of text: the model cannot write the sample, or is too large for the GPU."


class _Finished(NamedTuple):
    """An output that is written and checked, and still in the work folder."""

    path: Path
    summary: Summary
    limits: list[str]  # what its card must tell the user
    beside: list[Path]  # its Modelfile
    shared: dict[str, bytes]  # the files that a folder needs once for all its outputs, by name


def publish(plan: Plan, workspace: Workspace, results: list[Quantized]) -> list[Summary]:
    sample = sample_for(plan, workspace) if has_card(plan) else {}
    projector = projector_for(plan, results[0].model)
    if plan.request.is_several:
        return _publish_several(plan, workspace, results, sample, projector)
    finished = _finished_output(plan, workspace, results[0], plan.request.destination.name, sample, projector)
    summary, beside = finished.summary, finished.beside
    if projector:
        beside += projector.moved_to(finished.path.parent)
    if plan.target.format.is_file:
        summary = replace(summary, notes=summary.notes + licence_notes(plan.model.source.folder))
    _check_may_go_on(plan)
    plan.request.destination.publish(finished.path, plan.identity.of_result, [summary.as_dict()], beside)
    return [summary]


def _check_may_go_on(plan: Plan) -> None:
    plan.check_inputs()
    check_not_stopped()


def _listed(plan: Plan, goal: Goal, summary: Summary, name: str, size: int) -> Listed:
    losses = summary.check["kl"], len(summary.shards), summary.kinds
    return Listed(name, size, summary.bits_per_weight, *losses, quantize_command(plan, goal))


def _publish_several(
    plan: Plan, workspace: Workspace, results: list[Quantized], sample: Sample, projector: ProjectorFile | None
) -> list[Summary]:
    """Gather several sizes or types in one folder, with a card that lists them, or add them to such a folder."""
    destination, source, format = plan.request.destination, plan.model.source, plan.target.format
    folder, summaries, rows, limits = destination.fresh("several"), {}, [], []
    small_files: dict[str, bytes] = {}
    for result in results:
        name = plan.names[result.goal.label]
        finished = _finished_output(plan, workspace, result, os.path.join(destination.name, name), sample, projector)
        destination.move(finished.path, folder / name)
        summary = summaries[result.goal.label] = finished.summary
        rows.append(_listed(plan, result.goal, summary, Path(summary.output).name, summary.file_bytes))
        limits += finished.limits
        small_files |= finished.shared | {path.name: path.read_bytes() for path in finished.beside}
    if projector:
        projector.moved_to(folder)
    _check_may_go_on(plan)

    earlier = _collection_now(plan)
    collection = replace(earlier, sample=sample).with_outputs(plan.identity, summaries, folder)
    limits += (shared_tags := shared_tag_notes(collection.first_names().values()))
    if not destination.adds:
        write_card(folder, source.folder, source.name, format.name, rows, limits, is_text_only(plan.target))
        (folder / MANIFEST).write_bytes(collection.as_json())
    else:
        # The manifest and the card learn of the files before those move. So a run that is stopped in between leaves a
        # listed file missing, which the same command makes again, and never a file that nothing shows to be ours.
        destination.rewrite(MANIFEST, collection.as_json())
        replaced = [name for label, name in earlier.first_names().items() if label in summaries]
        destination.rewrite(CARD, _added_to_card(plan, rows, limits, replaced))
    for name, content in small_files.items():  # the manifest has no digests of these, which are the user's to edit
        if not os.path.lexists(destination.path / name):
            (folder / name).write_bytes(content)
    destination.publish(folder, plan.identity.of_result)
    return [
        replace(summary, notes=summary.notes + [note for note in shared_tags if row.name in note])
        for summary, row in zip(summaries.values(), rows, strict=True)
    ]


def _collection_now(plan: Plan) -> Collection:
    """What the folder holds. The user or another run may have changed that since the plan was made."""
    destination, format = plan.request.destination, plan.target.format
    if not destination.adds:
        return Collection(plan.identity.of_source, format.name)
    if (collection := Collection.read(destination.path)) is None:
        raise TightgridError(f"{destination.name} lost its {MANIFEST} during the run. Put it back; the work is kept.")
    collection.check_takes(plan.identity, format.name, destination)
    check_names_free(plan.names.values(), destination)
    return collection


def _added_to_card(plan: Plan, rows: list[Listed], limits: list[str], replaced: list[str]) -> bytes:
    destination, source = plan.request.destination, plan.model.source
    if (card := destination.path / CARD).is_file():
        return card_with(card.read_bytes(), rows, limits, replaced)
    scratch, target = destination.fresh("card"), plan.target
    write_card(scratch, source.folder, source.name, target.format.name, rows, limits, is_text_only(target))
    return (scratch / CARD).read_bytes()


def _finished_output(
    plan: Plan, workspace: Workspace, quantized: Quantized, output: str, sample: Sample, projector: ProjectorFile | None
) -> _Finished:
    """Write, check and describe one result, which the user will find at `output`."""
    request, target, source, goal = plan.request, plan.target, plan.model.source, quantized.goal
    outline = outline_with(quantized.model, goal.recipe, quantized.layers.schemes | quantized.tables.schemes)

    with workspace.timed("writing"):
        path = request.destination.fresh("native")
        written = Written(_assemble(path, quantized, outline), outline.stored_bits)
        checkpoint, native = Checkpoint(path), Source(path, None, request.trust_remote_code)
        if target.format.is_export:
            name = os.path.basename(output) if request.is_several else request.destination.path.name
            path, written = convert(native, checkpoint, target, request.destination, name)

    with workspace.timed("checking"):
        draft = Draft(parts_of(path)[0], checkpoint, native, projector.path if projector else None)
        unseen = plan.spare or quantized.text.held_out
        check = check_result(target, draft, source, unseen, quantized.text.fitted, request.device)
    check_not_ruined(check.scores, goal.recipe, request.explicit)

    kinds = {}
    if sample:
        with workspace.timed("scoring"):
            kinds = loss_by_kind(plan, native, sample)

    shards = shard_names(path, output)
    ollama = for_ollama(target, outline, output, len(shards))
    beside, command = ollama.write(output, path.parent)
    output = shards[0] if shards else output
    summary = _summary(plan, quantized, outline, written, check)
    summary = replace(summary, commands=target.reader.commands(outline, output) | command, output=output, shards=shards)
    unscored = [_UNSCORED] if has_card(plan) and not kinds else []
    summary = replace(summary, notes=summary.notes + ollama.notes + unscored, phases=workspace.phases, kinds=kinds)
    limits = limits_of(target, outline) + ollama.notes
    if projector:
        summary = replace(summary, notes=[*summary.notes, projector.note])
        summary, limits = replace(summary, commands=projector.in_commands(summary.commands)), [projector.note, *limits]
    if not target.format.is_file:
        weights = _listed(plan, goal, summary, "weights", summary.bytes)
        write_card(path, source.folder, source.name, target.format.name, [weights], limits)
        record_result(path, plan.identity.of_output(goal.label), summary)

    size = disk_bytes(path)
    if goal.limit and size > goal.limit:
        raise TightgridError(
            f"The result takes {size:,} bytes, not {goal.limit:,}, and was not kept. Please report this model."
        )
    return _Finished(path, replace(summary, file_bytes=size), limits, beside, ollama.hub_files())


def _assemble(folder: Path, quantized: Quantized, outline: Outline) -> int:
    """Write the native checkpoint; return its tensors' bytes."""
    source = quantized.model.source
    dtype = str(source.dtype).removeprefix("torch.")
    config = source.raw_config | {"dtype": dtype}
    if "torch_dtype" in config:  # the key's name before transformers 5
        config["torch_dtype"] = dtype
    tensors = outline.floats | quantized.layers.tensors | quantized.tables.tensors
    expected = sum(tensor.nbytes for tensor in tensors.values())
    return write_native(
        folder, source.folder, config, outline.contents, tensors.items(), expected, source_shapes(source)
    )


def _origin_of_text(plan: Plan, quantized: Quantized) -> str:
    if not plan.windows:
        return "written by the model"
    if own := len(quantized.text.given) - len(plan.windows):
        return f"{len(plan.windows)} windows from the text given, which is too short, and {own} written by the model"
    return "from the text given"


def _summary(plan: Plan, quantized: Quantized, outline: Outline, written: Written, check: Check) -> Summary:
    recipe, source, text, facts = quantized.goal.recipe, plan.model.source, quantized.text, quantized.layers.facts
    losses = sorted(((fact["loss"], name) for name, fact in facts.items()), reverse=True)
    widths = Counter(scheme.bits for scheme in outline.contents.schemes.values())
    remarks, tensors = plan.target.remarks(outline), plan.target.writer.tensors(outline)
    notes = source.notes + (fusing_notes(plan.model) if recipe.rotate == "fused" else [])
    widest, tokens = max(layer.columns for layer in plan.model.layers), sum(map(len, text.fitted + text.teachers))
    advice = text_advice(check.scores, recipe, tokens, widest)
    origin = _origin_of_text(plan, quantized)
    damage = damage_warnings(check.scores, recipe, plan.target.format)
    return Summary(
        bits_per_weight=written.stored_bits / outline.weights,
        bytes=written.bytes,
        seconds=0,
        recipe=recipe.as_dict(),
        source_bytes=sum(path.stat().st_size for path in source.files),
        format=plan.target.format.name,
        calibration=f"{len(text.given)} windows, {sum(map(len, text.given)):,} tokens, {origin}",
        layers={str(bits): widths[bits] for bits in sorted(widths)},
        float_layers=outline.contents.float_layers,
        worst_layers={name: loss for loss, name in losses[:_WORST_LAYERS]},
        check=check.scores,
        notes=notes + layer_notes(facts, recipe) + quantized.notes + remarks.notes + advice,
        warnings=text.warnings + damage + remarks.warnings + check.warnings,
        commands={},
        phases={},
        checked_by=check.reader,
        types={name: stored.type for name, stored in tensors.items()},
        spending=spending(tensors),
    )
