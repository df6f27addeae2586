import math

import numpy as np
import pytest
from scipy.integrate import quad

from tightgrid import TightgridError, theory


@pytest.mark.parametrize(("bits", "scale"), [(2, 1.2240), (3, 0.6508), (4, 0.3534), (6, 0.1055), (8, 0.0309)])
def test_the_papers_scales(bits, scale):
    assert round(theory.optimal_scale(theory.largest_code(bits)), 4) == scale


def by_quadrature(m, s):
    def cell(code):
        low, high = max(code - 0.5, 0) * s, (code + 0.5) * s if code < m else math.inf
        return quad(lambda x: (x - code * s) ** 2 * math.exp(-x * x / 2), low, high, epsabs=1e-13)[0]

    return 2 * sum(map(cell, range(m + 1))) / math.sqrt(2 * math.pi)


@pytest.mark.parametrize("m", [1, 3, 7])
def test_the_closed_forms_against_quadrature(m):
    for s in (0.1, 0.7, 2.5):
        assert theory.limiting_loss(m, s) == pytest.approx(by_quadrature(m, s), abs=1e-10)
    s = theory.optimal_scale(m)
    bend = by_quadrature(m, 1.001 * s) + by_quadrature(m, 0.999 * s) - 2 * by_quadrature(m, s)
    assert theory.curvature(m) == pytest.approx(bend / 0.001**2, rel=1e-4)


@pytest.mark.parametrize("m", [1.001, 2.5, 3, 11.3])
def test_derivatives_against_differences(m):
    s, h, loss, slope = 0.4, 1e-5, theory.limiting_loss, theory.loss_derivative
    assert slope(m, s, "s") == pytest.approx((loss(m, s + h) - loss(m, s - h)) / (2 * h), abs=1e-7)
    assert slope(m, s, "m") == pytest.approx((loss(m + h, s) - loss(m - h, s)) / (2 * h), abs=1e-7)
    assert slope(m, s, "ss") == pytest.approx((slope(m, s + h) - slope(m, s - h)) / (2 * h), abs=1e-6)
    assert slope(m, s, "ms") == pytest.approx((slope(m + h, s) - slope(m - h, s)) / (2 * h), abs=1e-6)
    moved = theory.optimal_scale(m + h) - theory.optimal_scale(m - h)
    assert theory.optimal_scale_slope(m) == pytest.approx(moved / (2 * h), rel=1e-4)


def test_one_minimum_which_falls_with_m_and_stays_above_its_bound():
    levels = [1, 1.5, 2, 3, 4.7, 7, 31, 127]
    best = [theory.optimal_scale(m) for m in levels]
    assert (np.diff(best) < 0).all()
    for m, s in zip(levels, best, strict=True):
        scales = np.geomspace(0.02 / m, 8, 60)
        assert (np.sign(theory.loss_derivative(m, scales)) == np.sign(scales - s)).all()
        assert s > math.sqrt(2) / (m + 0.5)


@pytest.mark.parametrize("width", [4, 300])
def test_effective_rank(width):
    assert theory.effective_rank(np.diag([4.0] + [1] * (width - 1))) == pytest.approx((width + 3) / 4)


def test_outside_the_domain():
    with pytest.raises(TightgridError, match="s > 0"):
        theory.limiting_loss(3, 0)
    with pytest.raises(TightgridError, match="non-zero"):
        theory.effective_rank(np.zeros((2, 2)))
