"""The quantized model as something to train: its scales, codes, norms and biases."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from tightgrid.grids import Grid
from tightgrid.grids.scales import Byte, Nested
from tightgrid.kernels.precision import Precision
from tightgrid.kernels.tuning import adam_direction, bias_corrected, step_codes
from tightgrid.model.float_model import FloatModel
from tightgrid.model.packed import Scheme
from tightgrid.model.pages import release_pages
from tightgrid.model.patching import patched
from tightgrid.recipe import Recipe
from tightgrid.solver.rotation import Rotation

CODE_RATE = 0.03  # in steps of the grid
SCALE_RATE = 0.002  # these are fractions of the value's own size, at 3 bits; they halve with each bit more
NORM_RATE = 0.002
BIAS_RATE = 0.002


@dataclass
class LearningRate:
    """The number of the optimizer's step, and the schedule's factor at that step."""

    step: int = 0
    factor: float = 0.0


class _Tuned:
    """A small tensor and its optimizer's state: the value, and Adam's moments."""

    def __init__(self, value: Tensor, rates: Tensor) -> None:
        self.state = torch.stack([value, torch.zeros_like(value), torch.zeros_like(value)])
        self.value, self.rates = self.state[0], rates

    def step(self, gradient: Tensor, learning_rate: LearningRate) -> None:
        direction = adam_direction(gradient, self.state[1:])
        self.value.addcmul_(direction, self.rates, value=-bias_corrected(learning_rate.factor, learning_rate.step))


class _Layer:
    """A quantized layer in training. Its columns are sorted by group and padded, so its weight is [rows, groups, size].

    Where scales are small integers times a float unit, only the unit is tuned. Offsets and a codebook's vectors are
    not tuned, nor are scales that take one byte, are shared by rows, or have a zero point.
    """

    def __init__(
        self, scheme: Scheme, parts: dict[str, Tensor], grid: Grid, tunes_codes: bool, device: torch.device
    ) -> None:
        self.scheme, self.grid, self.words, self.device = scheme, grid, parts["codes"], device
        small = {name: part.to(device) for name, part in parts.items() if name != "codes"}
        self.rotation = Rotation(small["signs"], small.get("whitener")) if "signs" in small else None
        self.rounding = scheme.rounding(small)
        self.order = small["group_index"].argsort(stable=True) if "group_index" in small else None
        self.multiples, self.offsets = scheme.multiples(small, "scale"), scheme.per_group(small, "offset")
        self.tunes_scales = not isinstance(grid.scale, Byte) and grid.rows == 1 and "zero_points" not in parts
        scales = small["scales"] if self.tunes_scales else scheme.per_group(scheme.row_by_row(small), "scale")
        assert scales is not None
        scales = scales.float()
        self.scales = _Tuned(scales, scales.abs() * SCALE_RATE * 2.0 ** (3 - scheme.bits - (self.offsets is not None)))
        self.codes = self._unpacked() if tunes_codes and not scheme.codebook else None
        self.state = None
        if self.codes is not None:
            self.state = torch.zeros(3, *self.codes.shape, device=device)
            self.state[0] = self.codes

    def arranged(self, rows: Tensor) -> Tensor:
        rows, short = rows if self.order is None else rows[..., self.order], -rows.shape[-1] % self.scheme.group_size
        return nn.functional.pad(rows, (0, short)) if short else rows

    def _unpacked(self) -> Tensor:
        codes = self.arranged(self.scheme.codes(self.words.to(self.device)))
        return codes.reshape(self.scheme.rows, -1, self.scheme.group_size)

    def current_codes(self) -> Tensor:
        return self._unpacked() if self.codes is None else self.codes

    def _group_scales(self) -> Tensor:
        return (
            self.scales.value if self.multiples is None else (self.scales.value[:, :, None] * self.multiples).flatten(1)
        )

    def _step_scales(self, by_group: Tensor, learning_rate: LearningRate) -> None:
        nested = self.multiples
        if self.tunes_scales:
            self.scales.step(
                by_group if nested is None else (by_group.view(nested.shape) * nested).sum(2), learning_rate
            )

    def weight(self, dtype: torch.dtype) -> Tensor:
        values = self.grid.levels.values(self.current_codes().float()).mul_(self._group_scales()[:, :, None])
        return (values if self.offsets is None else values.add_(self.offsets[:, :, None])).flatten(1).to(dtype)

    def step(self, gradient: Tensor, learning_rate: LearningRate) -> None:
        gradient = gradient.float().view(self.scheme.rows, -1, self.scheme.group_size)
        if self.codes is None or self.state is None:
            self._step_scales(gradient.mul_(self.grid.levels.values(self._unpacked().float())).sum(2), learning_rate)
            release_pages([self.words])
            return
        rate = bias_corrected(CODE_RATE * learning_rate.factor, learning_rate.step)
        self._step_scales(
            step_codes(gradient, self._group_scales(), self.state, self.codes, self.grid, rate), learning_rate
        )

    def packed(self) -> Tensor:
        codes = self.current_codes().flatten(1)[:, : self.scheme.columns]
        return self.scheme.words(codes if self.order is None else codes[:, self.order.argsort()])


class _SteppingProduct(torch.autograd.Function):
    """x·Wᵀ. Its backward pass also steps the layer, so that no more than one weight's gradient is ever held."""

    @staticmethod
    def forward(context: Any, x: Tensor, layer: _Layer, learning_rate: LearningRate, precision: Precision) -> Tensor:
        x, weight = x.to(precision.factor_dtype), layer.weight(precision.factor_dtype)
        context.save_for_backward(x, weight)
        context.layer, context.learning_rate, context.precision = layer, learning_rate, precision
        return precision.linear(x, weight, None)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None, None]:
        x, weight = context.saved_tensors
        gradient = gradients[0].to(x.dtype).reshape(-1, len(weight))
        product = context.precision.product
        context.layer.step(product(gradient.T, x.reshape(-1, x.shape[-1])), context.learning_rate)
        return product(gradient, weight).float().view_as(x), None, None, None


class Student:
    def __init__(
        self,
        model: FloatModel,
        tensors: Mapping[str, Tensor],
        schemes: dict[str, Scheme],
        recipe: Recipe,
        tunes_codes: bool,
        precision: Precision,
    ) -> None:
        """`tensors` are those of the packed layers."""
        self.model, self.precision, self.learning_rate, self.tunes_codes = model, precision, LearningRate(), tunes_codes
        self.layers = {}
        for name, scheme in schemes.items():
            parts = {part: tensors[f"{name}.{part}"] for part in scheme.layout()}
            grid = scheme.grid if scheme.type else recipe.grid_at(scheme.bits)
            self.layers[name] = _Layer(scheme, parts, grid, tunes_codes, model.device)
        coarseness = sum(2.0 ** (3 - scheme.bits) for scheme in schemes.values()) / len(schemes)
        self.floats: dict[str, _Tuned] = {}
        for path, module in model.module.named_modules():
            for kind in ("weight", "bias"):
                name, is_norm = f"{path}.{kind}", "norm" in type(module).__name__.lower()
                if name in model.residency.stored and module._parameters.get(kind) is not None:
                    value = model.residency.stored[name]
                    if value.ndim == 1 and (is_norm or path in schemes):
                        value = value.to(model.device, torch.float32)
                        size = value.square().mean().sqrt().expand_as(value)
                        rates = NORM_RATE * (value.abs() + size / 10) if kind == "weight" else BIAS_RATE * size
                        self.floats[name] = _Tuned(value, rates * coarseness)
        self._leaves = {name: nn.Parameter(tuned.value.detach()) for name, tuned in self.floats.items()}

    def _forward(self, name: str, module: Any, x: Tensor) -> Tensor:
        layer = self.layers[name]
        x = x if layer.rounding is None else layer.rounding(x)
        x = layer.arranged(x if layer.rotation is None else layer.rotation.inputs(x))
        y = _SteppingProduct.apply(x, layer, self.learning_rate, self.precision)
        return y if module.bias is None else y + module.bias

    @contextmanager
    def installed(self) -> Iterator[None]:
        """A context in which the float model's module is the student. Enter it before making the model runnable."""
        root, layers = self.model.module, self.model.layers
        places = {
            name: (root.get_submodule(name.rpartition(".")[0])._parameters, name.rpartition(".")[2])
            for name in self.floats
        }
        before = {name: table[kind] for name, (table, kind) in places.items()}
        try:
            for name, (table, kind) in places.items():
                table[kind] = self._leaves[name]
            self.model.residency.unused = {(layer.module, "weight") for layer in layers}
            with patched({layer.module: partial(self._forward, layer.name, layer.module) for layer in layers}):
                yield
        finally:
            self.model.residency.unused = set()
            for name, (table, kind) in places.items():
                table[kind] = before[name]

    @torch.no_grad()
    def finish_step(self) -> None:
        for name, leaf in self._leaves.items():
            if leaf.grad is not None:
                self.floats[name].step(leaf.grad, self.learning_rate)
                leaf.grad = None

    def state(self) -> dict[str, Tensor]:
        state = {name: tuned.state for name, tuned in self.floats.items()}
        state |= {f"{name}.scales": layer.scales.state for name, layer in self.layers.items()}
        return state | {f"{name}.codes": layer.state for name, layer in self.layers.items() if layer.state is not None}

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        for name, tensor in self.state().items():
            tensor.copy_(saved[name])
        for layer in self.layers.values():
            if layer.codes is not None and layer.state is not None:
                layer.codes.copy_(layer.state[0].round())

    def settle(self) -> dict[str, Tensor]:
        """Round everything to the dtype that stores it, and return it under its name in the checkpoint."""
        tensors = {name: tuned.value.to(self.model.residency.stored[name].dtype) for name, tuned in self.floats.items()}
        for name, tuned in self.floats.items():
            tuned.value.copy_(tensors[name])
        for name, layer in self.layers.items():
            scale, scales = layer.grid.scale, layer.scales.value
            scale = scale.under if isinstance(scale, Nested) else scale
            if layer.tunes_scales:
                tensors[f"{name}.scales"] = scale.stored(scales.copy_(scale.nearest(scales)))
            if layer.codes is not None:
                tensors[f"{name}.codes"] = layer.packed()
        return tensors
