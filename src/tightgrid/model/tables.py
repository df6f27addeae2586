"""A large embedding table that stays in its file, while the model takes it for an fp32 tensor on the device."""

from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

_aten = torch.ops.aten


class RestingTable(Tensor):
    """Only the rows that are looked up are copied. Any other use copies the whole table, which is slow but right.

    It reports the device as its own because a model finds its device by its first parameter, which is the table.
    """

    rows: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls, rows: Tensor, device: torch.device) -> "RestingTable":
        table = Tensor._make_wrapper_subclass(cls, rows.shape, dtype=torch.float32, device=device)
        table.rows = rows
        return table

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:  # type: ignore[override]
        table = arguments[0]
        if function is _aten.detach.default:
            return cls(table.rows, table.device)
        if function is _aten.embedding.default:
            return function(table.rows, arguments[1].cpu()).to(table.device, torch.float32)
        if function is _aten.select.int:
            return function(table.rows, *arguments[1:]).to(table.device, torch.float32)
        arguments, options = tree_map_only(cls, lambda t: t.rows.to(t.device, t.dtype), (arguments, options or {}))
        return function(*arguments, **options)
