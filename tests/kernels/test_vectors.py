"""The search of a codebook."""

import itertools

import pytest
import torch
from torch.testing import assert_close

from tightgrid.grids import TYPES
from tightgrid.kernels import packing, vectors
from tightgrid.solver.gptq import factorize, sweep_with_losses

BOOKS = pytest.mark.parametrize("name", ["IQ2_XXS", "IQ2_XS", "IQ2_S", "IQ3_XXS", "IQ3_S"])


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def spread(book, *shape):
    return torch.randn(shape) * book.entries(torch.ones(1)).square().mean().sqrt()


@BOOKS
def test_the_kernels_equal_their_references(name):
    book = TYPES[name].levels
    arguments = spread(book, 37, 16), (torch.rand(37, 3) + 0.5) / book.gain, torch.rand(16) + 0.1, book
    assert_close(vectors.vector_losses(*arguments), vectors.vector_losses_reference(*arguments), rtol=1e-3, atol=0)
    arguments = spread(book, 37, 8), (torch.eye(8) + 0.2 * torch.randn(8, 8)).tril(), book
    assert torch.equal(vectors.nearest_vectors(*arguments), vectors.nearest_vectors_reference(*arguments))


@pytest.mark.parametrize("name", ["IQ2_XXS", "IQ3_XXS"])
def test_it_finds_the_cheapest_vector_with_an_even_number_of_minus_signs(name):
    book, cost = TYPES[name].levels, torch.rand(8) + 0.1
    steps, entries = spread(book, 12, 8), book.entries(cost)
    signs = torch.tensor([each for each in itertools.product((1, -1), repeat=8) if each.count(-1) % 2 == 0])
    parts = (steps[:, None] * signs).view(12, 128, -1, 1, book.width) - entries
    least = (parts.square() * cost.view(-1, 1, book.width)).sum(4).amin(3).sum(2).amin(1)
    codes = vectors.nearest_vectors(steps, cost.sqrt().diag(), book)
    assert_close((steps - codes).square() @ cost, least, rtol=1e-3, atol=0)
    assert not ((codes < 0).sum(1) % 2).any()
    assert torch.equal(book.nearest(steps * book.gain), vectors.nearest_vectors(steps, torch.eye(8), book))


def test_a_sweep_of_vectors_knows_its_loss_and_gains_by_each_vectors_own_block():
    grid, inputs = TYPES["IQ2_S"], torch.randn(200, 3, 8) + 1.5 * torch.randn(200, 3, 1)
    factor = factorize(inputs.flatten(1).T @ inputs.flatten(1), 0.01, act_order=False)
    weights, scales = spread(grid.levels, 24, 200) * grid.levels.gain, torch.ones(1, 200)
    swept, losses = sweep_with_losses(weights, factor.feedback, factor.column_cost, scales, grid)
    assert_close(swept.errors, weights - grid.values(swept.codes, scales))
    assert_close(losses, (factor.damped @ swept.errors * swept.errors).sum(0), rtol=1e-3, atol=0)
    errors = weights - grid.project(weights.T, scales.T).T
    assert losses.sum() < 0.7 * (factor.damped @ errors * errors).sum()


def test_fields_wider_than_a_byte_are_packed():
    numbers = torch.randint(-(2**25), 2**25, (3, 33), dtype=torch.int32)
    assert torch.equal(words := packing.pack(numbers, 26), packing.pack_reference(numbers, 26))
    assert torch.equal(packing.unpack(words, 26, 33), numbers)
    assert torch.equal(packing.unpack_reference(words, 26, 33), numbers)
