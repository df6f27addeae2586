import pytest
import torch

from tightgrid.kernels.layout import transposed
from tightgrid.kernels.precision import BF16, FP32, INT16
from tightgrid.solver.hessian import Gram

SHAPES = [(96, 96, 96), (208, 576, 272), (101, 333, 97), (128, 1000, 530)]


def relative_error(found, exact):
    return float((found - exact).norm() / exact.norm())


@pytest.mark.parametrize("column_major", [(False, False), (False, True), (True, False), (True, True)])
@pytest.mark.parametrize(("rows", "depth", "columns"), SHAPES)
def test_an_integer_product_is_finer_than_bf16_in_any_layout(rows, depth, columns, column_major):
    torch.manual_seed(0)
    factors = torch.randn(rows, depth), torch.randn(depth, columns)
    left, right = (each.T.contiguous().T if turn else each for each, turn in zip(factors, column_major, strict=True))
    exact, total = left @ right, torch.randn(rows, columns) * depth**0.5
    assert (
        0
        < relative_error(INT16.product(left, right), exact)
        < relative_error((left.bfloat16() @ right.bfloat16()).float(), exact) / 4
    )
    expected = total + exact
    assert INT16.product(left, right, total) is total
    assert relative_error(total, expected) < 6e-4


def test_rows_of_any_size_keep_their_own_precision_and_no_sum_overflows():
    torch.manual_seed(0)
    rows = torch.randn(128, 640) * torch.logspace(-9, 9, 128)[:, None]
    rows[1], rows[2], rows[3], rows[4] = 1, -1, torch.eye(640)[7], torch.eye(640)[9] * -3  # the largest sums and terms
    norms = rows.norm(dim=1)
    errors = (INT16.product(rows, rows.T) - rows.double() @ rows.double().T) / norms / norms[:, None]
    assert errors.abs().max() < 1.2e-3


@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("column_major", [False, True])
def test_zeros_stay_zeros_and_what_is_not_finite_shows_in_its_row_alone(bad, column_major):
    torch.manual_seed(0)
    left = torch.randn(96, 96).T if column_major else torch.randn(96, 96)
    left[3], left[5, 7] = 0, bad
    found = INT16.product(left, torch.randn(96, 96))
    assert not found[3].any()
    assert not found[5].isfinite().any()
    assert int(found.isfinite().all(1).sum()) == 95


def test_the_product_does_not_depend_on_the_threads_or_the_batch():
    torch.manual_seed(0)
    left, right, threads = torch.randn(400, 300), torch.randn(300, 700), torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        alone = INT16.product(left[100:], right)
        torch.set_num_threads(2)
        assert INT16.product(left, right)[100:].equal(alone)
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("width", [96, 200, 560])
def test_a_gram_matrix_of_integer_products_and_float_ones_is_whole_and_symmetric(width):
    torch.manual_seed(0)
    x, gram = torch.randn(700, width) * torch.logspace(-3, 3, width), Gram(width, torch.device("cpu"), INT16)
    for part in x.split([330, 20, 350]):
        gram.add(part)
    found, norms = gram.matrix(), x.norm(dim=0)
    assert found.equal(found.T)
    assert 1e-5 < ((found - x.T @ x) / norms / norms[:, None]).abs().max() < 3e-4


def test_gradients_pass_through_an_integer_layer():
    torch.manual_seed(0)
    x, weight, bias = torch.randn(2, 64, 100, requires_grad=True), torch.randn(130, 100), torch.randn(130)
    found = INT16.linear(x, weight, bias)
    assert INT16.linear(x.detach(), INT16.prepared(weight), bias).equal(found)
    exact = FP32.linear(x, weight, bias)
    assert 0 < relative_error(found.detach(), exact.detach()) < 6e-4
    assert 0 < relative_error(*(torch.autograd.grad(y.square().sum(), x)[0] for y in (found, exact))) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.int8])
def test_a_large_matrix_is_transposed_as_torch_does(dtype):
    torch.manual_seed(0)
    matrix, order = torch.randn(1500, 1501).mul_(20).to(dtype), torch.randperm(1501)
    assert transposed(matrix).equal(matrix.T)
    assert transposed(matrix, order).equal(matrix.T[order])


def test_beside_bf16_a_cpu_multiplies_fp32_factors_in_integers_and_leaves_bf16_ones_as_they_are():
    left, right = torch.randn(2, 128, 128, generator=torch.Generator().manual_seed(0))
    assert BF16.product(left, right).equal(INT16.product(left, right))
    assert BF16.product(left.bfloat16(), right.bfloat16()).equal(left.bfloat16() @ right.bfloat16())
