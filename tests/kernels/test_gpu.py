"""The Triton kernels, with no GPU: interpreted, compiled ahead of time, and counted on the emulated device."""

import importlib.util
import multiprocessing
import os

import on_triton
import pytest
import tiny
import torch
from torch.testing import assert_close

import tightgrid

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("triton") and "CI" not in os.environ, reason="needs Triton"
)

SCALARS = ("narrow2", "full3", "affine8", "Q4_K", "Q8_0", "IQ4_NL", "NVFP4", "FP8")
BOOKS = ("IQ2_XXS", "IQ2_XS", "IQ2_S", "IQ3_XXS", "IQ3_S")
INTERPRETED = [
    *(("round_columns", levels) for levels in ("narrow2", "affine8", "IQ4_NL", "NVFP4", "FP8")),
    *(("round_groups", grid) for grid in ("full3", "Q2_K", "IQ2_XS")),
    *(("shifted_losses", levels) for levels in SCALARS),
    *(("rounding_losses", levels, shrink) for levels in ("full3", "IQ4_NL") for shrink in (False, True)),
    *((name, book) for name in ("round_vectors", "vector_losses") for book in BOOKS),
    *(("unpack", bits) for bits in (*range(2, 9), 15, 26)),
    *(("weights", levels, False, False, torch.float32) for levels in SCALARS + BOOKS),
    ("weights", "affine5", True, True, torch.float16),
    *(("product", levels, shifted, not shifted) for levels in ("full3", "IQ3_XXS") for shifted in (False, True)),
]
COMPILED = [
    ("round_columns", "NVFP4"),
    ("round_groups", "Q4_K"),
    ("rounding_losses", "full3", True),
    ("shifted_losses", "IQ4_NL"),
    ("round_vectors", "IQ3_XXS"),
    ("vector_losses", "IQ2_XXS"),
    ("unpack", 3),
    ("weights", "IQ2_XS", False, False, torch.bfloat16),
    ("product", "affine5", True, True),
]
TARGETS = [("cuda", 80, 32), ("cuda", 90, 32), ("cuda", 120, 32), ("hip", "gfx942", 64)]


def process_with(**environment):
    with pytest.MonkeyPatch.context() as patch:
        for name, value in environment.items():
            patch.setenv(name, str(value))
        return multiprocessing.get_context("spawn").Pool(1)


@pytest.fixture(scope="module")
def interpreter():
    with process_with(TRITON_INTERPRET=1) as pool:
        yield pool


@pytest.fixture(scope="module")
def compiler(tmp_path_factory):
    with process_with(TRITON_INTERPRET=0, TRITON_CACHE_DIR=tmp_path_factory.mktemp("triton")) as pool:
        yield pool


def test_no_kernel_is_left_out():
    assert {case[0] for case in INTERPRETED} == {case[0] for case in COMPILED} == set(on_triton.OPERATIONS)


@pytest.mark.parametrize("case", INTERPRETED, ids=str)
def test_a_kernel_equals_its_reference(interpreter, case):
    assert interpreter.apply(on_triton.difference, case) == 0


@pytest.mark.parametrize("case", COMPILED, ids=str)
def test_a_kernel_compiles_for_each_gpu(compiler, case):
    sizes = compiler.apply(on_triton.binaries, case, {"targets": TARGETS})
    assert len(sizes) == len(TARGETS) * (2 if case[0] == "round_groups" else 1)  # its example takes two launches
    assert min(sizes) > 1000


@pytest.mark.parametrize("options", [{"bits": 3, "group_size": 16}, {"type": "Q4_1", "engine": "gptaq"}], ids=str)
def test_a_device_solves_and_runs_a_matrix_with_them(interpreter, options):
    (weight, inputs), options = tiny.layer_problem(6, 32), options | {"candidates": 8}
    weight, hessian = weight.float(), (inputs.T @ inputs).float()
    found, product, launched = interpreter.apply(on_triton.solved, (weight, hessian), options)
    assert launched >= {"_round_columns", "_losses", "_weights", "_product"}
    assert_close(found, tightgrid.quantize_matrix(weight, hessian, **options).dequantize())
    assert_close(product, hessian[:1] @ found.T, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("options", [{"bits": 3, "group_size": 16, "candidates": 8}, {"type": "NVFP4"}], ids=str)
def test_a_device_solves_a_batch_as_its_members_in_the_same_launches(interpreter, options):
    torch.manual_seed(0)
    weights, inputs = torch.randn(2, 3, 32) * torch.tensor([1, 9])[:, None, None], torch.randn(2, 64, 32)
    hessians = inputs.mT @ inputs
    (_, few), (found, more) = (
        interpreter.apply(on_triton.solved_together, (weights[:count], hessians[:count]), options) for count in (1, 2)
    )
    kernels = ("_losses", "_round_columns", "_round_groups")
    assert [few[name] for name in kernels] == [more[name] for name in kernels] != [0, 0, 0]
    for member, weight, hessian in zip(found, weights, hessians, strict=True):
        assert_close(member, tightgrid.quantize_matrix(weight, hessian, **options).dequantize())


@pytest.mark.parametrize(
    ("options", "kernel"),
    [({}, "_round_columns"), ({"type": "Q4_K"}, "_round_groups"), ({"type": "IQ3_S"}, "_round_vector_groups")],
    ids=str,
)
def test_launches_grow_with_blocks_of_columns(interpreter, options, kernel):
    """A layer of 4096 × 4096 may take 2,000. Each further block of columns adds at most three for each wave."""
    narrow, wide = (interpreter.apply(on_triton.launches, (width,), options) for width in (512, 1024))
    assert (narrow[kernel], wide[kernel]) == (8 * 512 // 128, 8 * 1024 // 128)
    assert wide["launches"] - narrow["launches"] <= 3 * (wide[kernel] - narrow[kernel])
    assert wide["launches"] <= 1000
    assert 0 < wide["waits"] <= 16


@pytest.mark.parametrize(
    ("columns", "options"),
    [(256, {"bits": 4}), (193, {"bits": 3, "group_size": -1, "preset": "paper"})]
    + [(256, {"type": name}) for name in ("Q4_K", "IQ3_S")]
    + [(32, {"type": name}) for name in ("Q5_1", "NVFP4", "FP8")],
    ids=str,
)
def test_the_self_check_runs_the_binaries_that_the_run_uses(compiler, columns, options):
    used, checked = compiler.apply(on_triton.specializations, (32, columns), options)
    assert len({each[0] for each in used}) >= 3
    assert used == checked


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("wrong", "does not give torch's result"),
        ("no Triton", "Triton is not installed"),
        ("no compiler", "no C compiler"),
        ("no headers", "Python's headers"),
        ("too large", "too little shared memory"),
    ],
)
def test_a_kernel_gives_way_for_a_known_cause_with_one_warning(interpreter, fault, cause):
    same, said = interpreter.apply(on_triton.with_a_faulty_kernel, (fault,))
    assert same == [True, True]
    assert [cause in each for each in said] == [True]


@pytest.mark.parametrize(("fault", "cause"), [("a bug", "AttributeError"), ("another import", "ModuleNotFoundError")])
def test_any_other_failure_of_a_kernel_is_an_error(interpreter, fault, cause):
    with pytest.raises(tightgrid.TightgridError, match=f"rounding_losses fails on emulated:0 .{cause}"):
        interpreter.apply(on_triton.with_a_faulty_kernel, (fault,))
