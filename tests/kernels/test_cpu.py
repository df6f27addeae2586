"""Each CPU kernel equals its reference in torch."""

import pytest
import torch
from torch.testing import assert_close

from tightgrid.grids import TYPES, grid_named
from tightgrid.kernels import packing, product, search, sweep, tuning
from tightgrid.kernels.dispatch import Operation


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("bits", range(2, 9))
@pytest.mark.parametrize("columns", [1, 11, 32, 97])
def test_packing(bits, columns):
    codes = torch.randint(-(2 ** (bits - 1)), 2 ** (bits - 1), (5, columns), dtype=torch.int8)
    words = packing.pack(codes, bits)
    stream = sum((code + 2 ** (bits - 1)) << (bits * index) for index, code in enumerate(codes[0].tolist()))
    assert words[0].numpy().tobytes() == stream.to_bytes(4 * words.shape[1], "little")
    assert torch.equal(packing.pack_reference(codes, bits), words)
    assert torch.equal(packing.unpack(words, bits, columns), codes)
    assert torch.equal(packing.unpack_reference(words, bits, columns), codes)


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("grid", [grid_named("narrow", 2), grid_named("full", 4), TYPES["IQ4_NL"]])
def test_search(shrink, grid):
    arguments = torch.randn(9, 70), torch.randn(9, 6), torch.rand(70), grid, shrink
    assert_close(search.rounding_losses(*arguments), search.rounding_losses_reference(*arguments), rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["Q4_K", "IQ4_XS"])
def test_search_with_offsets(name):
    grid = TYPES[name]
    arguments = torch.randn(70, 32), torch.rand(70, 21) * 4 / grid.high, -torch.rand(70, 21), torch.rand(32), grid
    assert_close(search.shifted_losses(*arguments), search.shifted_losses_reference(*arguments), rtol=1e-3, atol=0)


@pytest.mark.parametrize("grid", [grid_named("full", 3), TYPES["IQ4_NL"]])
@pytest.mark.parametrize(("columns", "rows"), [(1, 1), (13, 64), (40, 131)])
def test_sweep(columns, rows, grid):
    weights, scales = torch.randn(columns, rows).double(), torch.randn(3, rows).double() * 3 / grid.high
    feedback, groups = 0.1 * torch.randn(columns, columns).double(), torch.randint(3, (columns,))
    results = []
    for rounder in (sweep.round_columns, sweep.round_columns_reference):
        values, errors, codes = weights.clone(), weights.clone(), torch.empty(columns, rows, dtype=torch.int8)
        rounder(values, errors, feedback, scales, groups, grid, codes)
        results.append((values, errors, codes))
    assert_close(*results)


def test_tuning():
    start, scales = torch.randint(-4, 4, (6, 2, 21), dtype=torch.int8), torch.randn(6, 2)
    gradients, results = torch.randn(8, 6, 2, 21) + 0.5, []
    for step in (tuning.step_codes, tuning.step_codes_reference):
        codes, state = start.clone(), torch.stack([start, 0 * start, 0 * start]).float()
        totals = [step(gradient, scales, state, codes, grid_named("full", 3), 0.17) for gradient in gradients]
        results.append((totals, state, codes))
    assert_close(*results)
    assert ((codes - start) * scales[:, :, None]).mean() < 0  # the weights moved against their gradient


@pytest.mark.parametrize(
    ("bits", "columns", "group_size"),
    [(bits, columns, columns) for bits in range(2, 9) for columns in (32, 1056)]
    + [(3, 576, 128), (4, 576, 128), (2, 672, 96), (5, 672, 96)],
)
def test_product(bits, columns, group_size):
    """Each width compiles a kernel, and so does each number of lanes that share a scale: 8, 4, 2 or 1."""
    codes = torch.randint(-(2 ** (bits - 1)), 2 ** (bits - 1), (37, columns), dtype=torch.int8)
    scales = torch.randn(37, -(-columns // group_size)).half() / 2**bits
    x, words = torch.randn(3, columns), packing.pack(codes, bits)
    packed = packing.PackedRows(words, scales, None, None, grid_named("full", bits), group_size, columns)
    assert product.PRODUCT.cpu_accepts(x, packed)
    assert_close(product.rows_product(x, packed), product.rows_product_reference(x, packed), atol=1e-4, rtol=1e-4)


def test_product_reads_every_finite_fp16_scale():
    scales = torch.arange(-(2**15), 2**15).short().view(torch.float16)
    scales = scales[scales.isfinite()][:, None]
    words = packing.pack(torch.ones(len(scales), 8, dtype=torch.int8), 4)
    packed = packing.PackedRows(words, scales, None, None, grid_named("full", 4), 8, 8)
    assert torch.equal(product.PRODUCT.cpu(torch.eye(8)[:1], packed), scales.T.float())


def test_the_reference_runs_where_no_kernel_accepts_the_arguments():
    operation = Operation(lambda x: "reference", cpu=lambda x: "cpu", cpu_accepts=lambda x: len(x) == 1)
    tensors = torch.ones(1), torch.ones(2), torch.ones(1, device="meta")
    assert [operation(x) for x in tensors] == ["cpu", "reference", "reference"]
