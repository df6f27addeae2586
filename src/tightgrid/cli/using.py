"""The commands that print an answer."""

from typing import Annotated

from typer import Argument, Option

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


def generate(
    model: options.Model,
    prompt: Annotated[str, Argument(metavar="PROMPT", show_default=False)],
    max_new_tokens: Annotated[int, Option(min=1, help="Stop after this many.")] = 64,
    chat: Annotated[bool, Option(help="Use the model's chat template, if it has one.")] = True,
    device: options.Device = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
) -> None:
    """Write greedily from a prompt."""
    from tightgrid.model import generation
    from tightgrid.model.machine import pick_device
    from tightgrid.model.source import Source

    source, where = Source(model, revision, trust_remote_code), pick_device(device)
    generation.generate(source, prompt, max_new_tokens, where, chat, lambda text: display.show(text, end=""))
    display.show("")


def theory(
    bits: Annotated[list[int] | None, Option(help="May be repeated. Default: 2 to 8.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """The best scale for Gaussian weights, its error, and how sharp that optimum is."""
    maths, rows = tightgrid.theory, []
    for width in bits or range(2, 9):
        m = maths.largest_code(width)
        scale = maths.optimal_scale(m)
        error = float(maths.limiting_loss(m, scale))
        rows.append({"bits": width, "scale": scale, "error": error, "curvature": maths.curvature(m)})
    if as_json:
        display.show_json(rows)
        return
    cells = [
        (str(row["bits"]), f"{row['scale']:.4f}", f"{row['error']:.4g}", f"{row['curvature']:.4g}") for row in rows
    ]
    display.show_table([("bits", "scale", "error", "curvature"), *cells])
