"""What tests/test_device.py runs in the process that has the emulated device."""

import io
from contextlib import redirect_stderr, redirect_stdout
from types import SimpleNamespace

import torch

import tightgrid
from tightgrid import cli


def command(words, capacity=2**34, taken=0):
    """`taken` bytes belong to another program. `peak` is the most that the command held."""
    from emulated import memory

    memory.capacity, memory.used = capacity, memory.used + taken
    memory.peak = before = memory.used
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = cli.run([*map(str, words), "--device", "emulated"])
    memory.used -= taken
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue(), peak=memory.peak - before)


def broken_rules():
    """Which of the mistakes that CUDA refuses are refused."""
    from emulated import DEVICE

    there, here = torch.ones(3, device=DEVICE), torch.ones(3)
    mistakes = {
        "mixing": lambda: there + here,
        "numpy": there.numpy,
        "indexing the host": lambda: here[there.long()],
        "generator": lambda: there.uniform_(generator=torch.Generator()),
        "a scalar": lambda: there + here[0],
        "an index": lambda: there[here.long()],
    }
    refused = []
    for name, mistake in mistakes.items():
        try:
            mistake()
        except (RuntimeError, TypeError):
            refused.append(name)
    return refused


def matrix(weight, hessian, **options):
    from emulated import DEVICE

    found = tightgrid.quantize_matrix(weight.to(DEVICE), hessian.to(DEVICE), **options).dequantize()
    return found.device.type, found.cpu()


def starve(group, grid):
    """A rule during which another program takes the device's memory, once a block is finished."""
    from emulated import memory

    from tightgrid.solver.rules import minmax

    starve.calls = getattr(starve, "calls", 0) + 1
    if starve.calls == 6:
        memory.capacity = memory.used
    return minmax(group, grid)
