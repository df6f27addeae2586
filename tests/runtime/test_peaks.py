"""The resident set of real runs, from the first import to the end of the check."""

import json
import subprocess
import sys

import pytest
import tiny

import tightgrid

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")

RUNS = """
import json, re, sys, pathlib, tightgrid
for model, output, options in json.loads(sys.argv[1]):
    tokens = tightgrid.quantize(model, output, **options).check["tokens"]
    peak = 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
    print(json.dumps([peak, tokens]))
"""
QUICK = {"preset": "fast", "samples": 1, "rule": "minmax", "shrinkage": False}


@pytest.fixture(scope="module")
def gemma(tmp_path_factory):
    """Its attention is eager, so a window's scores grow with the square of its length."""
    return tiny.save(tmp_path_factory.mktemp("gemma"), "gemma2", max_position_embeddings=8192, num_hidden_layers=1)


@pytest.fixture(scope="module")
def peaks(tmp_path_factory, gemma, text, quantized):
    """One process takes the runs in the order of their caps. `quantized` has had the kernels compiled."""
    folder, options = tmp_path_factory.mktemp("peaks"), QUICK | {"calibration": text}
    wide = tiny.save(folder / "wide", vocab_size=151936, max_position_embeddings=256)
    least = tightgrid.quantize(gemma, folder / "out", seq_len=2560, dry_run=True, **options).least_memory
    runs = [
        (10**9, "large vocabulary", wide, 256),
        (11 * 10**8, "distilgpt2", "distilbert/distilgpt2", 256),
        (least, "eager attention", gemma, 2560),
    ]
    runs.sort()
    jobs = [(model, folder / name, options | {"seq_len": size, "max_memory": cap}) for cap, name, model, size in runs]
    done = subprocess.run([sys.executable, "-c", RUNS, json.dumps(jobs, default=str)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    lines = done.stdout.splitlines()
    return {name: (cap, *json.loads(line)) for (cap, name, _, _), line in zip(runs, lines, strict=True)}


@pytest.mark.parametrize("name", ["large vocabulary", "distilgpt2", "eager attention"])
def test_the_cap_holds_to_the_end_of_a_whole_check(peaks, name):
    cap, peak, checked_tokens = peaks[name]
    assert peak <= cap and checked_tokens == 255


def test_windows_whose_attention_cannot_fit_are_refused_at_the_start(tmp_path, gemma, text):
    with pytest.raises(tightgrid.TightgridError, match="Too little memory.*lower --seq-len"):
        tightgrid.quantize(gemma, tmp_path / "out", calibration=text, seq_len=5120, max_memory="1GB", **QUICK)
    assert not any(tmp_path.iterdir())
