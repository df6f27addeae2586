"""A model's attention modules, and the keys and values that they attend to."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from transformers.modeling_utils import ALL_ATTENTION_FUNCTIONS

from tightgrid.model.structure import Block

KV_SCALES = ("k_scale", "v_scale")  # what compressed-tensors calls an attention module's scales for its cache


def attention_modules(block: Block) -> dict[str, nn.Module]:
    """Those that call one of transformers' attention functions, by name. Linear attention is not among them."""

    def attends(module: nn.Module) -> bool:
        code = getattr(inspect.unwrap(type(module).forward), "__code__", None)
        return code is not None and "ALL_ATTENTION_FUNCTIONS" in code.co_names

    return {name: module for name, module in block.module.named_modules(prefix=block.name) if attends(module)}


@contextmanager
def watching_attention(watch: Callable[[nn.Module, Tensor, Tensor], None]) -> Iterator[None]:
    """Show `watch` each attention module with its keys and values as a cache would hold them: normed and rotated."""
    look_up = ALL_ATTENTION_FUNCTIONS.get_interface

    def watched(*which: Any, **default: Any) -> Callable[..., Any]:
        def attend(module: nn.Module, queries: Tensor, keys: Tensor, values: Tensor, *rest: Any, **options: Any) -> Any:
            watch(module, keys, values)
            return look_up(*which, **default)(module, queries, keys, values, *rest, **options)

        return attend

    vars(ALL_ATTENTION_FUNCTIONS)["get_interface"] = watched
    try:
        yield
    finally:
        del vars(ALL_ATTENTION_FUNCTIONS)["get_interface"]
