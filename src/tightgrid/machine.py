"""Which device to use, and how much memory this process can have there."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil
import torch

from tightgrid.errors import TightgridError, first_line

# For each version of control groups: the folder under /sys/fs/cgroup, the limit, the usage, and memory.stat's prefix.
_CGROUPS = {
    "": ("", ("memory.max", "memory.high"), "memory.current", ""),
    "memory": ("memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}


def _local_ranks() -> tuple[int, int]:
    """This process's number among those that torchrun started on this machine, and their count."""
    return int(os.environ.get("LOCAL_RANK", 0)), max(1, int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


def _device_count(device: torch.device) -> int:
    return max(1, getattr(getattr(torch, device.type, None), "device_count", lambda: 1)())


def pick_device(name: str | torch.device | None) -> torch.device:
    """An accelerator always gets an index, so that it equals its tensors' device. Under torchrun it is the rank's."""
    if name is None:
        name = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
        if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device(device.type, _local_ranks()[0] % _device_count(device))
        probe = torch.zeros(1, device=device)
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise TightgridError(f"Cannot use --device {name}: {first_line(error)}.") from error
    return probe.device


def _room_in(group: Path, limits: tuple[str, ...], usage: str, prefix: str) -> Iterator[int]:
    used = 0
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        cached = sum(int(counts.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
        used = int((group / usage).read_text()) - cached  # pages of files make way when asked
    for limit in limits:
        with suppress(OSError, ValueError):  # no such file, or "max"
            yield int((group / limit).read_text()) - used


def cgroup_room(root: Path = Path("/")) -> Iterator[int]:
    """What is left under each limit of this process's control group and of those above it."""
    listed = ["0::/", "0:memory:/"]
    with suppress(OSError):
        listed = (root / "proc/self/cgroup").read_text().splitlines()
    for line in listed:
        _, controllers, name = line.split(":", 2)
        for controller in _CGROUPS.keys() & controllers.split(","):
            mount, *files = _CGROUPS[controller]
            group = PurePosixPath(name.lstrip("/"))
            for each in (group, *group.parents):
                yield from _room_in(root / "sys/fs/cgroup" / mount / each, *files)  # type: ignore[arg-type]


def _free_on_host() -> int:
    process = psutil.Process()
    held = process.memory_info().rss - getattr(process.memory_info(), "shared", 0)
    free = held + max(0, min([psutil.virtual_memory().available, *cgroup_room()])) // _local_ranks()[1]
    for name in ("RLIMIT_DATA", "RLIMIT_AS"):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) > 0:
            free = min(free, limit)
    return free


def _free_on(device: torch.device) -> int:
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "mem_get_info"):  # the CPU, or a device that shares its memory
        return _free_on_host()
    held = backend.memory_reserved(device) if hasattr(backend, "memory_reserved") else 0
    return held + backend.mem_get_info(device)[0] // -(-_local_ranks()[1] // _device_count(device))


def free_memory(device: torch.device, cap: int | None = None) -> int:
    """What this process holds on `device` and its share of what is free there, or `cap` if that is less.

    It is rounded down to five binary digits, so that a run that goes on seldom plans otherwise than the first did.
    """
    free = _free_on(device)
    coarse = max(0, free.bit_length() - 5)
    return min(free >> coarse << coarse, cap or free)
