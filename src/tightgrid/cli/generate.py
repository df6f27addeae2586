"""`tightgrid generate`."""

from typing import Annotated

from typer import Argument, Option

from tightgrid.cli import display, options


def generate(
    model: Annotated[str, Argument(metavar="MODEL", help="A hub name, a folder or a GGUF.", show_default=False)],
    prompt: Annotated[str, Argument(metavar="PROMPT", help="The text to continue or answer.", show_default=False)],
    max_new_tokens: Annotated[int, Option(min=1, help="Stop after this many tokens.")] = 64,
    chat: Annotated[bool, Option(help="Use the model's chat template, if it has one.")] = True,
    device: options.Device = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
) -> None:
    """Write text from a prompt, always taking the likeliest token."""
    from tightgrid.formats.gguf.reading.file import check_files

    check_files([model])
    from tightgrid.evaluation.runner import writer
    from tightgrid.formats.gguf.reading.source import open_source
    from tightgrid.machine import pick_device
    from tightgrid.model.running import generation

    source, where = open_source(model, revision, trust_remote_code), pick_device(device)
    generation.generate(
        source, lambda: writer(source, where), prompt, max_new_tokens, chat, lambda text: display.show(text, end="")
    )
    display.show("")
