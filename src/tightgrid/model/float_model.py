"""A float model made ready to be quantized or studied."""

import copy
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tightgrid.kernels.precision import FP32, Precision, Weight
from tightgrid.model.columns import column_order
from tightgrid.model.experts import stacked_experts, unstack
from tightgrid.model.mixture import float_product
from tightgrid.model.patching import patched
from tightgrid.model.probing import find_structure
from tightgrid.model.residency import NO_LIMITS, Limits, Residency
from tightgrid.model.source import Source
from tightgrid.model.structure import Layer, Structure, matches
from tightgrid.model.vocabulary import find_tables


def _multiplying(weights: Mapping[Any, Weight], precision: Precision) -> AbstractContextManager[None]:
    def forward(module: Any, x: Tensor) -> Tensor:
        return precision.linear(x, weights[module], module.bias)

    return patched({module: partial(forward, module) for module in weights})


class FloatModel:
    """A source's module with its blocks, layers and tables found. Its weights stay in their files until they run."""

    def __init__(
        self, source: Source, device: torch.device, ignore: Sequence[str] = (), limits: Limits = NO_LIMITS
    ) -> None:
        source.check_quantizable()
        self.source, self.device, self._limits = source, device, limits
        self.module: Any = source.load_deferred()
        source.restore_dtypes(self.module)
        self.unknown_tensors = source.unknown_tensors(self.module)
        stacks = stacked_experts(self.module)
        self.stacks = {
            name: transposed for name, transposed in stacks.items() if not any(matches(name, p) for p in ignore)
        }
        for name, transposed in self.stacks.items():
            unstack(self.module, name, transposed)
        self.residency, self.structure = self._examine(ignore)
        self.structure.float_layers += [name for name in stacks if name not in self.stacks]
        self.blocks, self.layers = self.structure.blocks, self.structure.layers
        for layer in self.layers:
            layer.order = column_order(source.config, layer.name)
        self.tables = find_tables(self.module, self.tied(), ignore)

    def _examine(self, ignore: Sequence[str]) -> tuple[Residency, Structure]:
        residency = Residency(self.module, self.device, self._limits)
        return residency, find_structure(residency, self.source.cutter.vocabulary, ignore)

    def quantizing(self, names: Collection[str]) -> "FloatModel":
        """A view in which only the named layers are quantized, and the others are float. Its blocks still list all."""
        view, floats = copy.copy(self), [layer.name for layer in self.layers if layer.name not in names]
        view.layers = [layer for layer in self.layers if layer.name in names]
        view.structure = replace(self.structure, float_layers=self.structure.float_layers + floats)
        return view

    def tied(self) -> set[str]:
        """The names of the weights that are another weight under a second name, such as a tied head's."""
        stored = self.residency.stored
        return {
            name
            for name, original in self.module.all_tied_weights_keys.items()
            if name in stored and original in stored and stored[name].data_ptr() == stored[original].data_ptr()
        }

    def float_tensors(self) -> dict[str, Tensor]:
        """All tensors but the weights of the layers to quantize. A tied tensor is listed once."""
        left_out = self.tied() | {f"{layer.name}.weight" for layer in self.layers}
        return {name: t for name, t in self.residency.stored.items() if name not in left_out} | self.unknown_tensors

    @property
    def stored_bytes(self) -> int:
        """The size of the whole model in its own dtypes."""
        layers = (self.residency.stored[f"{layer.name}.weight"] for layer in self.layers)
        return sum(tensor.nbytes for tensor in (*layers, *self.float_tensors().values()))

    @contextmanager
    def in_precision(self, precision: Precision, whole: bool, few_tokens: bool = False) -> Iterator[None]:
        """A context in which all layers multiply in `precision`. With `few_tokens` at a time they run only forwards.

        If the `whole` model is resident, its weights are prepared once. Otherwise each product prepares its own.
        """
        multiply = partial(float_product, precision.factor_dtype)
        mixtures = {
            block.mixture.module: partial(block.mixture.output, multiply) for block in self.blocks if block.mixture
        }
        with patched(mixtures), self._layers_in(precision, whole, few_tokens):
            yield

    def _layers_in(self, precision: Precision, whole: bool, few_tokens: bool) -> AbstractContextManager[None]:
        def forward(layer: Layer, x: Tensor) -> Tensor:
            weight = layer.weight if precision.rounds_on_use else layer.weight.to(precision.factor_dtype)
            return precision.linear(x, weight, layer.module.bias)

        if precision is FP32:
            return nullcontext()
        if not whole or (precision.rounds_on_use and not few_tokens):
            return patched({layer.module: partial(forward, layer) for layer in self.layers})
        weights = {layer.module: layer.weight for layer in self.layers}
        if not precision.is_coarse and type(head := self.module.get_output_embeddings()) is torch.nn.Linear:
            weights[head] = head.weight
        copies = {m: precision.prepared(w.to(precision.factor_dtype).contiguous()) for m, w in weights.items()}
        return _multiplying(copies, precision)
