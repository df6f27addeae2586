"""`tightgrid quantize`."""

from typing import Annotated, Any

import tightgrid
from tightgrid.amounts import byte_count
from tightgrid.cli import display, options, summaries
from tightgrid.cli.options import detail, machine, result, text
from tightgrid.errors import TightgridError
from tightgrid.grids import GRIDS
from tightgrid.recipe import ENGINES, PRESETS, ROTATIONS, RULES, each_amount, resolve


def quantize(
    model: options.FloatModel,
    output: options.Output,
    size: Annotated[
        list[str] | None,
        result(
            "--size",  # some versions of Typer would take the metavar's case, and call it --SIZE
            metavar="SIZE",
            help="The most that the output may take, such as 7.5GB. May be repeated, and mixed with --type.",
        ),
    ] = None,
    type: Annotated[
        list[str] | None,
        result(
            metavar="NAME",
            help="The size of llama-quantize's NAME (Q4_K_M for a GGUF), or NVFP4, MXFP4 or FP8. May be repeated.",
        ),
    ] = None,
    among: Annotated[
        list[str] | None,
        result(metavar="TYPE,...", help="The types that a size is spent on, such as NVFP4,FP8,BF16 or Q4_K,Q6_K."),
    ] = None,
    tensor_type: Annotated[
        list[str] | None,
        result(metavar="PATTERN=TYPE", help="Fix these tensors' type, as in 'attn_*=Q6_K'. May be repeated."),
    ] = None,
    allow_slower: Annotated[
        bool | None, result("--allow-slower", help="Choose a GGUF's types by loss alone, even those that run slowly.")
    ] = None,
    pure: Annotated[bool | None, result("--pure", help="Give every layer the tensor type that --type names.")] = None,
    activations: Annotated[
        bool | None, result("--activations", help="With --type FP8 or NVFP4: round the layers' inputs too.")
    ] = None,
    kv_cache: Annotated[
        str | None, result(metavar="TYPE", help="fp8: calibrate scales for vLLM's keys and values.")
    ] = None,
    bits: Annotated[
        float | None, result(help="2 to 8, default 4. A fraction is a budget in bits a weight, scales included.")
    ] = None,
    preset: Annotated[str, result(help=f"{', '.join(PRESETS)}. Sets the options that are left out.")] = "balanced",
    group_size: Annotated[int | None, result(help="Columns that share a scale; -1 is one scale a row.")] = None,
    format: options.FormatName = None,
    template: options.Template = None,
    shard_size: options.ShardSize = None,
    draft_head: options.DraftHead = True,
    text_only: options.TextOnly = False,
    embedding_bits: Annotated[int | None, result(help="2 to 8, for the embedding table and the head.")] = None,
    calibration: options.Calibration = None,
    samples: options.Samples = None,
    seq_len: options.SeqLen = None,
    long_len: Annotated[
        int | None, text(help="The length of the long windows in the model's own text, or 0 for none.")
    ] = None,
    tokens_per_column: Annotated[
        float | None, text(help="Without --samples: calibration tokens for each column of the widest layer.")
    ] = None,
    seed: options.Seed = None,
    varied: Annotated[
        bool | None, text(help="Draw on many documents. The model's own text includes chats and code.")
    ] = None,
    column: options.Column = None,
    encoding: options.Encoding = None,
    measurements: Annotated[
        str | None,
        text(metavar="PATH", help="Keep the text and all that is measured in this folder, and use what is there."),
    ] = None,
    ignore: Annotated[list[str] | None, result(metavar="PATTERN", help="Leave these layers float.")] = None,
    grid: Annotated[
        str | None, detail(help=f"{', '.join(GRIDS)}. full has one more code than narrow, and affine has an offset.")
    ] = None,
    groups: Annotated[
        str | None, detail(help="static: adjacent columns. ordered: adjacent after --act-order, as in the paper.")
    ] = None,
    rule: Annotated[str | None, detail(help=f"How scales are chosen: {', '.join(RULES)}.")] = None,
    engine: Annotated[str | None, detail(help=f"How codes are chosen: {', '.join(ENGINES)}.")] = None,
    rotate: Annotated[str | None, detail(help=f"How layers are rotated first: {', '.join(ROTATIONS)}.")] = None,
    rotation_seed: Annotated[int | None, detail(help="Seed for the rotation's random signs.")] = None,
    act_order: Annotated[bool | None, detail(help="Sweep the columns with the largest inputs first.")] = None,
    damping: Annotated[float | None, detail(help="Added to the Hessian, as a fraction of its mean diagonal.")] = None,
    search_window: Annotated[
        tuple[float, float] | None,
        detail(metavar="LOW HIGH", help="The range of log(scale / min-max scale) that is searched."),
    ] = None,
    candidates: Annotated[int | None, detail(help="How many scales a rule tries.")] = None,
    mixed_precision: Annotated[bool | None, detail(help="Multiply in 16 bits where that is faster.")] = None,
    clip_tokens: Annotated[
        bool | None, detail(help="Clip tokens with huge activations, which would dominate the Hessian.")
    ] = None,
    shrinkage: Annotated[bool | None, detail(help="Shrink a Hessian of few tokens towards its diagonal.")] = None,
    fisher: Annotated[bool | None, detail(help="Weight errors by their effect on the predictions.")] = None,
    drift: Annotated[float | None, detail(help="0 to 1: how far to make up for earlier layers' errors.")] = None,
    refine: Annotated[int | None, detail(help="Rounds of refitting scales and codes after the sweep.")] = None,
    distill: Annotated[int | None, detail(help="Passes of distillation over the calibration windows.")] = None,
    teacher_samples: Annotated[int | None, text(help="More calibration windows, written by the model.")] = None,
    device: options.Device = None,
    max_memory: Annotated[str | None, machine(metavar="SIZE", help="Plan for this much memory, such as 16GB.")] = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
    dry_run: Annotated[bool, result("--dry-run", help="Print the size, time, memory and disk, and stop.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Quantize MODEL, a hub name or a folder. If it is stopped, the same command resumes.

    For llama.cpp, for vLLM, and at 3 bits on your own text:

    tightgrid quantize MODEL -o model.gguf --size 7.5GB
    tightgrid quantize MODEL -o model-w4 --format compressed-tensors
    tightgrid quantize MODEL -o model-w3 --bits 3 --calibration chats.jsonl
    """
    _run(**locals())


def _run(model: str, output: str, as_json: bool, **given: Any) -> None:
    # Typer gives an empty list or False for these when they are left out, and the library wants None.
    given |= {
        name: given[name] or None
        for name in ("size", "type", "among", "tensor_type", "allow_slower", "pure", "activations")
    }
    for amount in each_amount(given).values():  # this reports a mistyped option before torch is imported
        resolve(**{name: given.get(name) for name in PRESETS["paper"].as_dict()} | amount)
    given |= {"max_memory": _memory(given["max_memory"]), "ignore": given["ignore"] or ()}
    done = tightgrid.quantize(model, output, **given)
    results: list[Any] = done if isinstance(done, list) else [done]
    if as_json:
        display.show_json([result.as_dict() for result in results] if len(results) > 1 else results[0].as_dict())
    elif given["dry_run"]:
        for forecast in results:
            summaries.show_forecast(forecast, output)
    else:
        summaries.show_summaries(results, model, given["revision"], given["trust_remote_code"])


def _memory(size: str | None) -> int | None:
    """A bare number is refused, since `--max-memory 16` does not mean 16 bytes."""
    if size is None:
        return None
    if not size.strip()[-1:].isalpha():
        raise TightgridError(f"--max-memory must be a size such as 16GB or 1500MB, not {size!r}.")
    return byte_count(size, "max_memory")
