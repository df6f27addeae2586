"""`tightgrid study`."""

from dataclasses import fields
from typing import Annotated, Any

from typer import Argument, Option

from tightgrid.cli import display, options
from tightgrid.studies import DATA, STUDIES
from tightgrid.studies.settings import Settings


def study(
    name: Annotated[str, Argument(metavar="NAME", show_default=False)],
    output: Annotated[str, Option("--output", "-o", metavar="DIR", help="Studies may share one folder.")],
    models: Annotated[list[str] | None, Option("--model", help="A hub name, NAME@REVISION, or a folder.")] = None,
    bits: Annotated[list[int] | None, Option(help="Bits for each weight.")] = None,
    rules: Annotated[list[str] | None, Option("--rule", help="A rule, or MODULE:FUNCTION.")] = None,
    engines: Annotated[list[str] | None, Option("--engine", help="An engine, or MODULE:FUNCTION.")] = None,
    rotations: Annotated[list[str] | None, Option("--rotate", help="A rotation.")] = None,
    group_sizes: Annotated[list[int] | None, Option("--group-size", help="For spread; -1 is one scale a row.")] = None,
    calibration: Annotated[list[str] | None, options.source_of_text(help="Default: C4's training text.")] = None,
    texts: Annotated[list[str] | None, options.source_of_text("--text", help="Default: WikiText-2 and C4.")] = None,
    samples: options.Samples = None,
    seq_len: options.SeqLen = None,
    windows: Annotated[int | None, Option(help="Windows of each text to score.")] = None,
    tasks: options.Tasks = None,
    limit: options.Limit = None,
    repeats: Annotated[int | None, Option(help="Random draws: seeds, rows or directions.")] = None,
    candidates: Annotated[int | None, Option(help="Scales that a search tries.")] = None,
    mixed_precision: Annotated[bool | None, options.detail(help="Calibrate in 16 bits where that is faster.")] = None,
    layer: Annotated[str | None, Option(metavar="PATTERN", help="The layer that landscape draws.")] = None,
    row: Annotated[int | None, Option(help="The row that landscape draws.")] = None,
    ray: Annotated[str | None, Option(metavar="ADDRESS", help="Spread the runs over a Ray cluster, or local.")] = None,
    device: options.Device = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
) -> None:
    given: dict[str, Any] = dict(locals()) | {"tasks": tasks and tasks.split(",")}
    from tightgrid.studies.launch import run_study

    settings = Settings(**{field.name: given[field.name] for field in fields(Settings)})
    for path in run_study(name, output, settings, ray):
        display.show(str(path))


_NAMES = {DATA: "download the paper's texts and tasks as plain files"}
_NAMES |= {name: study.summary for name, study in STUDIES.items()}
STUDY_HELP = (
    "Redo one of the paper's figures or tables.\n\n"
    "Defaults are the paper's, and options from --model to --text may be repeated. A study refuses an option that "
    "it has no use for. Each finished run is kept: a stopped study goes on, and studies in "
    "one folder share their runs.\n\n\b\n"
) + "\n".join(f"{name:19}{summary}" for name, summary in _NAMES.items())
