"""A block's call, recorded so that it can be run backwards later with nothing of it in memory meanwhile.

Autograd's graph is cut at each block's outputs. What remains is the model's own code between the blocks, which carries
a gradient from a block's inputs to wherever they came from: the block before, an earlier one, or a table.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge, saved_tensors_hooks
from torch.utils.weak import WeakIdKeyDictionary
from transformers import PreTrainedConfig

from tightgrid.model.running.shelf import Shelf, Shelved
from tightgrid.model.structure import first_tensor


class _Cut(torch.autograd.Function):
    """Gives a tensor whose graph ends here. The tensor comes in a list, so that autograd does not see it enter."""

    @staticmethod
    def forward(context: Any, anchor: Tensor, boxed: list[Tensor], total: "GradientSum") -> Tensor:
        context.total = total
        return boxed[0].detach()

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[None, None, None]:
        context.total.add(gradients[0])
        return None, None, None


class GradientSum:
    """The gradient of a tensor, as a leaf's `grad`. Unlike a leaf, it does not keep the tensor in memory."""

    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._sum: Shelved | None = None

    def watch(self, tensor: Tensor) -> Tensor:
        """The tensor to go on with. Its gradients come here, and go no further."""
        return _Cut.apply(torch.empty(0, requires_grad=True), [tensor], self)

    def add(self, gradient: Tensor) -> None:
        self._sum = self._shelf.put(gradient if (before := self.take()) is None else before.add_(gradient))

    def take(self) -> Tensor | None:
        """The sum so far, which then starts afresh. None if no gradient came."""
        total, self._sum = self._sum, None
        return None if total is None else total.get()


class _Input(NamedTuple):
    """Stands for a tensor among recorded arguments."""

    values: Shelved
    origin: GradientEdge | None  # where its gradient goes


def replaced(value: Any, change: Callable[[Any], Any], in_place: bool = True) -> Any:
    """`value` with each tensor in it changed, once. Objects are entered too, since blocks share state through them."""
    return _replaced(value, change, in_place, {})


def _replaced(value: Any, change: Callable[[Any], Any], in_place: bool, done: dict[int, tuple[Any, Any]]) -> Any:
    if isinstance(value, Tensor | _Input):
        if id(value) not in done:
            done[id(value)] = value, change(value)
        return done[id(value)][1]
    if isinstance(value, tuple):
        return getattr(value, "_make", type(value))([_replaced(member, change, in_place, done) for member in value])
    is_container = isinstance(value, list | dict)
    is_state = hasattr(value, "__dict__") and not callable(value) and not isinstance(value, PreTrainedConfig)
    if is_container or is_state:
        value = value if in_place else copy.copy(value)
        members = value if is_container else vars(value)
        for key in range(len(members)) if isinstance(members, list) else list(members):
            members[key] = _replaced(members[key], change, in_place, done)
    return value


def tensors_in(value: Any) -> list[Tensor]:
    found: list[Tensor] = []
    replaced(value, lambda tensor: found.append(tensor) or tensor)  # type: ignore[func-returns-value]
    return found


def tracked(forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Run a block so that autograd records it, although its weights are frozen."""
    hidden = first_tensor(arguments, options)
    if torch.is_grad_enabled():
        start = (hidden if hidden.requires_grad else hidden.detach().requires_grad_()).clone()
        arguments, options = replaced((arguments, options), lambda tensor: start if tensor is hidden else tensor)
    return forward(*arguments, **options)


def send_back(starts: Sequence[Any], gradients: Sequence[Tensor | None], keep_graph: bool = True) -> None:
    """Run autograd from those `starts`, tensors or edges, that have a gradient."""
    pairs = [(start, gradient) for start, gradient in zip(starts, gradients, strict=True) if gradient is not None]
    if pairs:
        torch.autograd.backward([start for start, _ in pairs], [each for _, each in pairs], retain_graph=keep_graph)


def _run(forward: Callable[..., Any], call: Any, on_output: Callable[[Tensor], Tensor]) -> Any:
    """Run a block, and change each differentiable tensor that it returns or leaves in its arguments."""
    given = {id(tensor): (tensor, tensor.grad_fn) for tensor in tensors_in(call)}

    def changed(tensor: Tensor) -> Tensor:
        is_untouched = id(tensor) in given and given[id(tensor)][1] is tensor.grad_fn
        return on_output(tensor) if tensor.requires_grad and not is_untouched else tensor

    return replaced((tracked(forward, *call[0], **call[1]), call), changed)[0]


def _lost(nothing: None) -> Tensor:
    raise RuntimeError("its blocks share state outside their arguments")


class Recording(NamedTuple):
    """One call of one block."""

    forward: Callable[..., Any]
    call: Any  # the arguments and the options, with an `_Input` for each tensor
    gradients: list[GradientSum]  # of its outputs

    def run_backwards(self) -> None:
        """Run the block again, and pass its outputs' gradients on. All later blocks must have done so."""
        origins, sums, outputs, memory = [], [], [], Shelf()

        def restored(each: _Input) -> Tensor:
            values = each.values.get().clone()  # the block may change it
            if each.origin is None:
                return values
            origins.append(each.origin)
            sums.append(GradientSum(memory))
            return sums[-1].watch(values)

        def noted(output: Tensor) -> Tensor:
            outputs.append(output)
            return output

        _run(self.forward, replaced(self.call, restored, in_place=False), noted)
        send_back(outputs, [each.take() for each in self.gradients], keep_graph=False)
        send_back(origins, [each.take() for each in sums])


class Recorder:
    def __init__(self, shelf: Shelf) -> None:
        self._shelf = shelf
        self._known = WeakIdKeyDictionary()  # so that a tensor that all blocks get, such as a mask, is kept once

    def _input(self, tensor: Tensor) -> _Input:
        version, values = self._known.get(tensor, (None, None))
        if version != tensor._version:
            _, values = self._known[tensor] = tensor._version, self._shelf.put(tensor)
        return _Input(values, get_gradient_edge(tensor) if tensor.requires_grad else None)

    def record(self, forward: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, Recording]:
        """Run a block. Returns its result, cut off from its graph, and the recording."""
        recording = Recording(forward, replaced((arguments, options), self._input, in_place=False), [])

        def cut(output: Tensor) -> Tensor:
            recording.gradients.append(GradientSum(self._shelf))
            return recording.gradients[-1].watch(output)

        # Autograd is on only to tell which outputs are differentiable, so it saves nothing.
        with saved_tensors_hooks(lambda tensor: None, _lost):
            return _run(forward, (arguments, options), cut), recording

    def between_blocks(self) -> saved_tensors_hooks:
        """A context in which the activations that autograd saves go on the shelf."""

        def pack(tensor: Tensor) -> Any:
            is_weight = isinstance(tensor if tensor._base is None else tensor._base, torch.nn.Parameter)
            return tensor.detach() if is_weight else self._shelf.put(tensor)

        return saved_tensors_hooks(pack, lambda saved: saved.get() if isinstance(saved, Shelved) else saved)
