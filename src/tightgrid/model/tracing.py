"""What one run of a block shows: which layers share an input, their order, and which feed the residual stream."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from tightgrid.errors import TightgridError
from tightgrid.model.experts import ExpertStack
from tightgrid.model.mixture import Mixture, float_product
from tightgrid.model.structure import Block, Experts, Layer, Part, stacks_of


class _Call(NamedTuple):
    arguments: tuple[Any, ...]
    output: Tensor


def is_close(found: Tensor, expected: Tensor) -> bool:
    return found.shape == expected.shape and bool((found - expected).norm() <= 1e-3 * expected.norm())


def _same_input(x: Tensor, other: Tensor) -> bool:
    """Whether two tensors are views of one input. Values are compared too, since some back ends give no address."""
    places = {(each.data_ptr(), each.numel(), each.shape[-1], each.stride(-1)) for each in (x, other)}
    return x is other or (len(places) == 1 and torch.equal(x.flatten(), other.flatten()))


def _mixture_of(stacks: list[list[Layer]], block: nn.Module) -> Mixture | None:
    """The block's experts, if they have transformers' common interface and none of them is ignored."""
    for module in block.modules():
        if hasattr(module, "has_gate") and not getattr(module, "has_post_expert_norm", False):
            owners = [
                getattr(module, name, None) for name in ("gate_up_proj" if module.has_gate else "up_proj", "down_proj")
            ]
            own = [list(owner.children()) for owner in owners if isinstance(owner, ExpertStack)]
            by_first = {stack[0].module: stack for stack in stacks}
            found = [by_first.get(modules[0], []) for modules in own]
            if len(found) == len(stacks) == 2 and list(map(len, found)) == list(map(len, own)):
                return Mixture(module, found[0], found[1])
    return None


def _is_gated(total: Tensor, output: Tensor) -> bool:
    """Whether each token's `total` is a multiple of its `output`."""
    gates = (total * output).sum(-1, keepdim=True) / output.square().sum(-1, keepdim=True)
    return is_close(gates * output, total)


class Trace:
    """Watches `layers` of one block."""

    def __init__(self, module: nn.Module, name: str, layers: list[Layer]) -> None:
        self._module, self._name, self._layers = module, name, layers
        self._stacks = stacks_of([layer for layer in layers if layer.is_expert])
        self._mixture = _mixture_of(self._stacks, module)
        self._calls: dict[Layer | Mixture, _Call] = {}  # the first of each, in the order that they ended

    @contextmanager
    def recording(self) -> Iterator[None]:
        notes = {layer.module: partial(self._note_layer, layer) for layer in self._layers}
        if self._mixture is not None:
            notes[self._mixture.module] = partial(self._note_mixture, self._mixture)
        with ExitStack() as hooks:
            for module, note in notes.items():
                hooks.enter_context(module.register_forward_hook(note))
            yield

    def _note_layer(self, layer: Layer, module: Any, arguments: tuple[Any, ...], output: Any) -> None:
        """A layer counts only if its output is the plain product. A subclass may compute something else."""
        if len(arguments) != 1 or not isinstance(output, Tensor) or layer in self._calls:
            return
        if layer.is_expert and output.isfinite().all():  # an expert counts whether it runs or not
            self._calls[layer] = _Call(arguments, output)
            return
        if not layer.weight.isfinite().all():
            raise TightgridError(f"The weights of {layer.name} hold NaN or infinity.")
        if not output.isfinite().all():
            raise TightgridError(f"The activations at {layer.name} hold NaN or infinity.")
        if is_close(output, nn.functional.linear(arguments[0], layer.weight, module.bias)):
            self._calls[layer] = _Call(arguments, output.clone())

    def _note_mixture(self, mixture: Mixture, module: Any, arguments: tuple[Any, ...], output: Any) -> None:
        if len(arguments) == 3 and isinstance(output, Tensor) and all(each.ndim == 2 for each in arguments):
            self._calls.setdefault(mixture, _Call(tuple(each.clone() for each in arguments), output.clone()))

    def _confirmed_mixture(self) -> Mixture | None:
        """The mixture, if our code gives what the model's own has given."""
        if (mixture := self._mixture) is None or mixture not in self._calls:
            return None
        arguments, output = self._calls[mixture]
        return mixture if is_close(mixture.output(partial(float_product, torch.float32), *arguments), output) else None

    def block(self, before: Tensor, after: Tensor, tokens: int) -> Block:
        """`before` and `after` are the block's input and output, for so many `tokens`."""
        mixture, block = self._confirmed_mixture(), Block(self._name, self._module)
        stages: dict[Layer, list[Layer]] = {}
        for layer, call in self._calls.items():
            if layer is mixture:
                block.parts.append(Experts([layer.up, layer.down], layer))
            elif not isinstance(layer, Mixture):
                block.activations += call.arguments[0].numel() + call.output.numel()
                if not layer.is_expert:
                    self._join_stage(layer, stages, block.parts)
        block.activations //= tokens
        if self._stacks and mixture is None:
            block.parts.append(Experts(sorted(self._stacks, key=self._first_call), None))
        if after.shape == before.shape:
            self._mark_writers(block, after - before)
        return block

    def _first_call(self, stack: list[Layer]) -> int:
        return next((place for place, layer in enumerate(self._calls) if layer in stack), len(self._calls))

    def _join_stage(self, layer: Layer, stages: dict[Layer, list[Layer]], parts: list[Part]) -> None:
        x = self._calls[layer].arguments[0]
        first = next((other for other in stages if _same_input(x, self._calls[other].arguments[0])), layer)
        if first is layer:
            parts.append(stages.setdefault(layer, []))
        stages[first].append(layer)

    def _mark_writers(self, block: Block, change: Tensor) -> None:
        """Mark the layers whose outputs, times one gain, add up to the `change` of the residual stream."""
        alone: list[Layer | Mixture] = [stage[0] for stage in block.stages if len(stage) == 1]
        alone += [block.mixture] if block.mixture else []
        outputs = {
            each: y.view_as(change) for each in alone if (y := self._calls[each].output).numel() == change.numel()
        }
        if not outputs:
            return
        total = torch.stack([*outputs.values()]).sum(0)
        fitted = float((total * change).sum() / total.square().sum())
        gain = 1.0 if is_close(total, change) else float(f"{fitted:.4g}")  # rounded, so that all devices agree
        if gain > 0 and is_close(gain * total, change):
            block.residual_gain, writers = gain, list(outputs)
        elif block.mixture:  # a shared expert may have a gate of its own, which leaves the others' outputs as they are
            gated = [
                each for each, y in outputs.items() if each is not block.mixture and _is_gated(change - total + y, y)
            ]
            writers = [each for each in outputs if gated and each not in gated]
        else:
            writers = []
        for writer in writers:
            writer.writes_residual = True
