"""One run of `tightgrid inspect`: check the options, measure the model, and write the page."""

import os
from dataclasses import replace
from typing import Any

from tightgrid.amounts import Width
from tightgrid.errors import TightgridError
from tightgrid.evaluation.score import check_written
from tightgrid.formats.gguf.source import open_float
from tightgrid.machine import pick_device
from tightgrid.model.float_model import FloatModel
from tightgrid.passes.text import read_windows
from tightgrid.recipe import resolve
from tightgrid.report.advice import advise, advise_file, quantize_command
from tightgrid.report.measuring import measure
from tightgrid.report.rendering import render
from tightgrid.report.sizes import wanted_file
from tightgrid.runtime.destination import Destination
from tightgrid.runtime.journal import Store
from tightgrid.runtime.ranks import Ranks
from tightgrid.runtime.workspace import Workspace
from tightgrid.studies.names import public_name
from tightgrid.text.documents import Calibration, texts_of

_BITS, _SAMPLES, _SEQ_LEN = 3, 16, 512  # the defaults
_CANDIDATES = 48
_MOST_SAMPLES = 2**16


def write_report(
    model: str,
    output: str | os.PathLike[str],
    *,
    bits: int | None = None,
    size: int | str | None = None,
    type: str | None = None,
    calibration: Calibration = None,
    samples: int | None = None,
    seq_len: int | None = None,
    seed: int | None = None,
    column: str | None = None,
    encoding: str | None = None,
    device: str | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
) -> str:
    """Write the page, and return the command that it recommends."""
    amounts: dict[str, Any] = {"bits": bits, "size": size, "type": type}
    given = {name: value for name, value in amounts.items() if value is not None}
    planned = resolve(**given)
    if planned.bits % 1:
        raise TightgridError(f"inspect looks at one width: --bits must be a whole number, not {bits}.")
    recipe = resolve("paper", samples=samples, seq_len=seq_len, seed=seed, candidates=_CANDIDATES)
    if recipe.samples > _MOST_SAMPLES:
        raise TightgridError(f"--samples must be at most {_MOST_SAMPLES:,}, not {samples}.")
    destination, texts = Destination(output, is_file=True), texts_of(calibration, column, encoding)
    files = [text.name for text in texts if not text.in_memory]
    passed_on = []  # the options that the recommended command needs too
    for flag, value in (("--column", column), ("--encoding", encoding), ("--revision", revision)):
        if value:
            passed_on += [flag, value]
    if trust_remote_code:
        passed_on.append("--trust-remote-code")
    with destination.claimed():
        source = open_float(model, revision, trust_remote_code)
        name = public_name(source.stem).rpartition("/")[2]
        recipe = replace(recipe, samples=samples or _SAMPLES, seq_len=source.window_length(seq_len, _SEQ_LEN))
        if not texts:
            check_written(recipe.samples, recipe.seq_len, "--samples", "--calibration")
        windows = read_windows(source, texts, recipe, samples is not None).windows
        float_model = FloatModel(source, pick_device(device))
        wanted = wanted_file(float_model, given) if planned.size or planned.type else None
        bits = int(wanted.goal.recipe.bits) if wanted else bits or _BITS
        journal = Store(destination.fresh("measured"), source.check_unchanged)
        workspace = Workspace(Ranks(), journal, journal)
        measured = measure(float_model, replace(recipe, amount=Width(int(bits))), windows, wanted, workspace)
        advice = advise_file(given) if wanted else advise(measured.findings, bits)
        target = f"{name}.gguf" if wanted else f"{name}-w{bits}"
        command = quantize_command(model, target, files, [*advice.options, *passed_on])
        shown = quantize_command(
            public_name(model), target, list(map(public_name, files)), [*advice.options, *passed_on]
        )
        reasons = list(advice.reasons)
        if shown != command:
            reasons.append("Files and folders are named here without their paths.")
        page = render(measured, public_name(model), bits, shown, reasons)
        draft = destination.fresh("page") / "report.html"
        draft.write_text(page, "utf-8", "backslashreplace")
        destination.publish(draft)
    return command
