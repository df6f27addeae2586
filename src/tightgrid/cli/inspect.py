"""`tightgrid inspect`."""

from typing import Annotated

from typer import Option

from tightgrid.cli import display, options


def inspect(
    model: options.FloatModel,
    output: options.Output,
    bits: Annotated[int | None, Option(help="The width to look at, 2 to 8. Default: 3.")] = None,
    size: Annotated[str | None, Option(help="Show a GGUF of this size, such as 4GB, and of others near it.")] = None,
    type: Annotated[str | None, Option(help="Like --size, at the size of a llama-quantize type.")] = None,
    calibration: options.Calibration = None,
    samples: options.Samples = None,
    seq_len: options.SeqLen = None,
    seed: options.Seed = None,
    column: options.Column = None,
    encoding: options.Encoding = None,
    device: options.Device = None,
    revision: options.Revision = None,
    trust_remote_code: options.Trust = False,
) -> None:
    """Write one HTML page on which layers suffer at a width, why, and what to try."""
    given = dict(locals())
    from tightgrid.report.page import write_report

    command = write_report(**given)
    display.show(f"Wrote {output}. It recommends:\n  {command}")
