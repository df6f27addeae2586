"""Triton kernels. One is used only after it has given its twin's result on the very device that it is to run on.

Triton is imported with the first of them. They work in fp32.
"""

import pkgutil
import subprocess
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from tightgrid.errors import TightgridError, first_line, is_out_of_memory
from tightgrid.progress import log

DEVICES = {"cuda"}  # ROCm's too
_OLDEST_CUDA = (8, 0)  # the compute capability from which Triton supports NVIDIA's GPUs


@dataclass(frozen=True, eq=False)
class Kernel:
    name: str  # "module:function" in this package. It takes the twin's arguments
    twin: Callable[..., Any]
    example: str  # the function in `examples` that gives arguments for a variant
    slack: float = 0  # the share of its numbers that may differ: a rounding that falls the other way moves later ones
    trusted: dict[tuple[object, ...], bool] = field(default_factory=dict)

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(f"{__name__}.{self.name}")

    def arguments(self, *variant: object, **sizes: int) -> Any:
        """The example, on the CPU."""
        return getattr(_examples(), self.example)(*variant, **sizes)

    def difference(self, device: torch.device, *variant: object, **sizes: int) -> float:
        """The largest share of any result's or argument's numbers that is not the twin's, on the example."""
        given, outcomes = self.arguments(*variant, **sizes), []
        for function in (self.compiled, self.twin):
            arguments = tree_map_only(Tensor, lambda tensor: tensor.to(device, copy=True), given)
            leaves = tree_leaves((function(*arguments), arguments))
            outcomes.append([leaf.cpu() for leaf in leaves if isinstance(leaf, Tensor)])
        return max(_share_apart(ours, theirs) for ours, theirs in zip(*outcomes, strict=True))

    def on(self, tensor: Tensor, *variant: object) -> Callable[..., Any]:
        """The function for tensors like this one. `variant` is what the caller knows it to be compiled for."""
        device = tensor.device
        if device.type not in DEVICES or tensor.dtype == torch.float64:
            return self.twin

        def call(*arguments: Any) -> Any:
            key = (device, *variant, *_examples().rest_of_variant(self.example, arguments))
            with torch.get_device_module(device).device(device.index):
                if key not in self.trusted:
                    self.trusted[key] = self._passes_check(*key)
                return (self.compiled if self.trusted[key] else self.twin)(*arguments)

        return call

    def _passes_check(self, device: Any, *variant: object) -> bool:
        """The twin takes over only for a cause that is named here. Any other failure is a fault of ours."""
        subject = f"The kernel {self.name.partition(':')[2]}"
        try:
            if self.difference(device, *variant) <= self.slack:
                return True
            _warn(f"{subject} does not give torch's result on {device}")
        except Exception as error:
            if is_out_of_memory(error):
                raise
            if (cause := _lacking(error, device)) is None:
                raise TightgridError(
                    f"{subject} fails on {device} ({type(error).__name__}: {first_line(error)}). Please report this. "
                    "--device cpu does not need it."
                ) from error
            _warn(cause)
        return False


@cache
def _examples() -> Any:
    """Imported on use, since it imports the modules that declare the kernels."""
    return pkgutil.resolve_name(f"{__name__}.examples")


def _lacking(error: Exception, device: torch.device) -> str | None:
    """What this machine lacks for Triton, if that explains the error."""
    if isinstance(error, ModuleNotFoundError) and error.name == "triton":
        return "Triton is not installed"
    if "Failed to find C compiler" in str(error):
        return "Triton finds no C compiler"
    if isinstance(error, subprocess.CalledProcessError) and "-shared" in error.cmd:
        return "Triton cannot build its launcher, which needs Python's headers and libcuda"
    if "libcuda.so cannot found" in str(error):
        return "Triton does not find libcuda.so.1"
    if type(error).__name__ == "OutOfResources":
        return f"{device} has too little shared memory or too few registers for a Triton kernel"
    if device.type == "cuda" and not torch.version.hip and torch.cuda.get_device_capability(device) < _OLDEST_CUDA:
        return f"{device} is older than the GPUs that Triton supports"
    return None


@cache
def _warn(cause: str) -> None:
    log.warning("%s. Plain torch does the work instead, far more slowly.", cause)


def _share_apart(ours: Tensor, theirs: Tensor) -> float:
    if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype):
        return 1
    if not theirs.is_floating_point():
        return float((ours != theirs).float().mean())
    tolerance, ours, theirs = max(1e-4, 2 * torch.finfo(theirs.dtype).eps), ours.float(), theirs.float()
    return float((~ours.isclose(theirs, tolerance, 1e-5 * float(theirs.abs().max()))).float().mean())
