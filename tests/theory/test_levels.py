import json
import math
from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy.integrate import quad

import tightgrid
from tightgrid import theory

TABLES = {name: theory.type_levels(name) for name in ("IQ4_NL", "NVFP4", "FP8", "Q3_K", "Q4_K")}
TABLES["uneven"] = theory.Table([2.5, -1, 0.3, -4])


def by_quadrature(table, s):
    edges = np.clip([-np.inf, *(s * (a + b) / 2 for a, b in pairwise(table)), np.inf], -12, 12)
    cells = zip(table, pairwise(edges), strict=True)
    total = sum(quad(lambda x, at=s * level: (x - at) ** 2 * math.exp(-x * x / 2), *cell)[0] for level, cell in cells)
    return total / math.sqrt(2 * math.pi)


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_the_closed_forms_agree_with_quadrature(table):
    best, step = theory.optimal_scale(table), 1e-3
    for s in (0.5 * best, best, 1.7 * best):
        below, here, above = (by_quadrature(table, s * (1 + move)) for move in (-step, 0, step))
        assert theory.limiting_loss(table, s) == pytest.approx(here, rel=1e-8)
        assert s * theory.loss_derivative(table, s) == pytest.approx((above - below) / (2 * step), rel=1e-3, abs=1e-6)
        if s == best:
            assert theory.curvature(table) == pytest.approx((above + below - 2 * here) / step**2, rel=1e-2)
    assert theory.limiting_loss(table, best) <= theory.limiting_loss(table, best * np.geomspace(0.2, 20, 300)).min()


def test_an_even_table_is_the_papers_grid_and_a_list_is_still_several_grids():
    table = theory.Table(range(-3, 4))
    assert theory.optimal_scale(table) == pytest.approx(theory.optimal_scale(3), rel=1e-10)
    assert theory.curvature(table) == pytest.approx(theory.curvature(3), rel=1e-10)
    assert theory.limiting_loss([1, 3], 0.5).tolist() == [theory.limiting_loss(m, 0.5) for m in (1, 3)]


def test_sixteen_centred_levels_have_the_step_that_max_found():
    """Max 1960, Quantizing for minimum distortion, table II."""
    scale = theory.optimal_scale(TABLES["Q4_K"])
    assert (scale, theory.limiting_loss(TABLES["Q4_K"], scale)) == pytest.approx((0.3352, 0.01154), rel=1e-3)


def test_the_analytic_rule_takes_the_tables_own_scale():
    weight = torch.randn(8, 64, generator=torch.Generator().manual_seed(0))
    scales = tightgrid.quantize_matrix(weight, type="IQ4_NL", rule="analytic", engine="rtn").scales.float().abs()
    rms = weight.view(8, 2, 32).square().mean(2).sqrt()
    torch.testing.assert_close(scales, theory.optimal_scale(TABLES["IQ4_NL"]) * rms, rtol=1e-3, atol=0)


def test_the_command(command):
    (row,) = json.loads(command("theory", "--type", "nvfp4", "--json").out)
    assert (row["type"], row["scale"]) == ("NVFP4", theory.optimal_scale(TABLES["NVFP4"]))
    assert "rounds vectors" in command("theory", "--type", "IQ2_S").err
    assert command("theory", "--type", "Q4_K_M").status == 2


@pytest.mark.parametrize("levels", [[1], [0, math.inf], [2, 2]])
def test_what_is_no_table_is_refused(levels):
    with pytest.raises(tightgrid.TightgridError, match="two or more"):
        theory.Table(levels)
