"""`python -m benchmarks.speed.gpu`, small, on the emulated device."""

import importlib.util
import multiprocessing
import os
import re
from concurrent.futures import ProcessPoolExecutor
from types import SimpleNamespace

import gpu_command
import on_triton
import pytest

from benchmarks.common.parts import Failed, Part, limit_of, run_parts
from benchmarks.speed import gpu, gpu_models

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("triton") and "CI" not in os.environ, reason="needs Triton"
)


@pytest.fixture(scope="module")
def command():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("TRITON_INTERPRET", "1")
            pool.submit(int).result()
        yield lambda *words, **options: pool.submit(gpu_command.run, *words, **options).result()


def statuses(done):
    return [part["status"] for part in done.parts.values()]


def test_the_kernels_and_a_capped_mixture_of_experts_pass_in_the_interpreter(command):
    done = command("kernels", "qwen-nvfp4-capped")
    assert (done.status, statuses(done)) == (0, ["passed", "passed"]), done.out
    kernels, qwen = done.parts.values()
    assert {title.partition(",")[0] for title in kernels["kernels"]} == set(on_triton.OPERATIONS)
    assert qwen["memory_plan"]["least"] + qwen["memory_plan"]["spare"] == gpu.CAP
    factors = {name: own["factor"] for name, own in qwen["passes"].items()}
    assert factors.items() >= {"blocks": 2, "compiling": 1}.items()
    whole = sum(own["factor"] * own["seconds"] for own in qwen["passes"].values())
    assert qwen["projected_seconds"] == pytest.approx(whole)
    assert qwen["peak_bytes"] == max(own["peak_bytes"] for own in qwen["passes"].values()) > 0
    assert 0 < qwen["busy"] <= 1
    assert "1 of 2 blocks, 288 of 288 tokens" in done.out
    assert re.search(r"qwen-nvfp4-capped +passed +\d+ s +[\d.]+ .B +\d+% +[\d.]+ min", done.out)


def test_a_gguf_has_a_time_for_each_pass(command):
    done = command("llama-gguf", change="references")
    assert done.status == 0, done.out
    passes = {"sensitivity", "allocation", "allocation: blocks", "tables", "blocks", "writing", "checking"}
    assert done.parts["llama-gguf"]["passes"].keys() >= passes
    assert [name for name in passes if not re.search(rf"\n{name} +[\d.]+ s", done.out)] == []


def test_a_wrong_kernel_fails_its_part_and_any_that_did_without_it(command):
    done = command("kernels", "llama-nvfp4", change="wrong kernels")
    assert (done.status, statuses(done)) == (1, ["failed", "failed"])
    wrong = {
        title.partition(",")[0]: own for title, own in done.parts["kernels"]["kernels"].items() if not own["passed"]
    }
    assert wrong.keys() == {"shifted_losses", "round_groups", "product"}
    assert wrong["product"]["error"].startswith("ZeroDivisionError")
    assert re.search("shifted_losses.*DIFFERS", done.out)
    assert done.parts["llama-nvfp4"]["cause"] == "Torch stood in for the kernels round_groups."


def test_a_part_past_its_limit_is_stopped_and_the_next_runs(command):
    done = command("layers", "kernels", change="hanging")
    assert (done.status, statuses(done)) == (1, ["timed out", "passed"])
    assert re.search("layers +timed out.*its limit of 1 s", done.out)


def test_a_part_that_dies_keeps_its_figures_and_the_next_runs(command):
    done = command("layers", "kernels", change="dying")
    assert (done.status, statuses(done)) == (1, ["failed", "passed"])
    assert done.parts["layers"].items() >= {"reached": "halfway", "cause": "Its process ended with status 9"}.items()


def test_single_layers_are_timed(command):
    done = command("layers", change="references")
    assert (done.status, done.parts["layers"]["layers"]["NVFP4"]["seconds"] > 0) == (0, True)


def test_parts_in_fresh_processes_report_their_errors():
    parts = {name: Part(name, {}) for name in ("absent:part", "operator:truediv", "builtins:print")}
    absent, failing, passing = run_parts(parts, 3000, None, lambda results: None).values()
    assert absent["cause"].startswith("ModuleNotFoundError")
    assert (failing["status"], failing["cause"][:9], passing["status"]) == ("failed", "TypeError", "passed")


def test_parts_that_all_hang_each_get_time_and_end_within_the_total():
    left = 570
    for later in range(len(gpu.USUAL), 0, -1):
        assert (limit := limit_of(left, later)) > 10
        left -= limit
    assert left == 0


@pytest.mark.parametrize(("model", "billions"), [("llama", 8.03), ("qwen", 30.53)])
def test_the_whole_models_have_the_published_numbers_of_weights(model, billions):
    assert round(gpu_models.amounts(gpu_models.MODELS[model][1])["weights"] / 1e9, 2) == billions


@pytest.mark.parametrize(
    ("kl", "loss", "peak", "cause"),
    [
        (1.6, 0.01, 1, "KL"),
        (float("nan"), 0.01, 1, "KL"),
        (0.02, 0.9, 1, "loses 90%"),
        (0.02, 0.01, 13, "above the cap"),
    ],
)
def test_a_ruined_result_or_a_peak_above_the_cap_fails(kl, loss, peak, cause):
    with pytest.raises(Failed, match=cause):
        gpu_models.judge(SimpleNamespace(check={"kl": kl}, worst_layers={"up": loss}), 4096, peak * 10**9, gpu.CAP)
