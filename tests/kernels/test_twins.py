"""Each compiled kernel equals the torch code that other devices run."""

import pytest
import torch
from torch.testing import assert_close

from tightgrid.grids import TYPES, grid_named
from tightgrid.kernels import packing, product, search, sweep, tuning
from tightgrid.kernels.weights import rows_product_torch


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
    assert torch.equal(packing.pack_torch(codes, bits), words)
    assert torch.equal(packing.unpack(words, bits, columns), codes)
    assert torch.equal(packing.unpack_torch(words, bits, columns), codes)


@pytest.mark.parametrize("shrink", [False, True])
@pytest.mark.parametrize("grid", [grid_named("narrow", 2), grid_named("full", 4), TYPES["IQ4_NL"]])
def test_search(shrink, grid):
    arguments = torch.randn(9, 70), torch.randn(9, 6), torch.rand(70), grid, shrink
    assert_close(search.rounding_losses(*arguments), search.rounding_losses_torch(*arguments), rtol=1e-4, atol=0)


@pytest.mark.parametrize("name", ["Q4_K", "IQ4_XS"])
def test_search_with_offsets(name):
    grid = TYPES[name]
    arguments = torch.randn(70, 32), torch.rand(70, 21) * 4 / grid.high, -torch.rand(70, 21), torch.rand(32), grid
    assert_close(search.shifted_losses(*arguments), search.shifted_losses_torch(*arguments), rtol=1e-3, atol=0)


@pytest.mark.parametrize("grid", [grid_named("full", 3), TYPES["IQ4_NL"]])
@pytest.mark.parametrize(("columns", "rows"), [(1, 1), (13, 64), (40, 131)])
def test_sweep(columns, rows, grid):
    weights, scales = torch.randn(columns, rows).double(), torch.randn(3, rows).double() * 3 / grid.high
    feedback, groups = 0.1 * torch.randn(columns, columns).double(), torch.randint(3, (columns,))
    results = []
    for rounder in (sweep.round_columns, sweep.round_columns_torch):
        values, errors, codes = weights.clone(), weights.clone(), torch.empty(columns, rows, dtype=torch.int8)
        rounder(values, errors, feedback, scales, groups, grid, codes)
        results.append((values, errors, codes))
    assert_close(*results)


def test_tuning():
    start, scales = torch.randint(-4, 4, (6, 2, 21), dtype=torch.int8), torch.randn(6, 2)
    gradients, results = torch.randn(8, 6, 2, 21) + 0.5, []
    for step in (tuning.step_codes, tuning.step_codes_torch):
        codes, state = start.clone(), torch.stack([start, 0 * start, 0 * start]).float()
        totals = [step(gradient, scales, state, codes, grid_named("full", 3), 0.17) for gradient in gradients]
        results.append((totals, state, codes))
    assert_close(*results)
    assert ((codes - start) * scales[:, :, None]).mean() < 0  # the weights moved against their gradient


@pytest.mark.parametrize("bits", range(2, 9))
@pytest.mark.parametrize(("columns", "group_size"), [(32, 32), (576, 128), (672, 96), (1056, 1056)])
def test_product(bits, columns, group_size):
    codes = torch.randint(-(2 ** (bits - 1)), 2 ** (bits - 1), (37, columns), dtype=torch.int8)
    scales = torch.randn(37, -(-columns // group_size)).half() / 2**bits
    x, words = torch.randn(3, columns), packing.pack(codes, bits)
    expected = rows_product_torch(
        x, packing.PackedRows(words, scales, None, None, grid_named("full", bits), group_size, columns)
    )
    assert_close(product.packed_product(x, words, scales, bits, group_size), expected, atol=1e-4, rtol=1e-4)


def test_product_reads_every_finite_fp16_scale():
    scales = torch.arange(-(2**15), 2**15).short().view(torch.float16)
    scales = scales[scales.isfinite()][:, None]
    words = packing.pack(torch.ones(len(scales), 8, dtype=torch.int8), 4)
    assert torch.equal(product.packed_product(torch.eye(8)[:1], words, scales, 4, 8), scales.T.float())
