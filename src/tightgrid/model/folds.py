"""Where a scale on each column of a layer can be stored for free: in the norm or the layer that makes its input.

Candidates are guessed from shapes, and kept only if trying them leaves the block's output as it was.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from tightgrid.model.residency import patched
from tightgrid.model.structure import Block, Layer, first_tensor, probe_ids
from tightgrid.model.subject import Subject


@dataclass(frozen=True)
class Fold:
    """Dividing the producer's channel `channels[j]` by t divides column j of the stage's input by t."""

    name: str
    module: Any
    channels: Tensor  # [columns]; grouped-query attention repeats a channel
    size: int  # the producer's channels
    is_norm: bool
    offset: float = 0.0  # the norm multiplies by offset + weight

    def per_channel(self, column_scales: Tensor) -> Tensor:
        """The geometric mean over the columns that share each channel; 1 for channels that feed none."""
        logs = column_scales.new_zeros(self.size)
        return logs.scatter_reduce_(0, self.channels, column_scales.log(), "mean", include_self=False).exp()

    def divided(self, scales: Tensor) -> dict[str, Tensor]:
        """The producer's float parameters after the fold. A quantized layer's rows are for the caller to divide."""
        values = {"weight": (self.module.weight + self.offset) / scales - self.offset} if self.is_norm else {}
        bias = getattr(self.module, "bias", None)
        return values | ({"bias": bias / scales} if isinstance(bias, Tensor) else {})


def _candidates(block: Block, index: int, head_width: int, device: torch.device) -> Iterator[Fold]:
    width = block.stages[index][0].columns
    columns = torch.arange(width, device=device)
    for name, module in block.module.named_modules(prefix=block.name):
        gain = module._parameters.get("weight")
        if gain is not None and gain.shape == (width,):
            yield from (Fold(name, module, columns, width, True, offset) for offset in (0.0, 1.0))
    for layer in reversed(block.stages[index - 1] if index else []):
        if layer.rows >= width:  # all of it, or the last part of a fused layer
            yield Fold(layer.name, layer.module, columns + layer.rows - width, layer.rows, False)
        elif width % layer.rows == 0 and layer.rows % head_width == 0:
            shared = columns // head_width // (width // layer.rows) * head_width + columns % head_width
            yield Fold(layer.name, layer.module, shared, layer.rows, False)


@contextmanager
def _folded(fold: Fold, scales: Tensor) -> Iterator[None]:
    if not fold.is_norm:
        with fold.module.register_forward_hook(lambda _, x, y: y / scales):
            yield
        return
    before = dict(fold.module._parameters)
    fold.module._parameters.update(fold.divided(scales))
    try:
        yield
    finally:
        fold.module._parameters.update(before)


def _same(found: Tensor, expected: Tensor, size: Tensor) -> bool:
    return bool((found - expected).norm() <= 1e-4 * size.norm())


def _block_folds(block: Block, run: Callable[[], Tensor], hidden: Tensor, head_width: int) -> dict[Layer, Fold]:
    def observed(stage: list[Layer], scales: Tensor | int) -> tuple[Tensor, Tensor]:
        """The stage's input, multiplied back, and the block's output."""
        inputs: list[Tensor] = []

        def multiply_back(_: nn.Module, arguments: tuple[Tensor]) -> Tensor:
            inputs.append(arguments[0] * scales)
            return inputs[-1]

        with ExitStack() as hooks:
            for layer in stage:
                hooks.enter_context(layer.module.register_forward_pre_hook(multiply_back))
            output = run()
        return inputs[0], output

    found: dict[Layer, Fold] = {}
    for index, stage in enumerate(block.stages):
        x, y = observed(stage, 1)
        for fold in _candidates(block, index, head_width, hidden.device):
            if any(fold.module is other.module for other in found.values()):
                continue
            scales = fold.per_channel((2 * torch.arange(len(fold.channels), device=hidden.device).sin()).exp())
            with _folded(fold, scales):
                new_x, new_y = observed(stage, scales[fold.channels])
            if _same(new_x, x, x) and _same(new_y, y, y - hidden if y.shape == hidden.shape else y):
                found[stage[0]] = fold
                break
    return found


@torch.no_grad()
def find_folds(subject: Subject) -> dict[Layer, Fold]:
    """By the first layer of each stage that has one."""
    config = subject.source.config.get_text_config(decoder=True)
    heads, head_width = getattr(config, "num_attention_heads", None), getattr(config, "head_dim", None)
    if not isinstance(head_width, int) or head_width < 1:
        head_width = max(1, subject.structure.width // heads) if isinstance(heads, int) and heads else 1
    folds: dict[Layer, Fold] = {}

    def probe(block: Block, forward: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        def run() -> Tensor:
            copies = tree_map_only(Tensor, torch.clone, (arguments, options))  # some blocks work in place
            return first_tensor(forward(*copies[0], **copies[1]))

        folds.update(_block_folds(block, run, first_tensor(arguments, options), head_width))
        return forward(*arguments, **options)

    probes = {block.module: partial(probe, block, block.module.forward) for block in subject.blocks}
    with patched(probes), subject.residency.streaming():
        subject.model(input_ids=probe_ids(subject.source.cutter.vocabulary)[:1].to(subject.device), use_cache=False)
    return folds
