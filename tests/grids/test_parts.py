"""A grid made of parts that tightgrid has never seen needs no edit in any rule or engine."""

import pytest
import tiny
import torch

from tightgrid.grids import GRIDS, Grid, grid_named
from tightgrid.grids.levels import Integers
from tightgrid.grids.scales import FP16
from tightgrid.recipe import ENGINES, RULES, resolve
from tightgrid.solver.matrix import Solver


class Uneven:
    table = torch.tensor([-4, -2.2, -1.1, -0.35, 0.35, 1.1, 2.2, 4], dtype=torch.float64)
    low, high, bits = -4, 4, 3

    def nearest(self, steps):
        return (steps[..., None] - self.table).abs().argmin(-1).to(steps.dtype)

    def values(self, codes):
        return self.table[codes.long()].to(codes.dtype)


class PowerOfTwo:
    name, bits, largest = "E8M0", 8, 2.0**127

    def nearest(self, scales):
        return scales.abs().clamp(min=2.0**-127).log2().round().exp2().copysign(scales)

    def stored(self, scales):
        return scales.float()


def loss(grid, **options):
    weight, inputs = tiny.layer_problem(rows=24, columns=32)
    solver = Solver(inputs.T @ inputs, resolve("fast", group_size=16, **options))
    matrix = solver.solve(weight, grid, [torch.eye(24) + 0.1])
    return matrix, float(((matrix.dequantize(torch.float64) - weight) @ inputs.T).norm() / (weight @ inputs.T).norm())


@pytest.mark.parametrize("options", [{"rule": r} for r in RULES] + [{"engine": e} for e in ENGINES], ids=str)
def test_every_rule_and_engine_works_on_other_levels_and_scales(options):
    matrix, error = loss(Grid(Uneven(), PowerOfTwo(), 16), refine=1, **options)
    assert torch.equal(matrix.scales.log2(), matrix.scales.log2().round())
    assert torch.isin(matrix.dequantize(torch.float64) / matrix.scales.repeat_interleave(16, 1), Uneven.table).all()
    assert error < 1.5 * loss(Grid(Integers(-3, 3), FP16, 16), refine=1, **options)[1]


def test_searching_among_the_stored_scales_beats_rounding_the_best_real_one():
    weight, _ = tiny.layer_problem(rows=200, columns=16)
    solver, coarse = Solver(torch.eye(16).double(), resolve("paper")), Grid(Integers(-3, 3), PowerOfTwo())
    rounded = coarse.scale.nearest(solver.solve(weight, grid_named("narrow", 3)).scales.double())
    searched = solver.solve(weight, coarse).dequantize(torch.float64)
    assert (searched - weight).norm() < 0.99 * (coarse.project(weight, rounded) - weight).norm()


@pytest.mark.parametrize("bits", range(2, 9))
def test_the_named_grids(bits):
    narrow, full = (GRIDS[name](bits, 64) for name in ("narrow", "full"))
    top = 2 ** (bits - 1) - 1
    assert [(g.low, g.high, g.bits, g.full) for g in (narrow, full)] == [
        (-top, top, bits, False),
        (-top - 1, top, bits, True),
    ]
    assert full.stored_bits(10, 100) == 10 * (100 * bits + 2 * 16)
