import os
import subprocess
import sys

LOOP = """
import numpy as np
from numba import prange
from helper import step
from tightgrid.kernels.compiled import kernel

@kernel
def fill(values):
    for index in prange(len(values)):
        values[index] = step(index)

fill(values := np.zeros(3))
print(values.tolist())
"""
HELPER = """
from tightgrid.kernels.compiled import inlined

@inlined
def step(index):
    return index * {}
"""


def test_an_edit_to_an_inlined_helper_reaches_a_cached_kernel(tmp_path):
    (tmp_path / "loop.py").write_text(LOOP)
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}

    def run(factor):
        (tmp_path / "helper.py").write_text(HELPER.format(factor))
        done = subprocess.run(
            [sys.executable, "loop.py"], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.stdout.strip() or done.stderr

    assert run(2) == "[0.0, 2.0, 4.0]"
    assert list(tmp_path.glob("__pycache__/*.nbi"))
    assert run(10) == "[0.0, 10.0, 20.0]"
