"""Experts stored as one 3-D parameter, turned into one linear layer each while the model's own code stays as it is."""

import copy
import re
from collections.abc import Mapping
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map


class _StandsInForTensor:
    """Linear layers that the model's code takes for a weight tensor.

    A product with it calls the layers. Any other torch function gets the dense weights, which is slow but right.
    """

    def dense(self) -> Tensor:
        raise NotImplementedError

    def apply_to(self, function: str, x: Tensor) -> Tensor | None:
        """`function(x, self)` by calling the layers, or None if they cannot compute that function."""
        raise NotImplementedError

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        if len(arguments) == 2 and isinstance(arguments[0], Tensor) and not options:
            result = arguments[1].apply_to(function.__name__.strip("_"), arguments[0])
            if result is not None:
                return result
        arguments, options = tree_map(
            lambda value: value.dense() if isinstance(value, _StandsInForTensor) else value, (arguments, options or {})
        )
        return function(*arguments, **options)


class _Expert(_StandsInForTensor):
    """One slice of an `ExpertStack`."""

    def __init__(self, layer: Any, transposed: bool) -> None:
        self.layer, self.transposed = layer, transposed

    def dense(self) -> Tensor:
        return self.layer.weight.T if self.transposed else self.layer.weight

    def apply_to(self, function: str, x: Tensor) -> Tensor | None:
        return self.layer(x) if function in (("matmul", "mm") if self.transposed else ("linear",)) else None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.dense(), name)


class ExpertStack(_StandsInForTensor, nn.Module):
    """Replaces a parameter of [experts, out, in], or [experts, in, out] if transposed, with a layer for each expert."""

    def __init__(self, weights: Tensor, transposed: bool) -> None:
        super().__init__()
        self.transposed, self.shape = transposed, weights.shape
        for index, weight in enumerate(weights.detach().mT if transposed else weights.detach()):
            layer = nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta")
            layer.weight = nn.Parameter(weight, requires_grad=False)
            self.add_module(str(index), layer)

    def dense(self) -> Tensor:
        return torch.stack([_Expert(layer, self.transposed).dense() for layer in self.children()])

    def apply_to(self, function: str, x: Tensor) -> Tensor | None:
        if function != "bmm" or not self.transposed:
            return None
        return torch.stack([layer(rows) for layer, rows in zip(self.children(), x, strict=True)])

    def transpose(self, first: int, second: int) -> Any:
        if {first % 3, second % 3} != {1, 2}:
            return self.dense().transpose(first, second)
        flipped = copy.copy(self)  # the same layers
        flipped.transposed = not self.transposed
        return flipped

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, int) or (isinstance(index, Tensor) and index.ndim == 0):
            return _Expert(self._modules[str(int(index))], self.transposed)
        return self.dense()[index]


def routed_share(config: Any) -> float:
    """The share of the tokens that reaches one expert on average. It is 1 for a dense model."""
    settings = config.get_text_config(decoder=True).to_dict()
    settings = settings | (settings.get("ffn_config") or {})

    def first(*names: str) -> int:
        return next((value for name in names if isinstance(value := settings.get(name), int) and value > 0), 0)

    chosen = first("num_experts_per_tok", "num_experts_per_token", "top_k_experts", "moe_topk", "moe_top_k", "moe_k")
    experts = first("num_local_experts", "num_experts", "n_routed_experts", "moe_num_experts")
    return min(chosen / experts, 1) if chosen and experts else 1


def _look_transposed(stacks: Mapping[str, Tensor]) -> bool:
    """Whether the shapes are [experts, hidden, 2 * inner] for gate and up, and [experts, inner, hidden] for down."""
    gate_up, down = stacks.get("gate_up_proj"), stacks.get("down_proj")
    return gate_up is not None and down is not None and gate_up.shape[1:] == (down.shape[2], 2 * down.shape[1])


def stacked_experts(model: nn.Module) -> dict[str, bool]:
    """The names of the 3-D expert parameters, and whether each is stored [experts, in, out]."""
    found: dict[str, bool] = {}
    for path, module in model.named_modules():
        if re.search("expert|moe", f"{path} {type(module).__name__}", re.IGNORECASE):
            own = module.named_parameters(recurse=False)
            stacks = {name: weights for name, weights in own if weights.ndim == 3 and min(weights.shape[1:]) > 7}
            transposed = getattr(module, "is_transposed", _look_transposed(stacks))
            found |= {f"{path}.{name}": transposed for name in stacks}
    return found


def unstack(model: nn.Module, name: str, transposed: bool) -> None:
    """Replace the parameter `name` with an `ExpertStack`."""
    path, _, attribute = name.rpartition(".")
    owner = model.get_submodule(path)
    stack = ExpertStack(owner._parameters.pop(attribute), transposed)  # type: ignore[arg-type]
    owner.add_module(attribute, stack)
    loop_over_experts(owner)


def loop_over_experts(module: nn.Module) -> None:
    """Make the experts run in a plain loop, and not by transformers' grouped kernels.

    Those kernels need a real tensor, and not every device has them in fp32.
    """
    for owner in module.modules():
        if hasattr(owner, "is_transposed") and (loop := getattr(type(owner).forward, "__wrapped__", None)):
            owner.forward = MethodType(loop, owner)
