"""From quantized layers to the user's file: assemble, convert, check, and only then move."""

from collections import Counter
from pathlib import Path

from tightgrid.evaluation.check import Check, check_result
from tightgrid.formats.base import Outline, Written
from tightgrid.formats.exporting import convert
from tightgrid.formats.folders.names import Names
from tightgrid.formats.native import Checkpoint, source_shapes, write_native
from tightgrid.job.execute import Quantized
from tightgrid.job.outline import outline_of
from tightgrid.job.plan import Plan
from tightgrid.job.summary import Summary, damage_warnings, layer_notes, record_result, text_advice
from tightgrid.model.source import Source
from tightgrid.passes.fusing import fusing_notes
from tightgrid.runtime.journal import fingerprint
from tightgrid.runtime.workspace import Workspace

_WORST_LAYERS = 3


def publish(plan: Plan, quantized: Quantized | None, workspace: Workspace) -> Summary:
    """`quantized` is the first rank's."""

    def finish() -> Summary:
        assert quantized is not None
        draft, summary = _checked_draft(plan, quantized, workspace)
        if not plan.target.is_file:
            record_result(draft, fingerprint(plan.job), summary)
        plan.request.destination.publish(draft)
        return summary

    return workspace.ranks.from_leader(finish)


def _checked_draft(plan: Plan, quantized: Quantized, workspace: Workspace) -> tuple[Path, Summary]:
    request, text = plan.request, quantized.text
    outline = outline_of(quantized.model, plan.recipe, quantized.layers.schemes)
    with workspace.timed("writing"):
        draft = request.destination.fresh("native")
        written = Written(_assemble(draft, quantized, outline), outline.stored_bits)
        native = Source(draft, None, request.trust_remote_code)
        if request.format != "native":
            draft, written = convert(native, Checkpoint(draft), plan.target, request.destination)
    with workspace.timed("checking"):
        unseen = plan.spare or text.held
        check = check_result(plan.target, draft, native, plan.model.source, unseen, text.fitted, request.device)
    return draft, _summary(plan, quantized, outline, written, check, workspace.phases)


def _assemble(folder: Path, quantized: Quantized, outline: Outline) -> int:
    """Write the native checkpoint; return its tensors' bytes."""
    source = quantized.model.source
    dtype = str(source.dtype).removeprefix("torch.")
    config = (
        source.raw_config | {"dtype": dtype} | ({"torch_dtype": dtype} if "torch_dtype" in source.raw_config else {})
    )
    raw = source.raw_tensors()
    dropped = {name: raw[name] for name in Names(source).renamed_and_dropped()}
    tensors = quantized.model.float_tensors() | dropped | quantized.layers.tensors
    expected = outline.float_bytes + outline.stored_bits // 8
    return write_native(
        folder, source.folder, config, outline.contents, tensors.items(), expected, source_shapes(source)
    )


def _summary(
    plan: Plan, quantized: Quantized, outline: Outline, written: Written, check: Check, phases: dict[str, float]
) -> Summary:
    recipe, source, text, facts = plan.recipe, plan.model.source, quantized.text, quantized.layers.facts
    losses = sorted(((fact["loss"], name) for name, fact in facts.items()), reverse=True)
    widths = Counter(scheme.bits for scheme in outline.contents.schemes.values())
    own = len(text.given) - len(plan.windows)
    origin = "from the text given" if plan.windows else "written by the model"
    if plan.windows and own:
        origin = f"{len(plan.windows)} windows {origin}, which is too short, and {own} written by the model"
    remarks, commands = plan.target.remarks(outline), plan.target.commands(outline, plan.request.destination.name)
    notes = source.notes + (fusing_notes(plan.model) if recipe.rotate == "fused" else [])
    widest, tokens = max(layer.columns for layer in plan.model.layers), sum(map(len, text.fitted + text.added))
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
        warnings=text.warnings + damage_warnings(check.scores, recipe) + remarks.warnings + check.warnings,
        commands={name: command for name, command in commands.items() if name not in check.failed_commands},
        phases=phases,
        checked_by=check.reader,
    )
