"""What tests/test_device.py runs in the process that has the emulated device."""

import io
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from types import SimpleNamespace
from unittest.mock import patch

import numba
import torch

import tightgrid
from tightgrid import cli
from tightgrid.job.rates import measured_rates
from tightgrid.kernels import packing
from tightgrid.kernels.compiled import choose_threading_layer
from tightgrid.machine import free_memory, within_share
from tightgrid.model.float_model import FloatModel
from tightgrid.model.source import Source
from tightgrid.recipe import resolve
from tightgrid.runtime.memory import plan_memory
from tightgrid.runtime.streams import Streams


@contextmanager
def shortcuts():
    """Rows are solved in two waves, and figures are drawn but not rendered. No code that meets a device is skipped."""
    unrendered = patch("tightgrid.studies.figures.save", lambda figure, path: path.touch())
    with patch("tightgrid.solver.coupling.WAVES", 2), unrendered:
        yield


@shortcuts()
def command(words, taken=0):
    """Run a command there, while another program has `taken` bytes. The result's `peak` is the most that it held."""
    from emulated import counts, memory

    memory.free_for_us, counts["bytes sent"] = memory.total - taken, 0
    memory.peak = before = memory.used
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        status = cli.run([*map(str, words), "--device", "emulated"])
    peak, sent = memory.peak - before, counts["bytes sent"]
    return SimpleNamespace(status=status, out=out.getvalue(), err=err.getvalue(), peak=peak, sent=sent)


def on_mps(function, *arguments, **options):
    """Call one of this module's functions while the device keeps the rules of a Mac's GPU."""
    from emulated import as_mps

    with as_mps():
        return function(*arguments, **options)


def broken_mps_rules():
    """Which of the things that MPS lacks are refused."""
    from emulated import DEVICE

    there = torch.eye(3, device=DEVICE)
    calls = {
        "float64": there.double,
        "sending float64": lambda: torch.ones(3, dtype=torch.float64).to(DEVICE),
        "widening on the way out": lambda: there.to("cpu", torch.float64),
        "float8": lambda: there.to(torch.float8_e4m3fn),
        "eigh": lambda: torch.linalg.eigh(there),
        "qr": lambda: torch.linalg.qr(there),
        "frexp": there.frexp,
        "cholesky_solve": lambda: torch.cholesky_solve(there, there),
        "least integers": lambda: there.long().scatter_reduce(0, there.long(), there.long(), "amin"),
        "cholesky": lambda: torch.linalg.cholesky_ex(there),
        "a float64 scalar": lambda: there * torch.tensor(2, dtype=torch.float64),
    }
    return _refused(calls, NotImplementedError, TypeError)


def _refused(calls, *errors):
    """The names of the calls that raise one of these errors."""
    refused = []
    for name, call in calls.items():
        try:
            call()
        except errors:
            refused.append(name)
    return refused


def launches(words):
    from emulated import counts

    before, done = counts["launches"], command(words)
    assert done.status == 0, done.err
    return counts["launches"] - before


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
    return _refused(mistakes, RuntimeError, TypeError)


def matrix(weight, hessian, **options):
    from emulated import DEVICE

    found = tightgrid.quantize_matrix(weight.to(DEVICE), hessian.to(DEVICE), **options).dequantize()
    return found.device.type, found.cpu()


def spilled(folder):
    """The device's bytes in use while a tensor is on disk, and the means of two tensors that have come back."""
    from emulated import DEVICE, memory

    from tightgrid.runtime.spill import Spill

    spill, before, first = Spill(folder), memory.used, torch.ones(2**16, device=DEVICE)
    spill.put_away("batch", first)
    spill.bring_back("batch")
    second = first.mul_(3) + 1
    spill.put_away("batch", second)
    away = memory.used - before
    spill.bring_back("batch")
    return away, first.mean().item(), second.mean().item()


def starve(group, grid):
    """A rule during which another program takes the device's memory, once a block is finished."""
    from emulated import memory

    from tightgrid.solver.gptq import minmax

    starve.calls = getattr(starve, "calls", 0) + 1
    if starve.calls == 6:
        memory.free_for_us = memory.used
    return minmax(group, grid)


def reads(folder):
    """For each block: how many weights were read ahead during its work, and how many of its own were read ahead."""
    from emulated import DEVICE

    model, recipe, found = FloatModel(Source(folder), DEVICE), resolve(), []
    with Streams(model, [torch.arange(8)], memory=plan_memory(model, recipe, 8, False, 10**10)) as streams:
        for block in model.blocks:
            waiting = model.residency._ahead
            for read in waiting.values():
                read.result().fill_(0.5)
            with streams.through(block):
                marked = sum(bool((parameter == 0.5).all()) for parameter in block.module.parameters())
                found.append((len([read.result(60) for read in model.residency._ahead.values()]), marked))
    return found


def planned(recommended, on_host):
    """The bytes to plan for on an empty device that shares the host's memory."""
    from emulated import DEVICE, memory

    with patch.multiple(memory, free_for_us=recommended, used=0), within_share(on_host):
        return free_memory(DEVICE)


def packed_by_threads(platform):
    """Numba's threading layer on that platform, and whether threads that all call one kernel get the right result."""
    choose_threading_layer(platform)
    codes = torch.randint(-8, 8, (512, 2048), dtype=torch.int8)
    with ThreadPoolExecutor(4) as pool:
        packed = list(pool.map(lambda _: packing.pack(codes, 4), range(64)))
    expected = packing.pack_reference(codes, 4)
    return numba.threading_layer(), all(torch.equal(each, expected) for each in packed)


def rates():
    """The rate of sending and the seconds of a sweep, as the forecast measures them there."""
    from emulated import DEVICE

    measured = measured_rates(torch.device(DEVICE), True)
    return measured.sent, measured.sweep(recipe := resolve(rule="minmax", group_size=128), recipe.grid_at(4), 64, 64)
