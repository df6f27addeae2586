"""The resident set of real runs on the CPU, from the first import to the end of the check."""

import json
import subprocess
import sys

import needs
import pytest
import tiny

import tightgrid
from tightgrid.runtime.needs import GPU_BUILD_BYTES

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")

RUNS = """
import json, re, sys, pathlib, tightgrid
for model, output, options in json.loads(sys.argv[1]):
    tokens = tightgrid.quantize(model, output, **options).check["tokens"]
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
    print(json.dumps([peak, tokens]))
"""
QUICK = {"preset": "fast", "samples": 1, "rule": "minmax", "shrinkage": False, "device": "cpu"}


@pytest.fixture(scope="module")
def gemma(tmp_path_factory):
    """Its attention is eager, so a window's scores grow with the square of its length."""
    return tiny.save(tmp_path_factory.mktemp("gemma"), "gemma2", max_position_embeddings=8192, num_hidden_layers=1)


def measured(folder, text, runs):
    """By each run's name: its cap, its peak and the tokens checked. One process takes them in the order of the caps."""
    runs, options = sorted(runs), QUICK | {"calibration": text}
    jobs = [(model, folder / name, options | {"seq_len": size, "max_memory": cap}) for cap, name, model, size in runs]
    done = subprocess.run([sys.executable, "-c", RUNS, json.dumps(jobs, default=str)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    return {name: (cap, *json.loads(line)) for (cap, name, _, _), line in zip(runs, lines, strict=True)}


@pytest.fixture(scope="module")
def compiled(tmp_path_factory, llama, text):
    """Have the CPU's kernels compiled, which would otherwise add to a peak."""
    tiny.quantize(llama, tmp_path_factory.mktemp("compiled") / "out", calibration=text, device="cpu")


@pytest.fixture(scope="module")
def peaks(tmp_path_factory, gemma, text, compiled):
    folder = tmp_path_factory.mktemp("peaks")
    wide = tiny.save(folder / "wide", vocab_size=151936, max_position_embeddings=256)
    plan = tightgrid.quantize(gemma, folder / "out", calibration=text, seq_len=2560, dry_run=True, **QUICK)
    runs = [
        (10**9 + GPU_BUILD_BYTES, "large vocabulary", wide, 256),
        (plan.least_memory, "eager attention", gemma, 2560),
    ]
    return measured(folder, text, runs)


@pytest.mark.parametrize("name", ["large vocabulary", "eager attention"])
def test_the_cap_holds_to_the_end_of_a_whole_check(peaks, name):
    cap, peak, checked_tokens = peaks[name]
    assert peak <= cap and checked_tokens == 255


def test_the_cap_holds_for_a_real_model(tmp_path, text, compiled):
    run = (11 * 10**8 + GPU_BUILD_BYTES, "real", needs.distilgpt2(), 256)
    cap, peak, checked_tokens = measured(tmp_path, text, [run])["real"]
    assert peak <= cap and checked_tokens == 255


def test_windows_whose_attention_cannot_fit_are_refused_at_the_start(tmp_path, gemma, text):
    cap = 10**9 + GPU_BUILD_BYTES
    with pytest.raises(tightgrid.TightgridError, match="Too little memory.*lower --seq-len"):
        tightgrid.quantize(gemma, tmp_path / "out", calibration=text, seq_len=5120, max_memory=cap, **QUICK)
    assert not any(tmp_path.iterdir())
