import numpy as np
import pytest
import tiny
import torch
from torch.testing import assert_close

from tightgrid import quantize_matrix
from tightgrid.solver.hadamard import hadamard, paley
from tightgrid.solver.rotation import choose_rotation


@pytest.mark.parametrize("order", [12, 20, 28, 36, 76, 148, 344, 684, 924])
def test_paley_cores_are_exactly_orthogonal(order):
    core = paley(order).astype(float)  # exact at these sizes, and BLAS multiplies it
    assert (np.abs(core) == 1).all()
    assert (core @ core.T == order * np.eye(order)).all()


@pytest.mark.parametrize("width", [1, 2, 7, 30, 128, 576, 768, 896, 4864, 10944, 11008, 13696, 14336, 29568])
def test_every_width_has_a_flat_orthogonal_transform(width):
    x = torch.cat([torch.eye(1, width), torch.randn(3, width)]).double()
    y = hadamard(x)
    assert_close(y @ y.T, x @ x.T)
    assert_close(hadamard(y, inverse=True), x)
    assert y[0].abs().max() <= (2 / width) ** 0.5 + 1e-12


def test_the_fast_form_is_the_kronecker_product():
    sylvester = np.kron(np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]), [[1, 1], [1, -1]])
    assert_close(hadamard(torch.eye(96).double()), torch.from_numpy(np.kron(paley(12), sylvester) / 96**0.5))


@pytest.mark.parametrize("kind", ["hadamard", "diagonal", "whiten"])
def test_a_rotation_leaves_the_layers_output_unchanged(kind):
    weight, inputs = tiny.layer_problem()
    rotation = choose_rotation(kind, inputs.T @ inputs, 0.01, 0, "layer")
    rotated = rotation.inputs(inputs)
    assert_close(rotated @ rotation.weights(weight).T, inputs @ weight.T)
    assert_close(rotation.restore(rotation.weights(weight)), weight)
    assert_close(rotation.gram(inputs.T @ inputs), rotated.T @ rotated)


def test_the_hessian_keeps_its_spectrum_and_signs_follow_seed_and_name():
    inputs = tiny.layer_problem()[1]
    hessian = inputs.T @ inputs
    rotations = [choose_rotation("hadamard", hessian, 0, *key) for key in ((0, "a"), (0, "a"), (1, "a"), (0, "b"))]
    assert_close(torch.linalg.eigvalsh(rotations[0].gram(hessian)), torch.linalg.eigvalsh(hessian))
    assert [torch.equal(rotations[0].signs, other.signs) for other in rotations[1:]] == [True, False, False]


def test_rotation_tames_outliers():
    weight = tiny.layer_problem(30, 256)[0]
    weight[:, :3] *= 20
    errors = [
        quantize_matrix(weight, bits=3, preset="paper", rotate=kind).dequantize() - weight
        for kind in ("none", "hadamard")
    ]
    assert errors[1].norm() < 0.7 * errors[0].norm()
