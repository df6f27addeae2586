"""`tightgrid eval`."""

from typing import Annotated

from typer import Option

import tightgrid
from tightgrid.cli import display, options


def evaluate(
    model: options.Model,
    text: Annotated[str | None, Option(metavar="FILE", help="A text file or hub data set to score on.")] = None,
    reference: Annotated[str | None, Option(metavar="MODEL", help="Also measure the distance from this model.")] = None,
    seq_len: options.SeqLen = None,
    windows: Annotated[int | None, Option(help="Score only this many, from the start.")] = None,
    tasks: options.Tasks = None,
    limit: options.Limit = None,
    column: options.Column = None,
    encoding: options.Encoding = None,
    device: options.Device = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
    as_json: options.AsJson = False,
) -> None:
    """Perplexity, tasks, and KL divergence and top-1 agreement against a reference."""
    scores = tightgrid.evaluate(
        model,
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
        return
    forms = {"perplexity": "{:.3f}", "nll": "{:.4f}", "kl": "{:.4f}", "top1": "{:.2%}", "tokens": "{:,}"}
    rows = [(name, form.format(scores[name])) for name, form in forms.items() if name in scores]
    rows += [(name, f"{task['score']:.4f} ({task['metric']})") for name, task in scores.get("tasks", {}).items()]
    display.show_table(rows)
