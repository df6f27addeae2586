"""Guarding a packed layer's `weight`. It is an unpacked copy, so a change to it would be lost in silence."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tightgrid.errors import TightgridError

UNCHANGEABLE = (
    "A packed layer's weight cannot be changed. To merge an adapter, quantize the adapter's folder; "
    "for other changes, export with --format dense."
)
# In-place operations that scale a tensor, and the power of their argument by which they do.
_SCALINGS = {"mul_": 1, "__imul__": 1, "div_": -1, "__itruediv__": -1, "__idiv__": -1}
_CHANGES = ("__setitem__", "__iadd__", "__isub__", *_SCALINGS)
_SAME_VALUES = (Tensor.data.__get__, Tensor.detach)  # type: ignore[attr-defined]


class _Guarded(Tensor):
    on_scaling: Callable[[float], None]
    _is_hf_initialized = True

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        name, weight = getattr(function, "__name__", ""), arguments[0] if arguments else None
        in_place = name in _CHANGES or (name.endswith("_") and not name.endswith("__") and name != "requires_grad_")
        if isinstance(weight, cls) and (in_place or function == Tensor.data.__set__):  # type: ignore[attr-defined]
            if name not in _SCALINGS or options or not isinstance(arguments[1], int | float):
                raise TightgridError(UNCHANGEABLE)
            weight.on_scaling(arguments[1] ** _SCALINGS[name])
        with torch._C.DisableTorchFunctionSubclass():
            result = function(*arguments, **options or {})
        return guarded(result, weight.on_scaling) if isinstance(weight, cls) and function in _SAME_VALUES else result


def guarded(weight: Tensor, on_scaling: Callable[[float], None]) -> Tensor:
    """The weight as a tensor that refuses changes, except scaling in place, as RWKV does, which calls `on_scaling`."""
    if type(weight) is not Tensor:  # a tensor can have only one subclass
        return weight
    made = weight.as_subclass(_Guarded)
    made.on_scaling = on_scaling
    return made
