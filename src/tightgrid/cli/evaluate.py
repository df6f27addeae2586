"""`tightgrid eval`."""

from typing import Annotated, Any

from typer import Argument, Option

import tightgrid
from tightgrid.cli import display, options
from tightgrid.progress import size_text

_FORMS = {"perplexity": "{:.3f}", "nll": "{:.4f}", "kl": "{:.4f}", "top1": "{:.2%}", "tokens": "{:,}"}


def _cells(scores: dict[str, Any]) -> list[tuple[str, str]]:
    """The title and the text of each of one model's scores."""
    cells = []
    if "model" in scores:
        cells += [("model", scores["model"]), ("size", size_text(scores["file_bytes"]))]
    cells += [(name, form.format(scores[name])) for name, form in _FORMS.items() if name in scores]
    return cells + [(name, f"{task['score']:.4f} ({task['metric']})") for name, task in scores.get("tasks", {}).items()]


def evaluate(
    models: Annotated[
        list[str],
        Argument(
            metavar="MODEL...",
            help="Hub names, NAME@REVISION, folders or GGUFs. Several make one table.",
            show_default=False,
        ),
    ],
    text: Annotated[
        list[str] | None, options.source_of_text(help="A file, folder or hub data set to score on; may be repeated.")
    ] = None,
    reference: Annotated[str | None, Option(metavar="MODEL", help="Also measure the distance from this model.")] = None,
    seq_len: options.SeqLen = None,
    windows: Annotated[int | None, Option(help="Score only this many windows, from the start.")] = None,
    tasks: options.Tasks = None,
    limit: options.Limit = None,
    column: options.Column = None,
    encoding: options.Encoding = None,
    device: options.Device = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
    as_json: options.AsJson = False,
) -> None:
    """Score models: perplexity, tasks, and KL divergence and top-1 agreement with a reference."""
    from tightgrid.formats.gguf.reading.file import check_files

    check_files([*models, reference])
    scores: Any = tightgrid.evaluate(
        models if len(models) > 1 else models[0],
        text,
        reference=reference,
        seq_len=seq_len,
        windows=windows,
        tasks=tasks or (),
        limit=limit,
        column=column,
        encoding=encoding,
        device=device,
        revision=revision,
        trust_remote_code=trust_remote_code,
    )
    if as_json:
        display.show_json(scores)
    elif len(models) > 1:
        titles = tuple(title for title, _ in _cells(scores[0]))
        display.show_table([titles, *(tuple(cell for _, cell in _cells(each)) for each in scores)])
    else:
        display.show_table(_cells(scores))
