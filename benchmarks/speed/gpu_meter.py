"""Opening a GPU for a part of `gpu.py`, and measuring its time, memory and load."""

import sys
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import metadata
from statistics import fmean
from typing import Any

import torch

from benchmarks.common.parts import Failed, Report
from benchmarks.common.records import HERE
from tightgrid.errors import TightgridError, first_line
from tightgrid.kernels import dispatch, groups, packing, product, search, sweep, vectors, weights
from tightgrid.machine import pick_device

OPERATIONS: dict[str, Any] = {  # those with a GPU kernel, by its name
    operation.gpu.name: operation
    for module in (sweep, search, groups, packing, weights, product, vectors)
    for operation in vars(module).values()
    if isinstance(operation, dispatch.Operation) and operation.gpu
}
OUTSIDE = "the rest"
_SAMPLING = 0.1  # seconds between readings of the load


@contextmanager
def opened(name: str, report: Report) -> Iterator[torch.device]:
    """The part fails at its end if a reference stood in for a kernel, since its times are then not the kernels'."""
    with ExitStack() as stack:
        if name == "emulated":
            sys.path.append(str(HERE.parent / "tests" / "support"))
            from on_triton import on_the_emulated_device

            stack.enter_context(on_the_emulated_device())
        try:
            device = pick_device(name)
        except TightgridError as error:
            raise Failed(str(error)) from error
        if device.type not in dispatch.GPU_TYPES:
            raise Failed(f"The kernels do not run on {device}. Give a GPU as --device, or `emulated`.")
        card = torch.get_device_module(device).get_device_name(device)
        versions = ", ".join(f"{each} {metadata.version(each)}" for each in ("torch", "transformers"))
        triton = __import__("triton").__version__  # its distribution has several names
        report(machine=f"Run on {card}, with {torch.get_num_threads()} threads, {versions} and Triton {triton}.")
        yield device
    if refused := [name for name, operation in OPERATIONS.items() if not all(operation.gpu.trusted.values())]:
        raise Failed(f"Torch stood in for the kernels {', '.join(refused)}.")


def seconds(work: Callable[[], object], device: torch.device, repeats: int = 1) -> float:
    """The mean, including the wait for the device."""
    backend = torch.get_device_module(device)
    backend.synchronize(device)
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    backend.synchronize(device)
    return (time.perf_counter() - start) / repeats


class Meter:
    """Books time, peak memory and load to the innermost span that is open."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.backend = device, torch.get_device_module(device)
        self.current, self.seconds, self.peaks = OUTSIDE, Counter[str](), Counter[str]()
        self._loads: defaultdict[str, list[float]] = defaultdict(list)
        self._since = time.perf_counter()

    def _switch_to(self, name: str) -> None:
        self.backend.synchronize(self.device)
        now = time.perf_counter()
        self.seconds[self.current] += now - self._since
        self.peaks[self.current] = max(self.peaks[self.current], self.backend.max_memory_allocated(self.device))
        self.backend.reset_peak_memory_stats(self.device)
        self.current, self._since = name, now

    @contextmanager
    def span(self, name: str) -> Iterator[None]:
        outer = self.current
        self._switch_to(name)
        yield
        self._switch_to(outer)

    def _sample(self, stop: threading.Event) -> None:
        try:
            while not stop.wait(_SAMPLING):
                load = self.backend.utilization(self.device) / 100
                self._loads[self.current].append(load)
        except Exception as error:  # the driver's library has errors of its own, and the other figures still count
            print(f"The GPU's load is not measured ({first_line(error)}).")

    @contextmanager
    def running(self) -> Iterator[None]:
        stop = threading.Event()
        threading.Thread(target=self._sample, args=(stop,), daemon=True).start()
        self.backend.reset_peak_memory_stats(self.device)
        self._since = time.perf_counter()
        try:
            yield
            self._switch_to(OUTSIDE)
        finally:
            stop.set()

    def busy(self, *names: str) -> float | None:
        """The share of those spans' time in which any kernel ran, by the driver's account."""
        loads = [load for name in names for load in self._loads[name]]
        return fmean(loads) if loads else None

    def figures(self) -> dict[str, dict[str, Any]]:
        return {
            name: {"seconds": taken, "peak_bytes": self.peaks[name], "busy": self.busy(name)}
            for name, taken in self.seconds.items()
        }
