"""Triton kernels. One is used only after it has given its twin's result on the very device that it is to run on.

Triton is imported with the first of them. They work in fp32.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from tightgrid.errors import first_line
from tightgrid.progress import log

DEVICES = {"cuda"}  # ROCm's too


class _Differs(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Kernel:
    name: str  # "module:function" in this package. It takes the twin's arguments
    twin: Callable[..., Any]
    example: str  # the function in `examples` that gives small arguments for a variant
    slack: float = 0  # the share of its numbers that may differ: a rounding that falls the other way moves later ones
    trusted: dict[tuple[object, ...], bool] = field(default_factory=dict)

    @cached_property
    def compiled(self) -> Callable[..., Any]:
        return pkgutil.resolve_name(f"{__name__}.{self.name}")

    def difference(self, device: torch.device, *variant: object) -> float:
        """The largest share of any result's or argument's numbers that is not the twin's, on the example."""
        given, outcomes = pkgutil.resolve_name(f"{__name__}.examples:{self.example}")(*variant), []
        for function in (self.compiled, self.twin):
            arguments = tree_map_only(Tensor, lambda tensor: tensor.to(device, copy=True), given)
            leaves = tree_leaves((function(*arguments), arguments))
            outcomes.append([leaf.cpu() for leaf in leaves if isinstance(leaf, Tensor)])
        return max(_share_apart(ours, theirs) for ours, theirs in zip(*outcomes, strict=True))

    def on(self, tensor: Tensor, *variant: object) -> Callable[..., Any]:
        """The function for tensors like this one. `variant` is what the kernel is compiled for."""
        device, key = tensor.device, (tensor.device, *variant)
        if device.type not in DEVICES or tensor.dtype == torch.float64 or not self.trusted.get(key, True):
            return self.twin

        def call(*arguments: Any) -> Any:
            try:
                with torch.get_device_module(device).device(device.index):
                    if key not in self.trusted and self.difference(device, *variant) > self.slack:
                        raise _Differs("its result is not torch's")
                    self.trusted[key] = True
                    return self.compiled(*arguments)
            except torch.OutOfMemoryError:
                raise
            except Exception as error:  # Triton raises many kinds, and before a kernel has written anything
                self.trusted[key] = False
                is_missing = isinstance(error, ModuleNotFoundError)
                _warn(
                    "Triton" if is_missing else f"The kernel {self.name.partition(':')[2]}", device, first_line(error)
                )
            return self.twin(*arguments)

        return call


@cache
def _warn(subject: str, device: torch.device, cause: str) -> None:
    log.warning("%s fails on %s (%s). Plain torch does its work, more slowly.", subject, device, cause)


def _share_apart(ours: Tensor, theirs: Tensor) -> float:
    if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype):
        return 1
    if not theirs.is_floating_point():
        return float((ours != theirs).float().mean())
    tolerance, ours, theirs = max(1e-4, 2 * torch.finfo(theirs.dtype).eps), ours.float(), theirs.float()
    return float((~ours.isclose(theirs, tolerance, 1e-5 * float(theirs.abs().max()))).float().mean())
