"""What tests/studies/test_cluster.py runs on Ray's workers."""

import os
from pathlib import Path

import psutil
import torch

from tightgrid.errors import TooLittleMemory
from tightgrid.machine import free_memory


def planned(least):
    """The memory that a run may plan for, its home folder, and whether Ray's own describes a cluster."""
    if (free := free_memory(torch.device("cpu"))) < least:
        raise TooLittleMemory("Too little memory")
    rays_home = Path(psutil.Process(os.getppid()).environ()["HOME"])
    return free, Path.home(), (rays_home / "ray_bootstrap_config.yaml").is_file()
