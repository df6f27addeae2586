"""What a Mac needs, as far as it can be shown without one: MPS's rules on the emulated device, and Numba's threads."""

import json

import forked
import on_device
import pytest
import tiny
import torch

import tightgrid
from tightgrid.recipe import ENGINES, RULES

SMALL = {"hidden_size": 32, "intermediate_size": 32, "head_dim": 8, "num_hidden_layers": 1}
FEW = ("--samples=2", "--seq-len=16", "--candidates=4", "--json")


@pytest.fixture(scope="module")
def on_mps():
    with forked.worker() as pool:
        yield lambda *call, **options: pool.apply(on_device.on_mps, call, options)


def test_the_device_keeps_the_rules_of_mps(on_mps):
    types = ["float64", "sending float64", "widening on the way out", "float8"]
    assert on_mps(on_device.broken_mps_rules) == [*types, "eigh", "qr", "frexp", "cholesky_solve", "least integers"]


@pytest.mark.parametrize(
    "option",
    [{"rule": rule} for rule in RULES] + [{"engine": engine} for engine in ENGINES] + [{"rotate": "whiten"}],
    ids=str,
)
def test_a_matrix_is_solved_as_on_a_cpu(on_mps, option):
    weight, inputs = (each.float() for each in tiny.layer_problem(6, 32))
    options = option | {"bits": 3, "group_size": 16, "refine": 1, "candidates": 4}
    _, found = on_mps(on_device.matrix, weight, inputs.T @ inputs, **options)
    expected = tightgrid.quantize_matrix(weight, inputs.T @ inputs, **options).dequantize()
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize(
    ("family", "output", "options"),
    [("llama", "out", "--preset=best --bits=3.6 --teacher-samples=0"), ("mixtral", "out.gguf", "--bits=4")],
)
def test_the_passes_run_there_and_the_result_is_scored(on_mps, tmp_path, text, family, output, options):
    source = tiny.save(tmp_path / "source", family, torch.bfloat16, **SMALL)
    given = ["--calibration", text] if family == "llama" else []
    done = on_mps(on_device.command, ["quantize", source, "-o", tmp_path / output, *given, *FEW, *options.split()])
    assert done.status == 0, done.err
    words = ["--reference", source, "--text", text, "--windows=1", "--seq-len=16", "--json"]
    scored = on_mps(on_device.command, ["eval", tmp_path / output, *words])
    assert (scored.status, scored.sent > 0) == (0, True), scored.err
    assert 0 < json.loads(scored.out)["kl"] < 0.3


def test_the_plan_keeps_to_what_metal_recommends_and_leaves_the_host_a_part(on_mps):
    assert on_mps(on_device.planned, recommended=2**20, on_host=2**26) == 2**20
    assert on_mps(on_device.planned, recommended=2**34, on_host=2**26) == 3 * 2**24


def test_threads_take_turns_at_the_kernels_of_a_mac():
    with forked.worker() as pool:
        assert pool.apply_async(on_device.packed_by_threads, ("darwin",)).get(120) == ("workqueue", True)
