"""One batch's way through one block, which can pause at any layer's input, and the weights that it meets there."""

import copy
from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from greenlet import getcurrent, greenlet
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from tightgrid.errors import TightgridError
from tightgrid.grids.inputs import Rounding
from tightgrid.kernels.precision import Precision
from tightgrid.model.mixture import Mixture, stacked_product
from tightgrid.model.structure import Block, Layer, first_tensor


class BlockCall(NamedTuple):
    """How the model was about to call a block."""

    forward: Callable[..., Any]
    arguments: tuple[Any, ...]
    options: dict[str, Any]


class BlockWeights:
    """What a stream multiplies by inside one block: the float weights at first, and quantized ones as they come.

    If `widened`, it holds them all ready to be multiplied. Otherwise each product widens or unpacks its own.
    """

    def __init__(self, block: Block, precision: Precision, widened: bool) -> None:
        self.precision, self.widened = precision, widened
        self._matrices: dict[Layer, Tensor | Callable[[], Tensor]] = {}
        if widened:
            self._matrices = {layer: self.matrix(layer) for layer in block.layers}
        self.substituted: set[Layer] = set()
        self.roundings: dict[Layer, Rounding] = {}  # of the layers' inputs, with `--activations`

    def float_twin(self) -> "BlockWeights":
        """A copy that shares the present matrices, and is not changed by later substitutions."""
        twin = copy.copy(self)
        twin._matrices, twin.substituted, twin.roundings = dict(self._matrices), set(), {}
        return twin

    def matrix(self, layer: Layer) -> Tensor:
        """[out, in], in the dtype that is multiplied."""
        return self._unpacked(layer).to(self.precision.factor_dtype)

    def _unpacked(self, layer: Layer) -> Tensor:
        matrix = self._matrices.get(layer, layer.weight)
        return matrix if isinstance(matrix, Tensor) else matrix()

    def multiply(self, layers: list[Layer], x: Tensor) -> Tensor:
        """A `Multiply` for a mixture. The layers of a stack round their inputs alike."""
        x = self.rounded_input(layers[0], x)
        if len(layers) == 1:
            return self.precision.linear(x, self.matrix(layers[0]), None)
        return stacked_product(x, list(map(self._unpacked, layers)), self.precision.factor_dtype)

    def substitute(self, layer: Layer, weight: Tensor | Callable[[], Tensor]) -> None:
        """`weight` is [out, in], or a function that unpacks it, which takes less memory."""
        self._matrices[layer] = weight
        if self.widened:
            self._matrices[layer] = self.matrix(layer)
        self.substituted.add(layer)

    def rounded_input(self, layer: Layer, x: Tensor) -> Tensor:
        return self.roundings[layer](x) if layer in self.roundings else x

    def clear(self) -> None:
        self._matrices.clear()
        self.roundings.clear()


class Visit(greenlet):
    """One batch inside one block."""

    def __init__(self, call: BlockCall, weights: BlockWeights, device: torch.device) -> None:
        super().__init__()
        self.call, self.weights = call, weights
        self.residual = first_tensor(call.arguments, call.options).to(device)
        self.target: Layer | Mixture | None = None  # at which to pause
        self.observed: Collection[Layer] = ()  # whose inputs [tokens, width] are added to the observations
        self.observations: list[tuple[Layer, Tensor]] = []
        self._target_input: Any = None
        self._target_product: Tensor | None = None  # set if it was asked for during the pause

    def run(self) -> Any:  # type: ignore[override]
        hidden = first_tensor(self.call.arguments, self.call.options)
        # The hidden states are copied, since some blocks add to them in place and a visit may be repeated.
        arguments, options = tree_map_only(
            Tensor, lambda t: self.residual.clone() if t is hidden else t, (self.call.arguments, self.call.options)
        )
        return self.call.forward(*arguments, **options)

    def _pause_at(self, target: Layer | Mixture, name: str) -> Any:
        if self.target is not target:
            self.target, self._target_input = target, None
            self._target_input = self.switch()
        if self.dead:
            raise TightgridError(f"{name} runs for some windows and not for others; leave it float with --ignore.")
        return self._target_input

    def run_up_to(self, layer: Layer) -> Tensor:
        """Return the layer's input as [tokens, width]."""
        return self.weights.rounded_input(layer, self._pause_at(layer, layer.name)).reshape(-1, layer.columns)

    def run_up_to_experts(self, mixture: Mixture) -> tuple[Tensor, Tensor, Tensor]:
        """Return the tokens, the experts that were chosen for them, and their gates."""
        return self._pause_at(mixture, mixture.up[0].name)

    def target_product(self) -> Tensor:
        """The target's output without a layer's bias, [tokens, width]. The visit goes on from it."""
        target, x = self.target, self._target_input
        assert target is not None
        if isinstance(target, Mixture):
            self._target_product = target.output(self.weights.multiply, *x)
        else:
            self._target_product = self.weights.precision.linear(x, self.weights.matrix(target), None)
        return self._target_product.reshape(-1, target.rows)

    def experts_output(self, mixture: Mixture, routed: tuple[Tensor, ...]) -> Tensor:
        known, self._target_product = self._target_product, None
        return mixture.output(self.weights.multiply, *routed) if known is None else known

    def add_to_residual(self, writer: Layer | Mixture, y: Tensor, gain: float) -> Tensor:
        """Follow the residual stream, unless the `gain` is zero. Returns `y`."""
        if gain and writer.writes_residual:
            self.residual = self.residual.add(y.view_as(self.residual), alpha=gain)
        return y

    def output(self, layer: Layer, x: Tensor) -> Tensor:
        known, self._target_product, bias = self._target_product, None, layer.module.bias
        if known is None:
            return self.weights.precision.linear(x, self.weights.matrix(layer), bias)
        return known if bias is None else known + bias

    def held_bytes(self) -> int:
        """The memory of the activations that it holds while it is paused, beyond the block's arguments."""
        tensors = [*local_tensors(self), self.residual, self._target_product]
        bases = (tensor if tensor._base is None else tensor._base for tensor in tensors if tensor is not None)
        given = set(map(id, tree_leaves((self.call.arguments, self.call.options))))
        return sum({id(base): base.nbytes for base in bases if id(base) not in given}.values())

    def finish(self) -> Any:
        """Run to the block's end, and return its output."""
        self.target = self._target_input = None
        return self.switch()


def local_tensors(paused: greenlet) -> Iterator[Tensor]:
    """The tensors in the variables of a paused forward pass, and in its tuples, lists and dictionaries."""
    frame = paused.gr_frame
    while frame is not None:
        for value in frame.f_locals.values():
            members = value.values() if type(value) is dict else value if type(value) in (tuple, list) else [value]
            yield from (member for member in members if isinstance(member, Tensor))
        frame = frame.f_back


def stand_ins(block: Block, follows_residual: bool) -> dict[nn.Module, Callable[..., Any]]:
    """The forward passes that a block's layers and experts have during visits."""
    gain, mixture = block.residual_gain if follows_residual else 0, block.mixture
    forwards: dict[nn.Module, Callable[..., Any]] = {
        layer.module: partial(_at_layer, layer, gain) for layer in block.layers
    }
    if mixture is not None:
        forwards[mixture.module] = partial(_at_experts, mixture, gain)
    return forwards


def _arrived(target: Layer | Mixture, inputs: Any) -> Visit:
    """The running visit, which first pauses if this is its target."""
    visit: Any = getcurrent()
    if visit.target is target:
        visit.parent.switch(inputs)
    return visit


def _at_layer(layer: Layer, gain: float, x: Tensor) -> Tensor:
    visit = _arrived(layer, x)
    x = visit.weights.rounded_input(layer, x)
    if layer in visit.observed:
        visit.observations.append((layer, x.reshape(-1, layer.columns)))
    return visit.add_to_residual(layer, visit.output(layer, x), gain)


def _at_experts(mixture: Mixture, gain: float, *routed: Tensor) -> Tensor:
    visit = _arrived(mixture, routed)
    return visit.add_to_residual(mixture, visit.experts_output(mixture, routed), gain)
