"""llama.cpp's types, one matrix at a time."""

import gguf
import pytest
import tiny
import torch

import tightgrid
from tightgrid import TightgridError
from tightgrid.formats.gguf.blocks import encode
from tightgrid.grids import TYPES
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.recipe import ENGINES, RULES


@pytest.fixture(scope="module")
def problem():
    weight, inputs = tiny.layer_problem(rows=16, columns=256, tokens=600)
    return weight.float(), (inputs.T @ inputs).float()


def loss(matrix, weight, hessian):
    error = matrix.dequantize() - weight
    return float(((error @ hessian) * error).sum() / ((weight @ hessian) * weight).sum())


def awkward(seed):
    torch.manual_seed(seed)
    weight = torch.randn(14, 512) * torch.logspace(-7, 1, 14)[:, None]
    weight[0], weight[1], weight[2], weight[3, 32:300] = 0, 0.37, -2.5, 0
    weight[4], weight[5] = torch.rand(512) + 1, -torch.rand(512) - 1
    weight[8:, ::97] *= 200
    return weight


@pytest.mark.parametrize("name", TYPES)
@pytest.mark.parametrize("seed", [0, 1])
def test_ggufs_decoder_and_the_native_layout_give_exactly_the_values_that_the_sweep_chose(name, seed):
    weight, inputs = awkward(seed), torch.randn(700, 512) * torch.randn(512).exp()
    inputs[:, 5] = 0
    matrix = tightgrid.quantize_matrix(weight, inputs.T @ inputs, type=name.lower(), preset=["fast", "paper"][seed])
    data, values = encode(matrix, name), matrix.dequantize()
    assert torch.equal(torch.from_numpy(gguf.dequantize(data.numpy(), gguf.GGMLQuantizationType[name])), values)
    assert 8 * data.numel() == TYPES[name].stored_bits(14, 512)
    assert torch.equal(Scheme.of(matrix).matrix(packed_tensors(matrix)).dequantize(), values)
    assert values[0].abs().max() < 1e-6
    assert tiny.distance(values[1:3, 6:], weight[1:3, 6:]) < (0.5 if name.startswith(("IQ2", "IQ3")) else 0.05)


@pytest.mark.parametrize("name", ["Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0"])
def test_even_without_a_hessian_it_loses_less_than_the_reference_quantizer(name, problem):
    weight, kind = problem[0], gguf.GGMLQuantizationType[name]
    theirs = torch.from_numpy(gguf.dequantize(gguf.quantize(weight.numpy(), kind), kind))
    assert tiny.distance(tightgrid.quantize_matrix(weight, type=name).dequantize(), weight) < 0.97 * tiny.distance(
        theirs, weight
    )


def test_each_bit_takes_most_of_the_loss_away_and_feedback_does_too(problem):
    losses = [loss(tightgrid.quantize_matrix(*problem, type=f"Q{bits}_K"), *problem) for bits in range(2, 7)]
    assert all(finer < 0.4 * coarser for coarser, finer in zip(losses, losses[1:], strict=False))
    assert losses[2] < 0.6 * loss(tightgrid.quantize_matrix(*problem, type="Q4_K", engine="rtn"), *problem)


@pytest.mark.parametrize("name", ["Q4_K", "IQ4_XS"])
@pytest.mark.parametrize(
    "options", [{"rule": r} for r in RULES] + [{"engine": e, "refine": 1} for e in ENGINES], ids=str
)
def test_every_rule_and_engine_solves_a_type_as_it_is_stored(name, options, problem):
    matrix = tightgrid.quantize_matrix(*problem, type=name, **options)
    decoded = gguf.dequantize(encode(matrix, name).numpy(), gguf.GGMLQuantizationType[name])
    assert torch.equal(torch.from_numpy(decoded), matrix.dequantize())
    assert loss(matrix, *problem) < 1.6 * loss(
        tightgrid.quantize_matrix(*problem, bits=4, group_size=32, **options), *problem
    )


def test_a_codebook_loses_less_than_the_scalar_type_that_is_no_smaller(problem):
    order = ("IQ3_S", "Q3_K", "IQ3_XXS", "IQ2_S", "Q2_K", "IQ2_XS", "IQ2_XXS")
    losses = [loss(tightgrid.quantize_matrix(*problem, type=name), *problem) for name in order]
    assert losses == sorted(losses)


@pytest.mark.parametrize("options", [{"rule": r} for r in RULES] + [{"engine": e} for e in ENGINES], ids=str)
def test_every_rule_and_engine_keeps_to_a_codebook(options, problem):
    weight, hessian = problem[0][:4].double(), problem[1]
    matrix = tightgrid.quantize_matrix(weight, hessian, type="IQ3_XXS", refine=1, **options)
    decoded = gguf.dequantize(encode(matrix, "IQ3_XXS").numpy(), gguf.GGMLQuantizationType.IQ3_XXS)
    assert torch.equal(torch.from_numpy(decoded), matrix.dequantize())
    assert loss(matrix, weight.float(), hessian) < 0.06


def test_a_vector_that_the_codebook_lacks_is_not_stored(problem):
    matrix = tightgrid.quantize_matrix(*problem, type="IQ2_XS")
    matrix.codes[0, 0] *= -1
    with pytest.raises(TightgridError, match="codebook does not have"):
        packed_tensors(matrix)


def test_a_paired_engine_makes_up_for_the_drift_of_the_offsets_too():
    weight, inputs = (each.float() for each in tiny.layer_problem(rows=16, columns=256, tokens=600))
    ours = inputs + 0.05 * inputs.roll(1, 1)
    matrix = tightgrid.quantize_matrix(
        weight, ours.T @ ours, drift=(inputs - ours).T @ ours, type="Q5_K", engine="qronos"
    )
    assert tiny.distance(ours @ matrix.dequantize().T, inputs @ weight.T) < 0.6 * tiny.distance(
        ours @ weight.T, inputs @ weight.T
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"type": "Q4_K"}, "multiple of 256 weights, not of 96. IQ4_NL fits"),
        ({"type": "Q4_K_M"}, "Q4_K_M"),
        ({"type": "Q4_0", "bits": 4}, "exclude each other"),
        ({"type": "Q4_0", "group_size": 64}, "leave out --group-size"),
        ({"size": "1MB"}, "one matrix takes bits or a type"),
    ],
)
def test_what_one_matrix_cannot_take(options, message):
    with pytest.raises(TightgridError, match=message):
        tightgrid.quantize_matrix(torch.ones(2, 96), **options)
