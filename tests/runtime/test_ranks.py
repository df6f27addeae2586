"""Two ranks under torchrun, on the loopback address."""

import json
import os
import socket
import subprocess
import sys

import pytest
import tiny

import tightgrid

OPTIONS = {"preset": "best", "bits": 3.5, "samples": 16, "seq_len": 64, "distill": 1, "teacher_samples": 4}
MORTAL = """
import os
from tightgrid.solver.rules import proxy_static

def rule(*given):
    finished = any(name.startswith("block-0") for _, _, names in os.walk("out.partial") for name in names)
    if finished and os.environ.get("DIES") == os.environ.get("RANK", "alone"):
        os._exit(9)
    return proxy_static(*given)
"""


def torchrun(folder, words, **environment):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}", "--no-python", sys.executable]
    return subprocess.run(
        [sys.executable, "-m", "torch.distributed.run", *launch, "-m", "tightgrid", *map(str, words)],
        cwd=folder,
        env=os.environ | {"GLOO_SOCKET_IFNAME": socket.if_nameindex()[0][1]} | environment,
        capture_output=True,
        text=True,
        timeout=600,
    )


def test_a_rank_dies_the_run_goes_on_and_ends_close_to_one_ranks(tmp_path, llama):
    (tmp_path / "mortal.py").write_text(MORTAL)
    options = [f"--{name.replace('_', '-')}={value}" for name, value in OPTIONS.items()]
    words = ["quantize", llama, "-o", "out", "--rule=mortal:rule", "--json", *options]
    died = torchrun(tmp_path, words, DIES="1")
    assert died.returncode
    assert "give the same command again" in died.stderr
    assert not (tmp_path / "out").exists()
    done = torchrun(tmp_path, words)
    assert done.returncode == 0, done.stderr
    assert "Going on from the work" in done.stderr
    assert 3.4 < json.loads(done.stdout)["bits_per_weight"] <= 3.5
    tiny.quantize(llama, tmp_path / "alone", **OPTIONS)
    two, one = (tightgrid.evaluate(tmp_path / name, reference=llama, windows=32)["kl"] for name in ("out", "alone"))
    assert two == pytest.approx(one, rel=0.1)
