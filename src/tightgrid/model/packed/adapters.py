"""Warning when PEFT wraps a layer that has a rotation fused in, which an adapter made for the source does not fit."""

import warnings
from collections.abc import Iterable
from functools import cache
from weakref import WeakSet

from torch import nn

_rotated = WeakSet[nn.Module]()


def _on_wrapping(wrapper: nn.Module, name: str, layer: nn.Module | None) -> None:
    if name == "base_layer" and layer in _rotated:
        warnings.warn(
            "A rotation is fused into this model's weights, so only an adapter that was trained on this very model "
            "fits it. For one made for the source, quantize the adapter's folder, or quantize with --rotate none.",
            stacklevel=1,
        )


@cache
def _watch() -> None:
    nn.modules.module.register_module_module_registration_hook(_on_wrapping)


def warn_of_adapters(layers: Iterable[nn.Module]) -> None:
    _rotated.update(layers)
    _watch()
