"""What a coarsely stored scale costs, as κ predicts it and as measured. This goes beyond the paper.

Scales that can be stored lie h apart in their logarithm, so the nearest misses by δ, evenly spread within h/2 on either
side. The loss rises by κδ²/2, which is κh²/24 on average.
"""

from dataclasses import replace

import torch
from torch import Tensor

from tightgrid import theory
from tightgrid.errors import TightgridError
from tightgrid.grids import ALL_TYPES, Grid
from tightgrid.grids.scales import Byte, Nested
from tightgrid.machine import pick_device
from tightgrid.model.float_model import FloatModel
from tightgrid.solver.matrix import TENSOR_HEADROOM
from tightgrid.studies.figures import grid_of, literal, save
from tightgrid.studies.inputs import open_source
from tightgrid.studies.lab import Lab
from tightgrid.studies.row_landscapes import sample_rows
from tightgrid.studies.rows import Row, grouped

TYPES = {
    "MXFP4": "a power of two",
    "NVFP4": "an E4M3",
    "Q2_K": "4 bits",
    "Q3_K": "6 bits with a sign",
    "Q4_K": "6 bits",
    "Q5_K": "6 bits",
    "Q6_K": "8 bits with a sign",
}
ROWS = 8
_REACH = 0.8  # a search goes this far on each side of the analytic scale, in the logarithm
_COLUMNS = {"predicted": "κh²/24", "limit": "Gaussian limit", "rounded": "analytic, rounded", "searched": "searched"}


def _losses(groups: Tensor, scales: Tensor, grid: Grid) -> Tensor:
    """The loss of plain rounding at `scales` [spans, groups, candidates]. An offset centres the levels exactly."""
    middle = 0 if grid.offset is None else (grid.low + grid.high) / 2

    def at(scale: Tensor) -> Tensor:
        values = groups + middle * scale
        return (grid.project(values, scale) - values).square().sum(-1)

    return torch.stack([at(scale) for scale in scales.split(1, -1)], -1)


def _form_for(scales: Tensor, grid: Grid) -> Byte | Nested:
    """The grid's way of storing scales, with the units that `scales` [spans, groups] need."""
    if isinstance(form := grid.scale, Nested):
        return replace(form, unit=form.units_for(scales))
    assert isinstance(form, Byte)
    return form.reaching(TENSOR_HEADROOM * scales.max()) if form.has_unit else form


def _spacing(scales: Tensor, form: Byte | Nested) -> Tensor:
    """h for each scale: the log of the ratio between the storable scales just above and below it."""
    if isinstance(form, Byte):
        below = form.places(scales).floor()
        return (form.at(below + 1) / form.at(below)).log()
    assert form.unit is not None
    return (1 / (scales / form.unit[:, None]).abs().floor().clamp(min=1)).log1p()


def costs(weight: Tensor, name: str, candidates: int) -> dict[str, float]:
    """What storing the scales of type `name` adds to the loss with exact scales, as a share of that loss."""
    grid, levels = ALL_TYPES[name], theory.type_levels(name)
    groups = weight.reshape(-1, grid.span // grid.group, grid.group)
    groups = groups if grid.offset is None else groups - groups.mean(-1, keepdim=True)
    energy, best = groups.square().mean(-1).clamp(min=1e-24), theory.optimal_scale(levels)
    analytic, least = best * energy.sqrt(), float(theory.limiting_loss(levels, best))
    form, shares = _form_for(analytic, grid), energy / energy.sum()
    stored = form.nearest(analytic)
    limits = shares.new_tensor(theory.limiting_loss(levels, (stored / energy.sqrt()).clamp(max=1e6).cpu().numpy()))
    exact, rounded = _losses(groups, torch.stack([analytic, stored], -1), grid).sum((0, 1))
    tried = analytic[..., None] * torch.linspace(-_REACH, _REACH, candidates).to(weight).exp()
    tried = torch.cat([tried, -tried], -1) if grid.full else tried
    free, chosen = _losses(groups, tried, grid).min(-1)
    among = _form_for(tried.gather(-1, chosen[..., None])[..., 0], grid).nearest(tried)
    return {
        "predicted": theory.curvature(levels) / 24 / least * float((shares * _spacing(analytic, form) ** 2).sum()),
        "limit": float((shares * limits).sum()) / least - 1,
        "rounded": float(rounded / exact) - 1,
        "searched": float(_losses(groups, among, grid).amin(-1).sum() / free.sum()) - 1,
    }


@torch.no_grad()
def layer_costs(model: str, candidates: int, device: str | None, trust_remote_code: bool) -> list[Row]:
    """The `costs` for each layer, on each type that its rows fit."""
    float_model, rows = FloatModel(open_source(model, trust_remote_code), pick_device(device)), list[Row]()
    for block in float_model.blocks:
        with float_model.residency.resident(block.module):
            for layer in block.layers:
                weight = layer.weight[sample_rows(layer, ROWS)]
                rows += [
                    {"layer": layer.name, "type": name} | costs(weight, name, candidates)
                    for name in TYPES
                    if layer.columns % ALL_TYPES[name].span == 0 and weight.any()
                ]
    return rows


def _summary(rows: list[Row]) -> list[Row]:
    """The mean over layers and its standard error, in percent."""
    table = []
    for (model, name), group in grouped(rows, "model", "type").items():
        table.append({"model": model, "type": name, "scale": TYPES[name], "layers": len(group)})
        for key, title in _COLUMNS.items():
            values = 100 * torch.tensor([row[key] for row in group])
            table[-1] |= {title: float(values.mean())}
            if key in ("rounded", "searched") and len(group) > 1:
                table[-1] |= {f"{title} ±": float(values.std()) / len(group) ** 0.5}
    return table


def study(lab: Lab) -> None:
    shared = lab.model_options()
    runs = [
        {"model": model, "candidates": lab.method_option("candidates", 128)} | shared
        for model in lab.models("Llama-1B")
    ]
    if not (rows := [row for found in lab.run(layer_costs, runs) for row in found]):
        raise TightgridError("No layer has rows of a multiple of 16 weights, which the shortest of these types needs.")
    lab.save_rows(rows)
    lab.save_table(table := _summary(rows))
    figure, axes = grid_of(len(models := grouped(table, "model")), 2, (5.6, 3.4))
    for axis, ((model,), inside) in zip(axes, models.items(), strict=True):
        for title, marker in zip(_COLUMNS.values(), "_xos", strict=True):
            axis.plot([row["type"] for row in inside], [row[title] for row in inside], marker, label=title)
        axis.set(yscale="symlog", ylabel="more loss, %", title=literal(model))
        axis.grid(alpha=0.25)
        axis.legend(fontsize=7)
    save(figure, lab.path(".png"))
