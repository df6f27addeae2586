"""What tests/benchmarks/test_gpu_command.py runs in a process that has Triton's interpreter.

The parts are forked from it, so that the slow imports happen once and a fault that is planted here reaches them.
"""

import json
import os
import sys
import tempfile
import time
from contextlib import ExitStack, redirect_stdout
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch


def _references_as_kernels():
    """The interpreter takes 5 ms for a column, and a GGUF's allocation sweeps thousands."""
    from emulated import Emulated
    from torch import Tensor
    from torch.utils._pytree import tree_map_only

    from benchmarks.speed.gpu_meter import OPERATIONS

    def on_the_host(reference):
        return lambda *given: tree_map_only(
            Tensor, Emulated, reference(*tree_map_only(Emulated, lambda t: t.inner, given))
        )

    return [patch.dict(vars(each.gpu), compiled=on_the_host(each.reference)) for each in OPERATIONS.values()]


def _wrong_kernels():
    """Two give other numbers, and one raises."""
    from torch import Tensor
    from torch.utils._pytree import tree_map_only

    from benchmarks.speed.gpu_meter import OPERATIONS

    losses, product = OPERATIONS["shifted_losses"], OPERATIONS["product"]
    wrong = patch.dict(vars(losses.gpu), compiled=lambda *given: 1.01 * losses.reference(*given))
    sweep = OPERATIONS["round_groups"]
    negated = patch.dict(
        vars(sweep.gpu), compiled=lambda *given: tree_map_only(Tensor, Tensor.neg, sweep.reference(*given))
    )
    return [*_references_as_kernels(), wrong, negated, patch.dict(vars(product.gpu), compiled=lambda *given: 1 / 0)]


def _hanging_layers():
    """Only the first of two parts has a short limit, so that the test does not depend on the machine's speed."""

    def hang(report, *_, **__):
        time.sleep(600)

    limits = patch("benchmarks.common.parts.limit_of", lambda left, parts: 1 if parts == 2 else left)
    return [*_references_as_kernels(), limits, patch("benchmarks.speed.gpu_kernels.layers", hang)]


def _dying_layers():
    def die(report, *_, **__):
        report(reached="halfway")
        os._exit(9)

    return [*_references_as_kernels(), patch("benchmarks.speed.gpu_kernels.layers", die)]


CHANGES = {
    None: list,
    "references": _references_as_kernels,
    "wrong kernels": _wrong_kernels,
    "hanging": _hanging_layers,
    "dying": _dying_layers,
}


def run(*words, change=None):
    """The command's exit status, what it printed, and its JSON file."""
    import emulated  # noqa: F401
    import transformers.models.llama.modeling_llama  # noqa: F401

    from benchmarks.speed import gpu, gpu_kernels, gpu_models  # noqa: F401

    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        out, results = Path(folder, "out"), Path(folder, "results.json")
        stack.enter_context(redirect_stdout(stack.enter_context(out.open("a"))))
        quicker = patch("benchmarks.common.parts.START_METHOD", "fork"), patch("tightgrid.solver.coupling.WAVES", 1)
        for each in (*quicker, *CHANGES[change]()):
            stack.enter_context(each)
        status = gpu.main(["--device", "emulated", "--total", "3000", "--blocks", "1", "--json", str(results), *words])
        sys.stdout.flush()
        return SimpleNamespace(status=status, out=out.read_text(), parts=json.loads(results.read_text()))
