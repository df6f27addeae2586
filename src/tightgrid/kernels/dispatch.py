"""The one place that chooses among an operation's reference, its CPU kernel and its GPU kernel."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from tightgrid.kernels.gpu import GpuKernel

Result = TypeVar("Result")
GPU_TYPES = {"cuda"}  # torch calls ROCm's devices "cuda" too


@dataclass(frozen=True)
class Operation(Generic[Result]):
    """Up to three implementations of one function, all with the same positional arguments.

    `cpu_accepts` and `gpu_accepts` take those arguments too, and say whether the kernel can handle them. Without one,
    the kernel handles all.
    """

    reference: Callable[..., Result]
    cpu: Callable[..., Result] | None = None
    cpu_accepts: Callable[..., bool] | None = None
    gpu: GpuKernel | None = None
    gpu_accepts: Callable[..., bool] | None = None

    def __call__(self, *arguments: Any, like: Tensor | None = None) -> Result:
        """Run on the device of the first argument, or on that of `like` if the first is not a tensor."""
        tensor = arguments[0] if like is None else like
        if tensor.is_cpu:
            if self.cpu and (self.cpu_accepts is None or self.cpu_accepts(*arguments)):
                return self.cpu(*arguments)
        elif self.gpu and runs_triton(tensor) and (self.gpu_accepts is None or self.gpu_accepts(*arguments)):
            # Triton launches on the current device, whichever device the tensors are on.
            with torch.get_device_module(tensor.device).device(tensor.device.index):
                if self.gpu.is_trusted(self.reference, tensor.device, arguments):
                    return self.gpu.compiled(*arguments)
        return self.reference(*arguments)


def runs_triton(tensor: Tensor) -> bool:
    """Whether the GPU kernels serve this tensor. They compute in fp32, so float64 is left to the reference."""
    return tensor.device.type in GPU_TYPES and tensor.dtype != torch.float64
