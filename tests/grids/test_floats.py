"""NVFP4, MXFP4 and FP8, one matrix at a time."""

import gguf
import pytest
import tiny
import torch
from compressed_tensors.quantization.quant_args import FP4_E2M1_DATA
from torch.testing import assert_close

import tightgrid
from tightgrid.formats.gguf.blocks import encode
from tightgrid.grids import FLOAT_TYPES
from tightgrid.grids.levels import E2M1, E4M3
from tightgrid.kernels import search, sweep
from tightgrid.model.packed import Scheme, packed_tensors
from tightgrid.recipe import ENGINES, RULES


@pytest.fixture(scope="module")
def problem():
    weight, inputs = tiny.layer_problem(rows=132, columns=160, tokens=400)
    return 0.02 * weight.float(), (inputs.T @ inputs).float()


def loss(matrix, weight, hessian):
    error = matrix.dequantize() - weight
    return float(((error @ hessian) * error).sum() / ((weight @ hessian) * weight).sum())


def assert_can_be_stored(matrix):
    scheme, tensors = Scheme.of(matrix), packed_tensors(matrix)
    assert {name: (tuple(part.shape), part.dtype) for name, part in tensors.items()} == scheme.layout()
    assert 8 * sum(part.nbytes for part in tensors.values()) == scheme.stored_bits
    assert torch.equal(scheme.matrix(tensors).dequantize(), matrix.dequantize())
    assert torch.equal(scheme.matrix(tensors, slice(-3, None)).dequantize(), matrix.dequantize()[-3:])


@pytest.mark.parametrize(
    ("levels", "cast"),
    [(E2M1, FP4_E2M1_DATA.cast_to_fp4), (E4M3, lambda x: x.clamp(-448, 448).to(torch.float8_e4m3fn).float())],
)
def test_both_paths_round_as_the_hardware_does_ties_included(levels, cast):
    entries = torch.tensor(levels.entries)
    middles = (entries[1:] + entries[:-1]) / 2
    steps = torch.cat([entries, middles, middles * 1.001, middles * 0.999, 3 * entries, entries * (1 - 2**-24)])
    grid, ones = FLOAT_TYPES["FP8" if levels is E4M3 else "NVFP4"], torch.ones(1, len(steps))
    for rounder in (sweep.round_columns, sweep.round_columns_reference):
        errors, codes = steps[None].clone(), torch.empty_like(ones, dtype=torch.int8)
        rounder(steps[None].clone(), errors, torch.ones(1, 1), ones, torch.zeros(1).long(), grid, codes)
        assert torch.equal(levels.values(codes[0].float()), cast(steps))
        assert torch.equal(errors[0], steps - cast(steps))
    torch.manual_seed(0)
    arguments = torch.randn(9, 70), (torch.rand(9, 6) + 0.1) * 4 / levels.high, torch.rand(70), grid
    assert_close(search.rounding_losses(*arguments), search.rounding_losses_reference(*arguments), rtol=1e-3, atol=0)


# The most relative error of a row, and the first of the growing rows that is large enough beside the largest one.
# NVFP4 and FP8 in blocks share a scale between rows, under which smaller ones vanish.
ROW_ERRORS = {"MXFP4": (0.24, 3), "NVFP4": (0.11, 9), "FP8": (0.027, 3), "FP8_BLOCK": (0.03, 9)}


@pytest.mark.parametrize("name", FLOAT_TYPES)
def test_awkward_weights_can_be_stored(name):
    torch.manual_seed(0)
    weight = torch.randn(14, 160) * torch.logspace(-9, 1, 14)[:, None]
    weight[0], weight[1], weight[2], weight[3, 32:100] = 0, 0.37, -2.5, 0
    weight[8:, ::97] *= 20
    most, first = ROW_ERRORS[name]
    allowed = torch.tensor([1 if 3 <= row < first else most for row in range(14)]).double()
    for given in (weight * 0, weight * 1e-9, weight):
        assert_can_be_stored(matrix := tightgrid.quantize_matrix(given, type=name.lower()))
        assert ((matrix.dequantize() - given).double().norm(dim=1) <= allowed * given.double().norm(dim=1)).all()
        assert (matrix.scales > 0).all()
    if name == "MXFP4":
        decoded = gguf.dequantize(encode(matrix, name).numpy(), gguf.GGMLQuantizationType.MXFP4)
        assert torch.equal(torch.from_numpy(decoded), matrix.dequantize())


@pytest.mark.parametrize(("name", "dtype"), [("NVFP4", torch.float8_e4m3fn), ("MXFP4", torch.float8_e8m0fnu)])
def test_the_search_finds_the_best_of_all_scales_that_can_be_stored(name, dtype, problem):
    weight = problem[0][:8, :64]
    matrix = tightgrid.quantize_matrix(weight, type=name, engine="rtn")
    every = torch.arange(1, 127, dtype=torch.uint8).view(dtype).float() * packed_tensors(matrix).get("tensor_scale", 1)
    groups = weight.reshape(-1, 1, matrix.group_size)
    least = (matrix.grid.project(groups, every[:, None]) - groups).square().sum(2).amin(1).sum()
    assert float((matrix.dequantize() - weight).square().sum()) == pytest.approx(float(least), rel=1e-4)
    assert torch.equal(matrix.dequantize().bfloat16().float(), matrix.dequantize())


@pytest.mark.parametrize(("name", "most"), [("NVFP4", 0.75), ("MXFP4", 0.95), ("FP8", 0.95)])
def test_searching_beats_min_max_and_feedback_beats_rounding(name, most, problem):
    ours, plain, rounded = (
        loss(tightgrid.quantize_matrix(*problem, type=name, **options), *problem)
        for options in ({}, {"rule": "minmax"}, {"engine": "rtn"})
    )
    assert ours < most * plain
    assert ours < 0.7 * rounded


@pytest.mark.parametrize(("name", "most"), [("NVFP4", 0.02), ("FP8_BLOCK", 0.002)])
def test_every_rule_and_engine_keeps_to_what_can_be_stored(name, most, problem):
    few = {"candidates": 6, "search_window": (-0.2, 0.1)}
    for options in [{"rule": r} for r in RULES if r != "shrink"] + [{"engine": e, "refine": 1} for e in ENGINES]:
        assert_can_be_stored(matrix := tightgrid.quantize_matrix(*problem, type=name, **few | options))
        assert loss(matrix, *problem) < most, options


def test_fp8_in_groups_of_128_is_fp8_in_blocks(problem):
    matrix = tightgrid.quantize_matrix(problem[0], type="fp8", group_size=128, engine="rtn", rule="minmax")
    assert packed_tensors(matrix)["scales"].shape == (2, 2)
    assert float(matrix.scales[-1, -1]) == pytest.approx(float(problem[0][128:, 128:].abs().max()) / 448, rel=2**-8)
