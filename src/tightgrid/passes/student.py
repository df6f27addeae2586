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
from tightgrid.model.running.shelf import Shelf, Shelved
from tightgrid.recipe import FINE_BITS, Recipe
from tightgrid.solver.rotation import Rotation

CODE_RATE = 0.03  # in steps of the grid
SCALE_RATE = 0.002  # these are fractions of the value's own size, at 3 bits; they halve with each bit more
NORM_RATE = 0.002
BIAS_RATE = 0.002
# From 4 bits up there is less to mend, and at those rates the steps' own noise outweighs the gain.
FINE_SCALE_SHARE, FINE_NORM_SHARE = 0.5, 0.1


@dataclass
class LearningRate:
    """The number of the optimizer's step, and the schedule's factor at that step."""

    step: int = 0
    factor: float = 0.0


class _Tuned:
    """A small tensor and its optimizer's state: the value, and Adam's moments."""

    def __init__(self, value: Tensor, rates: Tensor, shelf: Shelf) -> None:
        self.state = shelf.put(torch.stack([value, torch.zeros_like(value), torch.zeros_like(value)]))
        self.rates = shelf.put(rates)

    @property
    def value(self) -> Tensor:
        return self.state.get()[0]

    def assign(self, value: Tensor) -> None:
        with self.state.editing() as state:
            state[0] = value

    def step(self, gradient: Tensor, learning_rate: LearningRate) -> None:
        rate = bias_corrected(learning_rate.factor, learning_rate.step)
        with self.state.editing() as state:
            state[0].addcmul_(adam_direction(gradient, state[1:]), self.rates.get(), value=-rate)


class _Layer:
    """A quantized layer in training. Its columns are sorted by group and padded, so its weight is [rows, groups, size].

    Where scales are small integers times a float unit, only the unit is tuned. Offsets and a codebook's vectors are
    not tuned, nor are scales that take one byte, are shared by rows, or have a zero point. All that grows with the
    number of weights is kept on a shelf.
    """

    def __init__(
        self, scheme: Scheme, parts: dict[str, Tensor], grid: Grid, is_fine: bool, shelf: Shelf, device: torch.device
    ) -> None:
        """The codes of a layer that `is_fine` stay as they are."""
        self.scheme, self.grid = scheme, grid
        small = {name: part.to(device) for name, part in parts.items() if name != "codes"}
        self.rotation = Rotation(small["signs"], small.get("whitener")) if "signs" in small else None
        self.rounding = scheme.rounding(small)
        self.order = small["group_index"].argsort(stable=True) if "group_index" in small else None
        multiples, offsets = scheme.multiples(small, "scale"), scheme.per_group(small, "offset")
        self.multiples, self.offsets = (None if each is None else shelf.put(each) for each in (multiples, offsets))
        self.tunes_scales = not isinstance(grid.scale, Byte) and grid.rows == 1 and "zero_points" not in parts
        scales = small["scales"] if self.tunes_scales else scheme.per_group(scheme.row_by_row(small), "scale")
        assert scales is not None
        scales = scales.float()
        rates = scales.abs() * SCALE_RATE * 2.0 ** (3 - scheme.bits - (offsets is not None))
        self.scales = _Tuned(scales, rates * (FINE_SCALE_SHARE if is_fine else 1), shelf)
        codes = self.arranged(scheme.codes(parts["codes"].to(device))).reshape(scheme.rows, -1, scheme.group_size)
        self.codes = shelf.put(codes)
        self.state: Shelved | None = None  # the real-valued codes and Adam's moments
        if not is_fine and not scheme.codebook:
            state = torch.zeros(3, *codes.shape, device=device)
            state[0] = codes
            self.state = shelf.put(state)
        release_pages(parts.values())

    def arranged(self, rows: Tensor) -> Tensor:
        rows, short = rows if self.order is None else rows[..., self.order], -rows.shape[-1] % self.scheme.group_size
        return nn.functional.pad(rows, (0, short)) if short else rows

    def _group_scales(self) -> Tensor:
        scales = self.scales.value
        return scales if self.multiples is None else (scales[:, :, None] * self.multiples.get()).flatten(1)

    def weight(self, dtype: torch.dtype) -> Tensor:
        values = self.grid.levels.values(self.codes.get().float()).mul_(self._group_scales()[:, :, None])
        return (values if self.offsets is None else values.add_(self.offsets.get()[:, :, None])).flatten(1).to(dtype)

    def step(self, gradient: Tensor, learning_rate: LearningRate) -> None:
        gradient = gradient.float().view(self.scheme.rows, -1, self.scheme.group_size)
        if self.state is None:
            by_group = gradient.mul_(self.grid.levels.values(self.codes.get().float())).sum(2)
        else:
            rate = bias_corrected(CODE_RATE * learning_rate.factor, learning_rate.step)
            with self.state.editing() as state, self.codes.editing() as codes:
                by_group = step_codes(gradient, self._group_scales(), state, codes, self.grid, rate)
        if self.tunes_scales:
            if self.multiples is not None:
                by_group = (by_group.view(self.multiples.shape) * self.multiples.get()).sum(2)
            self.scales.step(by_group, learning_rate)

    def packed(self) -> Tensor:
        codes = self.codes.get().flatten(1)[:, : self.scheme.columns]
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
        precision: Precision,
        shelf: Shelf,
    ) -> None:
        """`tensors` are those of the packed layers. Their optimizer's state waits on `shelf`."""
        self.model, self.precision, self.learning_rate, self.shelf = model, precision, LearningRate(), shelf
        self.layers = {}
        for name, scheme in schemes.items():
            parts = {part: tensors[f"{name}.{part}"] for part in scheme.layout()}
            grid = scheme.grid if scheme.type else recipe.grid_at(scheme.bits)
            is_fine = not recipe.tunes_codes or scheme.bits >= FINE_BITS
            self.layers[name] = _Layer(scheme, parts, grid, is_fine, shelf, model.device)
        coarseness = sum(2.0 ** (3 - scheme.bits) for scheme in schemes.values()) / len(schemes)
        coarseness *= 1 if recipe.tunes_codes else FINE_NORM_SHARE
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
                        self.floats[name] = _Tuned(value, rates * coarseness, Shelf())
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
            for name in self._leaves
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

    def _states(self) -> dict[str, Shelved]:
        states = {name: tuned.state for name, tuned in self.floats.items()}
        states |= {f"{name}.scales": layer.scales.state for name, layer in self.layers.items()}
        return states | {f"{name}.codes": layer.state for name, layer in self.layers.items() if layer.state is not None}

    def state(self) -> dict[str, Tensor]:
        return {name: shelved.lazily() for name, shelved in self._states().items()}

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        for name, shelved in self._states().items():
            with shelved.editing() as state:
                state.copy_(saved[name])
            release_pages([saved[name]])
        for layer in self.layers.values():
            if layer.state is not None:
                with layer.codes.editing() as codes:
                    codes.copy_(layer.state.get()[0].round())

    def settle(self) -> dict[str, Tensor]:
        """Round everything to the dtype that stores it, and return it under its name in the checkpoint.

        The tensors can be read for as long as the shelf is open.
        """
        tensors = {name: tuned.value.to(self.model.residency.stored[name].dtype) for name, tuned in self.floats.items()}
        for name, tuned in self.floats.items():
            tuned.assign(tensors[name])
        for name, layer in self.layers.items():
            scale = layer.grid.scale.under if isinstance(layer.grid.scale, Nested) else layer.grid.scale
            if layer.tunes_scales:
                layer.scales.assign(scale.nearest(layer.scales.value))
                tensors[f"{name}.scales"] = self.shelf.put(scale.stored(layer.scales.value)).lazily()
            if layer.state is not None:
                tensors[f"{name}.codes"] = self.shelf.put(layer.packed()).lazily()
        return tensors
