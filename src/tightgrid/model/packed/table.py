"""An embedding table whose rows are unpacked as they are looked up."""

from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from tightgrid.errors import TightgridError
from tightgrid.model.packed.layer import Packed
from tightgrid.model.packed.scheme import Scheme
from tightgrid.model.packed.unpacked import UNCHANGEABLE

_aten = torch.ops.aten


class _Rows(Tensor):
    """The table's `weight`. Any use but a look-up gets a copy of the whole, which is slow but right."""

    table: "PackedTable"
    _is_hf_initialized = True
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls, table: "PackedTable") -> "_Rows":
        shape, device = (table.scheme.rows, table.scheme.columns), table.parts["codes"].device
        rows = Tensor._make_wrapper_subclass(cls, shape, dtype=table.like.dtype, device=device)
        rows.table = table
        return rows

    def at(self, ids: Tensor | None = None) -> Tensor:
        return self.table.scheme.matrix(self.table.parts, ids).dequantize(self.dtype)

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:  # type: ignore[override]
        rows = arguments[0]
        if function is _aten.detach.default:
            return cls(rows.table)
        if function is _aten.embedding.default:
            return rows.at(arguments[1].flatten()).view(*arguments[1].shape, rows.shape[1])
        if function._schema.is_mutable and isinstance(rows, cls):
            if rows.table.guards_weight:
                raise TightgridError(UNCHANGEABLE)
            return rows
        arguments, options = tree_map_only(cls, cls.at, (arguments, options or {}))
        return function(*arguments, **options)


class PackedTable(Packed):
    @property
    def weight(self) -> Tensor:
        return _Rows(self)


@cache
def _packed_class(original: type) -> type:
    return type(f"Packed{original.__name__}", (PackedTable, original), {})


def pack_in_place(embedding: Any, scheme: Scheme) -> PackedTable:
    """Turn an embedding into a `PackedTable` with empty tensors. It keeps its `forward`, which may scale the rows."""
    weight: nn.Parameter = embedding._parameters.pop("weight")
    embedding.__class__ = _packed_class(embedding.__class__)
    embedding.hold(scheme, weight.dtype)
    return embedding
