"""A weight that waits in its stored type, while the model takes it for an fp32 tensor on the device."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from tightgrid.model.pages import release_pages
from tightgrid.model.source.deferred import computed

_aten = torch.ops.aten
_PRODUCTS = {_aten.mm.default, _aten.addmm.default}
_PICKS = {_aten.select.int, _aten.slice.Tensor, _aten.embedding.default, _aten.index_select.default}
_MOST_ROWS = 2**15  # a longer matrix, such as a head, is multiplied in pieces
_PIECE = 2**22  # weights


class StoredWeight(Tensor):
    """Each operation widens it on the device, for that operation alone, so autograd keeps only the stored form.

    Picking rows widens only those. A weight that is `in_file` also travels for each operation, and gives its pages
    back. It still reports the device as its own, because a model finds its device by its first parameter.
    """

    stored: Tensor
    in_file: bool
    is_transposed: bool  # whether it is the transpose of the matrix `stored`
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls, stored: Tensor, device: torch.device, in_file: bool, transposed: bool = False) -> "StoredWeight":
        order = slice(None, None, -1 if transposed else 1)
        shape, strides = stored.shape[order], stored.stride()[order]
        weight = Tensor._make_wrapper_subclass(cls, shape, strides, dtype=torch.float32, device=device)
        weight.stored, weight.in_file, weight.is_transposed = stored, in_file, transposed
        return weight

    def __repr__(self) -> str:  # type: ignore[override]
        return f"StoredWeight({tuple(self.shape)}, {self.stored.dtype})"

    def _narrow(self) -> Tensor:
        return computed(self.stored).T if self.is_transposed else self.stored

    def _sent(self, part: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """`part` of the stored values as an ordinary tensor on the device. It travels first, and is cast there."""
        sent = computed(part).to(self.device).to(dtype, copy=self.in_file and self.is_cpu)
        if self.in_file:
            release_pages([self.stored])
        return sent

    # These three give ordinary tensors even where they would change nothing, since kernels need real memory.

    def to(self, *arguments: Any, **options: Any) -> Tensor:  # type: ignore[override]
        if len(arguments) == 1 and isinstance(arguments[0], torch.dtype) and not options:
            return self._sent(self._narrow(), arguments[0])
        return self.float().to(*arguments, **options)

    def float(self) -> Tensor:
        return self._sent(self._narrow())

    def contiguous(self, memory_format: torch.memory_format = torch.contiguous_format) -> Tensor:
        return self.float().contiguous(memory_format=memory_format)

    def _times(self, x: Tensor) -> Tensor:
        """x·self, a few of the stored rows at a time."""
        rows = StoredWeight(computed(self.stored), self.device, self.in_file)
        step = max(1, _PIECE // rows.shape[1])
        product = x.new_zeros(len(x), self.shape[1])
        for span in (slice(start, start + step) for start in range(0, len(rows), step)):
            if self.is_transposed:
                product[:, span] = x @ rows[span].T
            else:
                product.addmm_(x[:, span], rows[span])
        return product

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:  # type: ignore[override]
        first, *others = arguments
        if isinstance(first, cls):
            if function is _aten.detach.default:
                return cls(first.stored, first.device, first.in_file, first.is_transposed)
            if first.ndim == 2 and _transposes(function, others):
                return cls(first.stored, first.device, first.in_file, not first.is_transposed)
            if first.ndim == 3 and function is _aten.select.int and others[0] == 0:  # one expert of a stack
                return cls(first.stored[others[1]], first.device, first.in_file).float()
            if function in _PICKS and not any(isinstance(other, cls) for other in others):
                others = tree_map_only(Tensor, lambda index: index.to(first.stored.device), others)
                return first._sent(function(first._narrow(), *others))
            if function._schema.is_mutable:  # some models rescale a weight as they run
                first.stored, first.in_file, first.is_transposed = first.float(), False, False
        elif function in _PRODUCTS and not options and len(getattr(others[-1], "stored", ())) > _MOST_ROWS:
            product = others[-1]._times(arguments[-2])
            return product if function is _aten.mm.default else product.add_(first)
        arguments, options = tree_map_only(cls, cls.float, (arguments, options or {}))
        return function(*arguments, **options)


def stack_weights(weights: list[Tensor], dtype: torch.dtype) -> Tensor:
    """Several matrices as one ordinary tensor. Those on the device are stacked first, and then widened all at once."""
    waiting = [weight for weight in weights if isinstance(weight, StoredWeight) and not weight.in_file]
    if len(waiting) == len(weights):
        return torch.stack([weight._narrow() for weight in waiting]).to(dtype)
    return torch.stack([weight.to(dtype) for weight in weights])


def _transposes(function: Any, axes: list[Any]) -> bool:
    """Whether this is a matrix's `.t()` or `.T`."""
    return function is _aten.t.default or (function is _aten.permute.default and axes == [[1, 0]])
