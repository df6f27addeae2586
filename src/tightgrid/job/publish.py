"""From quantized layers to the user's file: assemble, convert, check, and only then move."""

import os
from collections import Counter
from dataclasses import replace
from pathlib import Path

from tightgrid.errors import TightgridError
from tightgrid.evaluation.check import Check, check_result
from tightgrid.formats.base import Outline, Written
from tightgrid.formats.card import Listed, write_card
from tightgrid.formats.naming import model_name
from tightgrid.formats.native import Checkpoint, source_shapes, write_native
from tightgrid.formats.parts import disk_bytes, parts_of
from tightgrid.job.export import convert, licence_notes, limits_of, shard_names
from tightgrid.job.finished import record_result, record_results
from tightgrid.job.outline import outline_with
from tightgrid.job.plan import Plan
from tightgrid.job.remarks import check_not_ruined, damage_warnings, layer_notes, text_advice
from tightgrid.job.solving import Quantized
from tightgrid.job.summary import Summary, spending
from tightgrid.model.source import Source
from tightgrid.passes.fusing import fusing_notes
from tightgrid.runtime.workspace import Workspace
from tightgrid.stopping import check_not_stopped

_WORST_LAYERS = 3


def publish(plan: Plan, workspace: Workspace, results: list[Quantized]) -> list[Summary]:
    destination, source = plan.request.destination, plan.model.source

    def one() -> tuple[Path, list[Summary]]:
        draft, summary, _ = _finished_draft(plan, results[0], workspace, destination.name)
        beside = licence_notes(source.folder) if plan.target.is_file else []
        return draft, [replace(summary, notes=summary.notes + beside)]

    def several() -> tuple[Path, list[Summary]]:
        folder, summaries, limits = destination.fresh("several"), [], list[str]()
        for result in results:
            name = f"{model_name(source.name)}-{result.goal.label}" + ".gguf" * plan.target.is_file
            draft, summary, own = _finished_draft(plan, result, workspace, os.path.join(destination.name, name))
            destination.move(draft, folder / name)
            summaries.append(summary)
            limits += own
        files = [
            Listed(Path(s.output).name, s.file_bytes, s.bits_per_weight, s.check["kl"], len(s.shards))
            for s in summaries
        ]
        write_card(folder, source.folder, source.name, plan.request.format, files, limits)
        record_results(folder, plan.fingerprint, summaries)
        return folder, summaries

    draft, summaries = several() if plan.request.is_several else one()
    plan.check_inputs()
    check_not_stopped()
    destination.publish(draft, plan.fingerprint, [summary.as_dict() for summary in summaries])
    return summaries


def _finished_draft(
    plan: Plan, quantized: Quantized, workspace: Workspace, output: str
) -> tuple[Path, Summary, list[str]]:
    """The draft, its summary, and the limits that its card must tell of."""
    source, goal = plan.model.source, quantized.goal
    outline = outline_with(quantized.model, goal.recipe, quantized.layers.schemes | quantized.tables.schemes)
    draft, summary = _checked_draft(plan, quantized, outline, workspace, output)
    check_not_ruined(summary.check, goal.recipe, plan.request.explicit)
    limits = limits_of(plan.target, outline)
    if not plan.target.is_file:
        weights = Listed("weights", summary.bytes, summary.bits_per_weight, summary.check["kl"])
        write_card(draft, source.folder, source.name, plan.request.format, [weights], limits)
        record_result(draft, plan.fingerprint, summary)
    if (size := disk_bytes(draft)) > (goal.limit or size):
        raise TightgridError(
            f"The result takes {size:,} bytes, not {goal.limit:,}, and was not kept. Please report this model."
        )
    return draft, replace(summary, file_bytes=size), limits


def _checked_draft(
    plan: Plan, quantized: Quantized, outline: Outline, workspace: Workspace, output: str
) -> tuple[Path, Summary]:
    request, text = plan.request, quantized.text
    with workspace.timed("writing"):
        draft = request.destination.fresh("native")
        written = Written(_assemble(draft, quantized, outline), outline.stored_bits)
        native = Source(draft, None, request.trust_remote_code)
        if request.format != "native":
            name = os.path.basename(output) if request.is_several else request.destination.path.name
            draft, written = convert(native, Checkpoint(draft), plan.target, request.destination, name)
    first, shards = parts_of(draft)[0], shard_names(draft, output)
    output = shards[0] if shards else output
    with workspace.timed("checking"):
        unseen = plan.spare or text.held_out
        check = check_result(plan.target, first, native, plan.model.source, unseen, text.fitted, request.device)
    commands = plan.target.commands(outline, output)
    summary = _summary(plan, quantized, outline, written, check)
    return draft, replace(summary, commands=commands, phases=workspace.phases, output=output, shards=shards)


def _assemble(folder: Path, quantized: Quantized, outline: Outline) -> int:
    """Write the native checkpoint; return its tensors' bytes."""
    source = quantized.model.source
    dtype = str(source.dtype).removeprefix("torch.")
    config = (
        source.raw_config | {"dtype": dtype} | ({"torch_dtype": dtype} if "torch_dtype" in source.raw_config else {})
    )
    tensors = outline.floats | quantized.layers.tensors | quantized.tables.tensors
    expected = sum(tensor.nbytes for tensor in tensors.values())
    return write_native(
        folder, source.folder, config, outline.contents, tensors.items(), expected, source_shapes(source)
    )


def _summary(plan: Plan, quantized: Quantized, outline: Outline, written: Written, check: Check) -> Summary:
    recipe, source, text, facts = quantized.goal.recipe, plan.model.source, quantized.text, quantized.layers.facts
    losses = sorted(((fact["loss"], name) for name, fact in facts.items()), reverse=True)
    widths = Counter(scheme.bits for scheme in outline.contents.schemes.values())
    own = len(text.given) - len(plan.windows)
    origin = "from the text given" if plan.windows else "written by the model"
    if plan.windows and own:
        origin = f"{len(plan.windows)} windows {origin}, which is too short, and {own} written by the model"
    remarks, tensors = plan.target.remarks(outline), plan.target.tensors(outline)
    notes = source.notes + (fusing_notes(plan.model) if recipe.rotate == "fused" else [])
    widest, tokens = max(layer.columns for layer in plan.model.layers), sum(map(len, text.fitted + text.teachers))
    advice = text_advice(check.scores, recipe, tokens, widest)
    return Summary(
        bits_per_weight=written.stored_bits / outline.weights,
        bytes=written.bytes,
        seconds=0,
        recipe=recipe.as_dict(),
        source_bytes=sum(path.stat().st_size for path in source.files),
        format=plan.request.format,
        calibration=f"{len(text.given)} windows, {sum(map(len, text.given)):,} tokens, {origin}",
        layers={str(bits): widths[bits] for bits in sorted(widths)},
        float_layers=outline.contents.float_layers,
        worst_layers={name: loss for loss, name in losses[:_WORST_LAYERS]},
        check=check.scores,
        notes=notes + layer_notes(facts, recipe) + quantized.notes + remarks.notes + advice,
        warnings=text.warnings
        + damage_warnings(check.scores, recipe, plan.request.format)
        + remarks.warnings
        + check.warnings,
        commands={},
        phases={},
        checked_by=check.reader,
        types={name: stored.type for name, stored in tensors.items()},
        spending=spending(tensors),
    )
