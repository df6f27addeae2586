"""`tightgrid theory`."""

from typing import Annotated, Any

from typer import Option

import tightgrid
from tightgrid.cli import display, options


def theory(
    bits: Annotated[list[int] | None, Option(help="May be repeated. Default: 2 to 8.")] = None,
    types: Annotated[list[str] | None, Option("--type", help="A tensor type, such as NVFP4. May be repeated.")] = None,
    as_json: options.AsJson = False,
) -> None:
    """The best scale for Gaussian weights, its error, and how sharp that optimum is."""
    maths = tightgrid.theory

    def figures(levels: Any) -> dict[str, float]:
        scale = maths.optimal_scale(levels)
        return {
            "scale": scale,
            "error": float(maths.limiting_loss(levels, scale)),
            "curvature": maths.curvature(levels),
        }

    widths = bits or (() if types else range(2, 9))
    rows: list[dict[str, Any]] = [{"bits": width} | figures(maths.largest_code(width)) for width in widths]
    rows += [{"type": name.upper()} | figures(maths.type_levels(name)) for name in types or ()]
    if as_json:
        display.show_json(rows)
        return
    cells = [
        (str(row.get("bits") or row["type"]), f"{row['scale']:.4f}", f"{row['error']:.4g}", f"{row['curvature']:.4g}")
        for row in rows
    ]
    display.show_table([("grid" if types else "bits", "scale", "error", "curvature"), *cells])
