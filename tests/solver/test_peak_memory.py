"""What the solver allocates, counted as torch hands it out."""

import weakref

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tightgrid.grids import ALL_TYPES
from tightgrid.recipe import resolve
from tightgrid.solver.drift import corrected
from tightgrid.solver.gptq import factorize
from tightgrid.solver.hessian import submatrix
from tightgrid.solver.matrix import Solver
from tightgrid.solver.memory import solve_bytes
from tightgrid.solver.rotation import choose_rotation
from tightgrid.solver.shrinkage import shrinkage


class Allocations(TorchDispatchMode):
    held = peak = 0

    def _free(self, size):
        self.held -= size

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **options or {})
        if not any(each.alias_info for each in function._schema.returns) and "view" not in str(function):
            for storage in (each.untyped_storage() for each in tree_leaves(result) if isinstance(each, torch.Tensor)):
                self.held += storage.nbytes()
                weakref.finalize(storage, self._free, storage.nbytes())
            self.peak = max(self.peak, self.held)
        return result


@pytest.mark.parametrize(
    "step",
    [
        lambda hessian, x: factorize(hessian, 0.01).feedback,
        lambda hessian, x: factorize(hessian, 0).feedback,  # it fails several times first
        lambda hessian, x: shrinkage(hessian, x[-8:], len(x), 0.3),
        lambda hessian, x: submatrix(hessian, x[0].argsort()),
        lambda hessian, x: corrected(x[:4], hessian, x[:4], 0.5, (x[-8:], x[-8:, :4])),
        lambda hessian, x: choose_rotation("hadamard", hessian, 0, 0, "").gram(hessian),
    ],
)
def test_a_wide_hessian_is_copied_once(step, monkeypatch):
    x = torch.randn(100, 333, generator=torch.Generator().manual_seed(0))
    expected = step(hessian := x.T @ x, x)
    for name in ("hessian.STRIP", "rotation.STRIP", "shrinkage._WIDEST_KEPT"):
        monkeypatch.setattr(f"tightgrid.solver.{name}", 16)
    with Allocations() as counted:
        found = step(hessian, x)
    assert 1 <= counted.peak / hessian.nbytes < 1.3
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    ("rows", "columns", "options"),
    [
        (512, 256, {"preset": "balanced", "type": "Q4_K", "pure": True}),
        (64, 512, {"preset": "balanced", "bits": 4}),
        (512, 128, {"preset": "fast", "bits": 4, "grid": "affine", "group_size": 64}),
        (256, 128, {"preset": "paper", "bits": 4}),
        (64, 256, {"preset": "fast", "bits": 4, "engine": "rescomp", "refine": 1, "rotate": "hadamard"}),
    ],
    ids=str,
)
def test_a_solve_stays_within_its_forecast(rows, columns, options):
    recipe, weights = resolve(**options).with_group_size([columns]), torch.randn(2, rows, columns)
    grid = ALL_TYPES[recipe.type] if recipe.type else recipe.grid_at(recipe.bits)
    hessians = torch.arange(columns).float().diag().repeat(2, 1, 1)  # the first column is dead, which costs a copy
    fisher = [torch.eye(rows)] if recipe.fisher else None
    with Allocations() as counted:
        target = corrected(weights, hessians, weights, recipe.drift) if recipe.drift else weights
        Solver(hessians, recipe, typed=bool(grid.name)).solve(target, grid, fisher)
    assert 0.3 < counted.peak / solve_bytes(rows, columns, recipe, 2) <= 1
