"""Which device to use, and how much memory there is."""

import os
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from tightgrid.errors import TightgridError, first_line

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def pick_device(name: str | torch.device | None) -> torch.device:
    if name is None:
        name = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if torch.cuda.is_available() else "cpu"
    try:
        torch.zeros(1, device=name).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise TightgridError(f"Cannot use --device {name}: {first_line(error)}.") from error
    return torch.device(name)


def host_memory(cap: int | None = None) -> int:
    """The least of the machine's memory, the container's, the process's limit and `cap`.

    Not what happens to be free: choices made from this must come out the same when a run is resumed.
    """
    limits = [psutil.virtual_memory().total, cap or 2**62]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    with suppress(AttributeError):  # only Linux has this limit
        limits.append(psutil.Process().rlimit(psutil.RLIMIT_DATA)[0])
    return min(limit for limit in limits if limit > 0)


def device_memory(device: torch.device, cap: int | None = None) -> int:
    if device.type != "cuda":
        return host_memory(cap)
    return min(torch.cuda.get_device_properties(device).total_memory, cap or 2**62)
