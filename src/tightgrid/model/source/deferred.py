"""Tensors that are computed from the files' own whenever they are touched, and take no memory meanwhile."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten


class _Computation(NamedTuple):
    function: Callable[..., Tensor]
    inputs: tuple[Tensor, ...]


def _same(tensor: Tensor) -> Tensor:
    return tensor


def _stack(*members: Tensor) -> Tensor:
    return torch.stack(members)


class Deferred(Tensor):
    """A read-only tensor that holds a function and its inputs in place of values.

    An operation on it computes the values and gives an ordinary tensor. Only `_ARRANGEMENTS` stay deferred.
    """

    computation: _Computation
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, computation: _Computation, shape: Sequence[int], dtype: torch.dtype) -> "Deferred":
        with torch.inference_mode(False):
            made: Any = Tensor._make_wrapper_subclass(cls, tuple(shape), dtype=dtype, device=torch.device("cpu"))
        made.computation = computation
        return made

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Deferred({tuple(self.shape)}, {self.dtype})"

    def data_ptr(self) -> int:
        """Not a real address, but like one it is equal for tied tensors and for no others."""
        return id(self.computation)

    @classmethod
    def __torch_dispatch__(cls, operation: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:  # type: ignore[override]
        if (arrange := _ARRANGEMENTS.get(operation)) and (result := arrange(*arguments, **options or {})) is not None:
            return result
        if operation._schema.is_mutable and any(isinstance(first, Deferred) for first in tree_leaves(arguments[0])):
            raise RuntimeError(f"{operation} would change a weight that is not in memory.")
        arguments, options = tree_map_only(Deferred, computed, (arguments, options or {}))
        return operation(*arguments, **options)


def deferred(function: Callable[..., Tensor], *inputs: Tensor, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return Deferred(_Computation(function, inputs), shape, dtype)


def stacked(members: Sequence[Tensor]) -> Tensor:
    """A deferred `torch.stack`, from which one member can be taken without computing the others."""
    return deferred(_stack, *members, shape=(len(members), *members[0].shape), dtype=members[0].dtype)


def held_back(tensor: Tensor) -> Tensor:
    """The same values as a deferred tensor, so that stacking it copies nothing."""
    if isinstance(tensor, Deferred):
        return Deferred(tensor.computation, tensor.shape, tensor.dtype)
    return deferred(_same, tensor, shape=tensor.shape, dtype=tensor.dtype)


def computed(tensor: Tensor) -> Tensor:
    if not isinstance(tensor, Deferred):
        return tensor
    function, inputs = tensor.computation
    return function(*map(computed, inputs)).to(tensor.dtype).contiguous()


def is_only_held_back(tensor: Tensor) -> bool:
    return isinstance(tensor, Deferred) and tensor.computation.function is _same


def ingredients(tensors: Iterable[Tensor]) -> Iterator[Tensor]:
    """The ordinary tensors that these are, or are computed from."""
    for tensor in tensors:
        yield from ingredients(tensor.computation.inputs) if isinstance(tensor, Deferred) else [tensor]


def replace_tensors(model: nn.Module, change: Callable[[str, nn.Module, Tensor], Tensor]) -> None:
    """Replace each parameter and buffer with `change(name, module, tensor)`.

    Tied tensors stay tied: `change` is called once for them, with the first of their names.
    """
    done: dict[int, tuple[Tensor, Tensor]] = {}
    for path, module in model.named_modules():
        tables: tuple[Any, ...] = (module._parameters, module._buffers)
        for table in tables:
            for name, old in table.items():
                if old is not None and id(old) not in done:
                    new = change(f"{path}.{name}".lstrip("."), module, old)
                    wrapped = new is not old and isinstance(old, nn.Parameter)
                    done[id(old)] = old, nn.Parameter(new, old.requires_grad) if wrapped else new
                table[name] = None if old is None else done[id(old)][1]


def _members(tensor: Tensor) -> Sequence[Tensor]:
    """The members of a deferred stack. Empty for any other tensor."""
    if is_only_held_back(tensor) and tensor.ndim == 3:
        return computed(tensor).unbind()
    return tensor.computation.inputs if isinstance(tensor, Deferred) and tensor.computation.function is _stack else ()


def _each(stacks: Sequence[Tensor], function: Callable[..., Tensor], shape: Sequence[int]) -> Tensor:
    """A deferred stack of `function` applied to the stacks' first members, to their second ones, and so on."""
    groups = zip(*map(_members, stacks), strict=True)
    return stacked([deferred(function, *group, shape=shape[1:], dtype=stacks[0].dtype) for group in groups])


def _stack_up(tensors: Sequence[Tensor], dim: int = 0) -> Tensor | None:
    alike = len({(tensor.shape, tensor.dtype) for tensor in tensors}) == 1
    return stacked(tensors) if dim == 0 and alike else None


def _cat(stacks: Sequence[Tensor], dim: int = 0) -> Tensor | None:
    if (dim := dim % stacks[0].ndim) == 0 or not all(map(_members, stacks)):
        return None
    shape = list(stacks[0].shape)
    shape[dim] = sum(stack.shape[dim] for stack in stacks)
    return _each(stacks, lambda *members: torch.cat(members, dim - 1), shape)


def _transpose(stack: Tensor, first: int, second: int) -> Tensor | None:
    if stack.ndim != 3 or {first % 3, second % 3} != {1, 2} or not _members(stack):
        return None
    return _each([stack], torch.t, (stack.shape[0], stack.shape[2], stack.shape[1]))


def _split(stack: Tensor, size: int, dim: int = 0) -> list[Tensor] | None:
    if not (members := _members(stack)):
        return None
    dim %= stack.ndim
    spans = list(itertools.pairwise([*range(0, stack.shape[dim], size), stack.shape[dim]]))
    if dim == 0:
        return [stacked(members[start:end]) for start, end in spans]
    return [
        _each(
            [stack],
            partial(torch.narrow, dim=dim - 1, start=start, length=end - start),
            (*stack.shape[:dim], end - start, *stack.shape[dim + 1 :]),
        )
        for start, end in spans
    ]


def _unbind(stack: Tensor, dim: int = 0) -> list[Tensor] | None:
    members = _members(stack)
    return [held_back(member) for member in members] if dim == 0 and members else None


def _select(stack: Tensor, dim: int, index: int) -> Tensor | None:
    members = _members(stack)
    return held_back(members[index]) if dim == 0 and members else None


def _squeeze(stack: Tensor, dim: int = 0) -> Tensor | None:
    members = _members(stack)
    return held_back(members[0]) if dim == 0 and len(members) == 1 and 1 not in members[0].shape else None


# The operations that transformers applies to experts as it loads, runs and saves them, each with a function that gives
# a deferred result. If that function returns None, the operation is carried out on the values.
_ARRANGEMENTS: dict[Any, Callable[..., Any]] = {
    aten.detach.default: held_back,
    aten.alias.default: held_back,
    aten.stack.default: _stack_up,
    aten.cat.default: _cat,
    aten.transpose.int: _transpose,
    aten.split.Tensor: _split,
    aten.unbind.int: _unbind,
    aten.select.int: _select,
    aten.squeeze.default: _squeeze,
    aten.squeeze.dim: _squeeze,
}
