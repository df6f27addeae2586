"""Which device to use, and how much memory this process can have there."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil
import torch

from tightgrid.errors import TightgridError, first_line


class _CgroupFiles(NamedTuple):
    """Where one version of Linux's control groups keeps its figures for memory."""

    folder: str  # under /sys/fs/cgroup
    limits: tuple[str, ...]
    usage: str
    stat_prefix: str  # of the keys in memory.stat


# By the controller's name in /proc/self/cgroup, which is empty in version 2.
_CGROUPS = {
    "": _CgroupFiles("", ("memory.max", "memory.high"), "memory.current", ""),
    "memory": _CgroupFiles("memory", ("memory.limit_in_bytes",), "memory.usage_in_bytes", "total_"),
}
_LEFT_TO_THE_HOST = 0.25  # of what is free, where a GPU shares the host's memory: for text, tables and writing
_shares: list[int] = []  # the bytes that `within_share` allows


def _local_ranks() -> tuple[int, int]:
    """This process's number among those that torchrun started on this machine, and their count."""
    return int(os.environ.get("LOCAL_RANK", 0)), max(1, int(os.environ.get("LOCAL_WORLD_SIZE", 1)))


def _device_count(device: torch.device) -> int:
    return max(1, getattr(getattr(torch, device.type, None), "device_count", lambda: 1)())


def _default_device() -> str:
    if torch.cuda.is_available():
        return "cuda"
    if torch.backends.mps.is_available():
        return "mps"
    if not torch.backends.cuda.is_built() and shutil.which("nvidia-smi"):  # as after `pip install torch` on Windows
        logging.getLogger("tightgrid").warning(
            "This machine has NVIDIA's driver, but this torch is built without CUDA, so the CPU does the work. "
            "Install a CUDA build of torch to use the GPU, or give --device cpu."
        )
    return "cpu"


def pick_device(name: str | torch.device | None) -> torch.device:
    """The device of this name, or by default a GPU if there is one.

    An accelerator always gets an index, so that it compares equal to its tensors' device. Under torchrun the index is
    the rank's.
    """
    if name is None:
        name = _default_device()
    try:
        device = torch.device(name)
        if device.type != "cpu" and device.index is None and "LOCAL_RANK" in os.environ:
            device = torch.device(device.type, _local_ranks()[0] % _device_count(device))
        probe = torch.zeros(1, device=device)
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise TightgridError(f"Cannot use --device {name}: {first_line(error)}.") from error
    return probe.device


def _room_in(group: Path, files: _CgroupFiles) -> Iterator[int]:
    """The bytes that are left under each of one control group's limits."""
    used = 0
    with suppress(OSError, ValueError):
        counts = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        cached = sum(int(counts.get(f"{files.stat_prefix}{kind}_file", 0)) for kind in ("active", "inactive"))
        used = int((group / files.usage).read_text()) - cached  # the kernel frees cached files on demand
    for limit in files.limits:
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
            files = _CGROUPS[controller]
            group = PurePosixPath(name.lstrip("/"))
            for each in (group, *group.parents):
                yield from _room_in(root / "sys/fs/cgroup" / files.folder / each, files)


@contextmanager
def within_share(size: int) -> Iterator[None]:
    """Within the context, plan for at most `size` bytes of the host's memory, since the rest is for other tasks."""
    _shares.append(size)
    try:
        yield
    finally:
        _shares.pop()


def _free_on_host() -> int:
    process = psutil.Process()
    held = process.memory_info().rss - getattr(process.memory_info(), "shared", 0)
    free = held + max(0, min([psutil.virtual_memory().available, *cgroup_room()])) // _local_ranks()[1]
    for name in ("RLIMIT_DATA", "RLIMIT_AS"):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) > 0:
            free = min(free, limit)
    return min([free, *_shares])


def _free_on(device: torch.device) -> int:
    backend = getattr(torch, device.type, None)
    if backend is not None and hasattr(backend, "recommended_max_memory"):  # a Mac's GPU, which shares the host's
        free = backend.driver_allocated_memory() + int(_free_on_host() * (1 - _LEFT_TO_THE_HOST))
        return min([free, backend.recommended_max_memory() // _local_ranks()[1], *_shares])
    if backend is None or not hasattr(backend, "mem_get_info"):
        return _free_on_host()
    held = backend.memory_reserved(device) if hasattr(backend, "memory_reserved") else 0
    ranks_per_device = -(-_local_ranks()[1] // _device_count(device))
    return held + backend.mem_get_info(device)[0] // ranks_per_device


def free_memory(device: torch.device, cap: int | None = None) -> int:
    """What this process holds on `device` and its share of what is free there, or `cap` if that is less.

    It is rounded down to five binary digits, so that a resumed run usually gets the same plan as before.
    """
    free = _free_on(device)
    dropped_bits = max(0, free.bit_length() - 5)
    return min(free >> dropped_bits << dropped_bits, cap or free)
