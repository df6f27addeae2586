"""The commands that write a model."""

import shlex
from typing import TYPE_CHECKING, Annotated

from typer import Option

import tightgrid
from tightgrid.cli import display, options
from tightgrid.progress import size_text
from tightgrid.recipe import ENGINES, PRESETS, ROTATIONS, RULES, resolve

if TYPE_CHECKING:
    from tightgrid.job.summary import Summary


def quantize(
    model: options.Model,
    output: options.Output,
    bits: Annotated[float, Option(help="2 to 8. A fraction is a budget in bits a weight, scales included.")] = 4,
    preset: Annotated[str, Option(help=f"{', '.join(PRESETS)}. Fills the options left out.")] = "balanced",
    group_size: Annotated[int | None, Option(help="Columns that share a scale; -1 is one scale a row.")] = None,
    format: options.FormatName = "native",
    embedding_bits: options.EmbeddingBits = None,
    calibration: options.Calibration = None,
    samples: options.Samples = None,
    seq_len: options.SeqLen = None,
    seed: options.Seed = None,
    column: options.Column = None,
    encoding: options.Encoding = None,
    ignore: Annotated[list[str] | None, Option(metavar="PATTERN", help="Leave these layers float.")] = None,
    grid: Annotated[str | None, Option(help="narrow (-M..M) or full (-M-1..M).")] = None,
    groups: Annotated[str | None, Option(help="static (adjacent columns) or ordered (the paper's).")] = None,
    rule: Annotated[str | None, Option(help=f"How scales are chosen: {', '.join(RULES)}.")] = None,
    engine: Annotated[str | None, Option(help=f"How codes are chosen: {', '.join(ENGINES)}.")] = None,
    rotate: Annotated[str | None, Option(help=f"{', '.join(ROTATIONS)}.")] = None,
    rotation_seed: Annotated[int | None, Option(help="Draws the rotation's signs.")] = None,
    act_order: Annotated[bool | None, Option(help="Sweep the columns with the largest inputs first.")] = None,
    damping: Annotated[float | None, Option(help="Added to the Hessian, as a fraction of its mean diagonal.")] = None,
    search_window: Annotated[
        tuple[float, float] | None, Option(metavar="LOW HIGH", help="Of log(scale / min-max scale).")
    ] = None,
    candidates: Annotated[int | None, Option(help="Scales that a rule tries.")] = None,
    mixed_precision: Annotated[bool | None, Option(help="Multiply in bf16 where that is faster.")] = None,
    clip_tokens: Annotated[bool | None, Option(help="Keep huge activations from owning the Hessian.")] = None,
    fisher: Annotated[bool | None, Option(help="Weight errors by their effect on the predictions.")] = None,
    drift: Annotated[float | None, Option(help="0 to 1: how far to make up for earlier layers' errors.")] = None,
    refine: Annotated[int | None, Option(help="Rounds of refitting scales and codes after the sweep.")] = None,
    distill: Annotated[int | None, Option(help="Passes of distillation over the calibration windows.")] = None,
    teacher_samples: Annotated[int | None, Option(help="More calibration windows, written by the model.")] = None,
    device: options.Device = None,
    max_memory: Annotated[str | None, Option(metavar="SIZE", help="Plan for this much memory, such as 16GB.")] = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
    as_json: options.AsJson = False,
) -> None:
    """Quantize a model. If it is stopped, the same command goes on."""
    given = dict(locals())
    recipe = {name: given[name] for name in PRESETS["paper"].as_dict()}
    resolve(**recipe)  # a typing mistake need not wait for torch
    summary = tightgrid.quantize(
        model,
        output,
        format=format,
        embedding_bits=embedding_bits,
        calibration=calibration,
        column=column,
        encoding=encoding,
        ignore=ignore or (),
        device=device,
        max_memory=options.byte_count(max_memory),
        revision=revision,
        trust_remote_code=trust_remote_code,
        **recipe,
    )
    if as_json:
        display.show_json(summary.as_dict())
    else:
        _show_summary(summary, model, output)


def _show_summary(summary: "Summary", model: str, output: str) -> None:
    recipe, check = summary.recipe, summary.check
    groups = "one scale a row" if recipe["group_size"] < 0 else f"groups of {recipe['group_size']}"
    rotation = "" if recipe["rotate"] == "none" else f", {recipe['rotate']} rotation"
    layers = ", ".join(f"{count} layers at {bits} bits" for bits, count in summary.layers.items())
    kept = summary.float_layers
    rows = [
        ("Size", f"{size_text(summary.source_bytes)} -> {size_text(summary.bytes)}"),
        ("Bits a weight", f"{summary.bits_per_weight:.3f} ({layers})"),
        (
            "Recipe",
            f"{recipe['preset']}: {recipe['engine']}, {recipe['rule']}, {recipe['grid']} grid, {groups}{rotation}",
        ),
        ("Calibration", summary.calibration),
        ("Check", f"KL {check['kl']:.4f}, top-1 {check['top1']:.1%}, on {check['tokens']} tokens it was calibrated on"),
        *([("Left float", ", ".join(kept[:3]) + (f" and {len(kept) - 3} more" if kept[3:] else ""))] if kept else []),
        *(
            ("" if index else "Worst layers", f"{name} ({loss:.2%} of its output's energy is error)")
            for index, (name, loss) in enumerate(summary.worst_layers.items())
        ),
        *(("Note", note) for note in summary.notes),
        *(("Warning", warning) for warning in summary.warnings),
    ]
    display.show(f"Wrote {output} ({summary.format}) in {display.duration(summary.seconds)}.")
    display.show_table(rows, "  ")
    scoring = {"score it": shlex.join(["tightgrid", "eval", output, "--reference", model])}
    _show_commands(summary.commands | (scoring if summary.format in ("native", "dense") else {}))


def _show_commands(commands: dict[str, str]) -> None:
    if commands:
        display.show("Next:")
        display.show_table(list(commands.items()), "  ")


def export(
    model: options.Model,
    output: options.Output,
    format: options.FormatName,
    embedding_bits: options.EmbeddingBits = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
) -> None:
    """Write a quantized model in another format, with the same codes and scales."""
    done = tightgrid.export(
        model,
        output,
        format=format,
        embedding_bits=embedding_bits,
        revision=revision,
        trust_remote_code=trust_remote_code,
    )
    display.show(f"Wrote {output} ({format}): {size_text(done.bytes)}, {done.bits_per_weight:.3f} bits a weight.")
    _show_commands(done.commands)
