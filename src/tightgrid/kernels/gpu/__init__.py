"""Triton kernels, and the self-check that each must pass on a device before it is used there.

Triton is imported when the first kernel runs.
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

_OLDEST_CUDA = (8, 0)  # the compute capability from which Triton supports NVIDIA's GPUs


@dataclass(frozen=True, eq=False)
class GpuKernel:
    """A Triton kernel, and the results of its self-checks.

    Triton compiles a separate binary for each variant of a kernel, such as each kind of levels, so each variant is
    checked. The function of the kernel's name in `examples` makes small arguments for a variant.
    """

    module: str  # in this package
    name: str  # of the function there that launches the kernel
    variant_of: Callable[..., tuple[object, ...]]  # takes the arguments of a call
    allowed_difference: float = 0  # the share of numbers that may differ, as one flipped rounding moves later ones
    trusted: dict[tuple[object, ...], bool] = field(default_factory=dict)  # by device and variant

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(f"{__name__}.{self.module}:{self.name}")

    def example(self, *variant: object, **sizes: int) -> Any:
        """Arguments for a variant, on the CPU. Their module is imported here because it imports the operations."""
        return pkgutil.resolve_name(f"{__name__}.examples:{self.name}")(*variant, **sizes)

    def difference(self, reference: Callable[..., Any], device: torch.device, *variant: object, **sizes: int) -> float:
        """Run the kernel and the reference on the example, and return the share of numbers that differ.

        Arguments are compared too, since kernels write to them. The share is that of the tensor that differs most.
        """
        example, outcomes = self.example(*variant, **sizes), []
        for function in (self.compiled, reference):
            arguments = tree_map_only(Tensor, lambda tensor: tensor.to(device, copy=True), example)
            leaves = tree_leaves((function(*arguments), arguments))
            outcomes.append([leaf.cpu() for leaf in leaves if isinstance(leaf, Tensor)])
        return max(_share_differing(found, expected) for found, expected in zip(*outcomes, strict=True))

    def is_trusted(self, reference: Callable[..., Any], device: torch.device, arguments: tuple[Any, ...]) -> bool:
        """Whether the binary for these arguments passes its self-check, which runs only once."""
        variant = self.variant_of(*arguments)
        if (key := (device, *variant)) not in self.trusted:
            self.trusted[key] = self._passes_check(reference, device, variant)
        return self.trusted[key]

    def _passes_check(self, reference: Callable[..., Any], device: torch.device, variant: tuple[object, ...]) -> bool:
        """Warn and return False for a wrong result or a known cause. Any other failure is our bug, and raises."""
        try:
            if self.difference(reference, device, *variant) <= self.allowed_difference:
                return True
            _warn_once(f"The kernel {self.name} does not give torch's result on {device}")
        except Exception as error:
            if is_out_of_memory(error):
                raise
            if (cause := _known_cause(error, device)) is None:
                raise TightgridError(
                    f"The kernel {self.name} fails on {device} ({type(error).__name__}: {first_line(error)}). "
                    "Please report this. --device cpu does not need it."
                ) from error
            _warn_once(cause)
        return False


def padded_columns(columns: int) -> int:
    """The number of columns that a sweep's kernel is compiled for: a power of two, and at least 16."""
    return max(1 << (columns - 1).bit_length(), 16)


def _known_cause(error: Exception, device: torch.device) -> str | None:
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
def _warn_once(cause: str) -> None:
    log.warning("%s. Plain torch does the work instead, far more slowly.", cause)


def _share_differing(found: Tensor, expected: Tensor) -> float:
    if (found.shape, found.dtype) != (expected.shape, expected.dtype):
        return 1
    if not expected.is_floating_point():
        return float((found != expected).float().mean())
    tolerance = max(1e-4, 2 * torch.finfo(expected.dtype).eps)
    found, expected = found.float(), expected.float()
    return float((~found.isclose(expected, tolerance, 1e-5 * float(expected.abs().max()))).float().mean())
