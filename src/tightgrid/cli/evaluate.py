"""`tightgrid eval`."""

from typing import Annotated, Any

from typer import Argument, Option

import tightgrid
from tightgrid.cli import display, options
from tightgrid.progress import size_text

_OF_THE_TEXT = {"perplexity": "{:.3f}", "nll": "{:.4f}"}
_FORMS = _OF_THE_TEXT | {"kl": "{:.4f}", "kl_p99": "{:.4f}", "kl_p999": "{:.4f}", "top1": "{:.2%}", "tokens": "{:,}"}


def _figures(scores: dict[str, Any]) -> dict[str, str]:
    figures = {name: form.format(scores[name]) for name, form in _FORMS.items() if name in scores}
    if scores.get("kl_error") is not None:
        figures["kl"] += f" ± {scores['kl_error']:.4f}"
    return figures


def _cells(scores: dict[str, Any]) -> dict[str, str]:
    """The text of each of one model's scores, by its title."""
    cells = {"model": scores["model"], "size": size_text(scores["file_bytes"])} if "model" in scores else {}
    tasks = {name: f"{task['score']:.4f} ({task['metric']})" for name, task in scores.get("tasks", {}).items()}
    return cells | _figures(scores) | tasks


def _show_rows(rows: list[dict[str, str]]) -> None:
    display.show_table([tuple(rows[0]), *(tuple(row.values()) for row in rows)])


def _show(results: list[dict[str, Any]]) -> None:
    """The scores on all the text, and then on each kind, with the models one under the other."""
    if len(results) > 1:
        _show_rows([_cells(scores) for scores in results])
    else:
        display.show_table(list(_cells(results[0]).items()))
    by_kind = [
        {"text": kind} | ({"model": scores["model"]} if "model" in scores else {}) | _figures(scores["kinds"][kind])
        for kind in results[0].get("kinds", ())
        for scores in results
    ]
    if by_kind:
        print()
        _show_rows(by_kind)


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
    windows: Annotated[
        int | None, Option(help="Score only this many windows, from the start, or of each kind.")
    ] = None,
    tasks: options.Tasks = None,
    limit: options.Limit = None,
    column: options.Column = None,
    encoding: options.Encoding = None,
    device: options.Device = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
    as_json: options.AsJson = False,
) -> None:
    """Score models: perplexity, tasks, and KL divergence and top-1 agreement with a reference.

    Without --text, the reference writes prose, chats, code, other languages and long windows, and each is scored.
    """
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
    else:
        _show(scores if len(models) > 1 else [scores])
