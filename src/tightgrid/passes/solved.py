"""Quantized layers as a checkpoint stores them, and how they take the float ones' place in the streams."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from tightgrid.model.packed import Scheme
from tightgrid.model.structure import Layer
from tightgrid.runtime.streams import Streams

Shown = Callable[[list[Layer], Tensor], None]  # is given a stage and its Hessian, just before they are solved


class SolvedLayers(NamedTuple):
    tensors: dict[str, Tensor]  # under their names in the checkpoint
    facts: dict[str, Any]  # by layer: its scheme, loss, damping and tokens

    @property
    def schemes(self) -> dict[str, Scheme]:
        return {name: Scheme(**fact["scheme"]) for name, fact in self.facts.items()}

    def add_layer(
        self, layer: Layer, scheme: Scheme, parts: Mapping[str, Tensor], loss: float, damping: float, tokens: int
    ) -> None:
        self.facts[layer.name] = {"scheme": scheme.as_json(), "loss": loss, "damping": damping, "tokens": tokens}
        self.tensors.update({f"{layer.name}.{part}": tensor for part, tensor in parts.items()})

    def add(self, other: "SolvedLayers") -> None:
        self.tensors.update(other.tensors)
        self.facts.update(other.facts)


def unpacked(scheme: Scheme, parts: Mapping[str, Tensor], device: torch.device) -> Tensor:
    return scheme.matrix({part: tensor.to(device) for part, tensor in parts.items()}).dequantize()


def substitute_packed(layers: Iterable[Layer], streams: Streams, solved: SolvedLayers) -> None:
    """Give `streams` the weights that this process did not solve: those of the journal, or of another rank."""
    device = streams.model.device
    for layer in layers:
        if layer.name in solved.facts and layer not in streams.weights.substituted:
            scheme = Scheme(**solved.facts[layer.name]["scheme"])
            parts = {part: solved.tensors[f"{layer.name}.{part}"].to(device) for part in scheme.layout()}
            streams.weights.substitute(layer, partial(unpacked, scheme, parts, device))
            if rounding := scheme.rounding(parts):
                streams.weights.roundings[layer] = rounding
