"""The keys and values of text that is being written. Each public function is a hook before the model's forward pass."""

import weakref
from functools import partial
from typing import Any

import torch
from torch import Tensor
from transformers.cache_utils import Cache, DynamicLayer, DynamicSlidingWindowLayer

from tightgrid.model.running.shelf import Shelf, Shelved


def _layers(options: dict[str, Any]) -> list[Any]:
    return next((getattr(each, "layers", []) for each in options.values() if isinstance(each, Cache)), [])


class _RoomyLayer(DynamicLayer):
    """A cache of keys and values that grows by many tokens at once. The usual one copies them all for every token."""

    def __init__(self, keys: Tensor, values: Tensor, growth: int) -> None:
        super().__init__()
        self.lazy_initialization(keys, values)
        self.keys, self.values = self.room = keys, values
        self.growth = growth

    def update(self, key_states: Tensor, value_states: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
        start = self.keys.shape[-2]
        if (stop := start + key_states.shape[-2]) > self.room[0].shape[-2]:
            more = 0, 0, 0, stop - start + self.growth
            self.room = torch.nn.functional.pad(self.keys, more), torch.nn.functional.pad(self.values, more)
        self.room[0][..., start:stop, :], self.room[1][..., start:stop, :] = key_states, value_states
        self.keys, self.values = (room[..., :stop, :] for room in self.room)
        return self.keys, self.values


def make_room(growth: int, model: Any, arguments: Any, options: dict[str, Any]) -> None:
    """Turn the plain layers of the cache into `_RoomyLayer`s."""
    layers = _layers(options)
    for index, layer in enumerate(layers):
        if type(layer) is DynamicLayer and layer.get_seq_length() and layer.keys.shape[-2] == layer.values.shape[-2]:
            layers[index] = _RoomyLayer(layer.keys, layer.values, growth)


def _joined(steps: list[Shelved], tokens: int) -> Tensor:
    """The last `tokens` of them. A sliding layer has dropped the others."""
    joined = torch.cat([step.get() for step in steps], -2)
    return joined[..., joined.shape[-2] - tokens :, :]


def _shelving_update(
    owner: weakref.ref, shelf: Shelf, steps: tuple[list[Shelved], list[Shelved]], *arguments: Any, **options: Any
) -> Any:
    """A layer's `update`, between whose calls the layer holds only the shapes of its keys and values."""
    layer: Any = owner()
    keys, values = steps
    if keys:
        layer.keys, layer.values = _joined(keys, layer.keys.shape[-2]), _joined(values, layer.values.shape[-2])
    found = type(layer).update(layer, *arguments, **options)
    keys.append(shelf.put(arguments[0]))
    values.append(shelf.put(arguments[1]))
    layer.keys, layer.values = (torch.empty(each.shape, device="meta") for each in (layer.keys, layer.values))
    return found


def shelve_cache(shelf: Shelf, model: Any, arguments: Any, options: dict[str, Any]) -> None:
    """Have the plain and sliding layers of a new cache keep their keys and values on `shelf`."""
    for layer in _layers(options):
        is_new = type(layer) in (DynamicLayer, DynamicSlidingWindowLayer) and not layer.get_seq_length()
        if is_new:  # the reference is weak so that the shelf is freed as soon as the cache is
            layer.update = partial(_shelving_update, weakref.ref(layer), shelf, ([], []))
