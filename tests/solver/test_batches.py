"""A batch of matrices equals its members one by one."""

import pytest
import tiny
import torch
from safetensors.torch import save_file
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

from tightgrid import TightgridError
from tightgrid.grids import ALL_TYPES
from tightgrid.model.packed import Scheme, packed_members, packed_tensors
from tightgrid.recipe import resolve
from tightgrid.solver.drift import corrected
from tightgrid.solver.gptq import minmax
from tightgrid.solver.losses import relative_losses
from tightgrid.solver.matrix import Solver

NAMES = ["first", "second", "third"]


@pytest.fixture(autouse=True)
def two_waves(monkeypatch):
    monkeypatch.setattr("tightgrid.solver.coupling.WAVES", 2)


def batch(rows, columns, members=3):
    """Weights of sizes that differ, and inputs. No input reaches one column of the last member."""
    problems = [tiny.layer_problem(rows, columns, 300, seed) for seed in range(members)]
    weights, inputs = map(torch.stack, zip(*problems, strict=True))
    inputs[-1, :, 3] = 0
    return weights * 5.0 ** (torch.arange(members) % 3)[:, None, None], inputs


def recipe_and_grid(columns, **options):
    recipe = resolve("fast", **options | ({"pure": True} if "type" in options else {})).with_group_size([columns])
    return recipe, ALL_TYPES[recipe.type] if recipe.type else recipe.grid_at(recipe.bits)


def of_one_matrix(group, grid):
    assert (group.weights.ndim, group.column_cost.ndim, group.hessian.ndim) == (2, 1, 2)
    return minmax(group, grid)


def assert_stores(found, matrix):
    """A group that leaves an end of its grid unused has the same values under two zero points, and either may win."""
    expected, scheme = packed_tensors(matrix), Scheme.of(matrix)
    assert found.keys() == expected.keys()
    free = {"codes", "zero_points"} if "zero_points" in expected else set()
    assert_close(*({part: each[part] for part in each.keys() - free} for each in (found, expected)))
    if free:
        assert torch.equal(scheme.matrix(found).dequantize(), scheme.matrix(expected).dequantize())


@pytest.mark.parametrize("with_fisher", [False, True])
@pytest.mark.parametrize(
    ("columns", "options"),
    [
        (700, {"bits": 3, "group_size": 64}),
        (40, {"bits": 3, "group_size": 16, "groups": "ordered", "rule": "shrink"}),
        (32, {"bits": 3, "group_size": 16, "act_order": False, "rule": "wmse"}),
        *((64, {"bits": 3, "group_size": size, "grid": "affine"}) for size in (16, 64)),
        *((32, {"bits": 4, "rotate": kind}) for kind in ("hadamard", "diagonal", "whiten")),
        *((512, {"type": name}) for name in ("Q3_K", "Q4_K", "IQ4_XS", "IQ3_XXS")),
        *((64, {"type": name}) for name in ("Q5_1", "NVFP4", "MXFP4", "FP8")),
        (256, {"type": "FP8_BLOCK"}),
        (256, {"type": "FP8_BLOCK", "rule": "rtnh"}),
        (32, {"type": "NVFP4", "engine": "gptaq"}),
        (32, {"bits": 3, "refine": 1, "rotate": "hadamard"}),
        (32, {"bits": 3, "rule": f"{__name__}:of_one_matrix"}),
    ],
    ids=str,
)
def test_a_batch_equals_its_members(columns, options, with_fisher, tmp_path):
    (weights, inputs), (recipe, grid) = batch(10, columns), recipe_and_grid(columns, **options)
    hessians, drifts = inputs.mT @ inputs, 0.1 * inputs.roll(1, 1).mT @ inputs
    gradients = torch.randn(3, 20, 6, dtype=torch.float64)
    own, shared = gradients.mT @ gradients, torch.eye(4) + 0.5
    solver = Solver(hessians, recipe, drifts, NAMES, bool(grid.name))
    together = solver.solve(weights, grid, [own, shared] if with_fisher else None)
    values, layers = together.dequantize(torch.float64), [packed_members(each) for each in together.split_rows([4, 6])]
    losses = relative_losses(weights, values, hessians)
    for i, name in enumerate(NAMES):
        solver = Solver(hessians[i], recipe, drifts[i], name, bool(grid.name))
        alone = solver.solve(weights[i], grid, [own[i], shared] if with_fisher else None)
        assert Scheme.of(together) == Scheme.of(alone)
        assert_close(values[i], alone.dequantize(torch.float64))
        assert_stores(packed_tensors(together.member(i)), alone)
        for layer, expected in zip(layers, alone.split_rows([4, 6]), strict=True):
            assert_stores(layer[i], expected)
        assert_close(losses[i], relative_losses(weights[i], values[i], hessians[i]))
    members = layers[0] + layers[1]
    save_file({f"{i}.{part}": each for i, one in enumerate(members) for part, each in one.items()}, tmp_path / "all")


def test_a_batch_is_corrected_for_drift_as_its_members_are():
    weights, inputs = batch(20, 40)
    errors = inputs @ weights.mT + 30 * torch.randn(3, 300, 20)
    sums, counts = (weights, inputs.mT @ inputs, errors.mT @ inputs), [30, 20, 0]
    kept = (torch.arange(30) < torch.tensor(counts)[:, None])[:, :, None]
    together = corrected(*sums, 0.5, (inputs[:, :30] * kept, errors[:, :30] * kept))
    for i, count in enumerate(counts):
        alone = corrected(*(each[i] for each in sums), 0.5, (inputs[i, :count], errors[i, :count]))
        assert_close(together[i], alone)
        assert torch.equal(alone, weights[i]) == (count == 0)


def test_a_member_that_does_not_factor_is_damped_alone_and_one_that_cannot_is_named():
    (weights, inputs), (recipe, grid) = batch(4, 32), recipe_and_grid(32, bits=4)
    hessians = inputs.mT @ inputs
    hessians[1] = torch.ones(32, 32) - 0.3 * torch.eye(32)
    solver = Solver(hessians, recipe, name=NAMES)
    assert solver.factor.dampings == pytest.approx([recipe.damping, 1, recipe.damping])
    for hessian, feedback in zip(hessians, solver.factor.feedback, strict=True):
        assert_close(feedback, Solver(hessian, recipe).factor.feedback)
    weights[2, 0, 0] = torch.nan
    with pytest.raises(TightgridError, match=r"^third: The weights hold NaN"):
        solver.solve(weights, grid)
    for value, message in ((-1, "far from positive"), (torch.inf, "NaN or infinity")):
        hessians[1] = value * torch.eye(32)
        with pytest.raises(TightgridError, match=f"^second: .*{message}"):
            Solver(hessians, recipe, name=NAMES)


class Calls(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        self.count += not function.is_view
        return function(*arguments, **options or {})


@pytest.mark.parametrize("options", [{"bits": 3}, *({"type": name} for name in ("Q4_K", "IQ3_S", "NVFP4"))], ids=str)
def test_the_calls_do_not_grow_with_the_members(options):
    def calls(members):
        weights, inputs = (each.repeat(members // 2, 1, 1) for each in batch(4, 256, 2))
        hessians, (recipe, grid) = inputs.mT @ inputs, recipe_and_grid(256, **options)
        with Calls() as counted:
            target = corrected(weights, hessians, weights, 0.5, (inputs[:, :8], inputs[:, :8, :4]))
            solved = Solver(hessians, recipe, typed=bool(grid.name)).solve(target, grid, [torch.eye(4)])
            relative_losses(weights, solved.dequantize(), hessians), packed_members(solved)
        return counted.count

    calls(2)  # fills the caches
    assert calls(8) == calls(2)
