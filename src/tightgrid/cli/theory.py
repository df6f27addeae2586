"""`tightgrid theory`."""

from typing import Annotated

from typer import Option

import tightgrid
from tightgrid.cli import display, options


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
