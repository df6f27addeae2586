import torch

from tightgrid.grids import types_worth_trying
from tightgrid.passes.allocation import Choice
from tightgrid.passes.damage import losses
from tightgrid.passes.prices import damages_of
from tightgrid.recipe import resolve
from tightgrid.solver.matrix import Solver


def test_a_type_far_from_the_budget_is_priced_near_its_real_loss_and_a_smaller_one_not_below():
    torch.manual_seed(0)
    x, rows, grids = torch.randn(1024, 256), torch.randn(64, 256), types_worth_trying(256)
    solver = Solver(x.T @ x, resolve("fast", group_size=32), typed=True)
    prices = {"layer": losses(solver, rows, grids, x.T @ x, torch.ones(64))}
    choice = Choice(("layer",), grids, [], 256, is_table=False, priced=("layer",))
    guesses, reals = damages_of(choice, [5.9], prices), damages_of(choice, [], prices)
    ratios = {grid.name: guess / real for grid, guess, real in zip(grids, guesses, reals, strict=True)}
    assert [name for name, ratio in ratios.items() if ratio == 1] == ["IQ4_XS", "Q4_K", "Q5_K", "Q6_K"]
    assert 0.5 < ratios.pop("Q8_0") < 2
    assert min(ratios.values()) > 0.9 and max(ratios.values()) < 2
