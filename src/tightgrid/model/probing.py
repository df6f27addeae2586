"""Finding a model's structure by watching one forward pass, and refusing a model that cannot be quantized."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from tightgrid.errors import TightgridError, first_line
from tightgrid.model.finite import check_finite
from tightgrid.model.patching import patched
from tightgrid.model.residency import Residency, listed_modules
from tightgrid.model.structure import (
    Block,
    Experts,
    Layer,
    Part,
    Structure,
    first_tensor,
    matches,
    probe_ids,
    stacks_of,
)
from tightgrid.model.tracing import Trace, is_close

# Layers that text alone may not reach, or that the model may use in another way than as a plain product.
_MAY_NOT_RUN = re.compile(r"dt_proj|o_a_proj|cross_?att|encoder_attn|vision|audio")
_ROUTER = re.compile(r"(^|\.)(router(\.\w+)*|gate|gate\.wg|shared_expert_gate|coefficient)$")


class _Watcher:
    """Records each block as it runs."""

    def __init__(self, model: Any, ignore: Sequence[str], tokens: int) -> None:
        self.names = {module: name for name, module in model.named_modules()}
        uses = Counter(id(parameter) for _, parameter in model.named_parameters(remove_duplicate=False))
        linear = [module for module in self.names if isinstance(module, nn.Linear | Conv1D)]
        self.shared = {module for module in linear if uses[id(module.weight)] > 1}
        self.linear = set(linear)
        self.ignore, self.tokens = ignore, tokens
        self.blocks: list[Block] = []
        self.width = 0

    def candidates(self, block: nn.Module) -> list[Layer]:
        """The block's linear layers, except routers and those that are shared or ignored."""
        has_experts = any("expert" in name for name, _ in block.named_modules())
        layers = (Layer(self.names[m], m) for m in block.modules() if m in self.linear and m not in self.shared)
        return [
            layer
            for layer in layers
            if not (has_experts and _ROUTER.search(layer.name))
            and not any(matches(layer.name, pattern) for pattern in self.ignore)
        ]

    def watch(self, module: nn.Module, forward: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            hidden = first_tensor(arguments, options).clone()
            trace = Trace(module, self.names[module], self.candidates(module))
            with trace.recording():
                output = forward(*arguments, **options)
            self.blocks.append(trace.block(hidden, first_tensor(output), self.tokens))
            self.width = max(self.width, hidden.numel() // self.tokens)
            return output

        return call


def _probe(residency: Residency, watcher: _Watcher, ids: Tensor) -> tuple[Tensor, bool]:
    """Run the model under the watcher. Returns the logits, and whether they are simply the head's output."""
    model, head, from_head = residency.model, residency.model.get_output_embeddings(), []
    listed = set(listed_modules(model))
    watched = {unit: watcher.watch(unit, unit.forward) for unit in residency.units if unit in listed}
    try:
        with patched(watched), residency.streaming(), ExitStack() as stack:
            if isinstance(head, nn.Linear):
                stack.enter_context(head.register_forward_hook(lambda _, x, y: from_head.append(y.clone())))
            logits = model(input_ids=ids, use_cache=False).logits
    except TightgridError:
        raise
    except Exception as error:
        cause = f"it does not run on text alone ({first_line(error)})"
        raise TightgridError(f"{type(model).__name__} is not supported: {cause}.") from error
    return logits, len(from_head) == 1 and torch.equal(from_head[0], logits)


def _float_layers(model: Any, blocks: list[Block], ignore: Sequence[str]) -> list[str]:
    """The blocks' linear layers that stay float. Refuses `ignore` if a pattern matches nothing, or nothing is left."""
    named = (pair for block in blocks for pair in block.module.named_modules(prefix=block.name))
    linear = [name for name, module in named if isinstance(module, nn.Linear | Conv1D)]
    everything = [name for name, parameter in model.named_parameters(remove_duplicate=False) if parameter.ndim > 1]
    for pattern in ignore:
        if not any(matches(name.removesuffix(".weight"), pattern) for name in everything):
            raise TightgridError(f"--ignore {pattern} matches no layer. Names look like {(linear or everything)[-1]}.")
    quantized = {layer.name for block in blocks for layer in block.layers}
    if not quantized and ignore and linear:
        raise TightgridError("--ignore leaves no layer to quantize.")
    if not quantized:
        raise TightgridError(f"{type(model).__name__} has no linear layers in repeated blocks to quantize.")
    return [name for name in linear if name not in quantized]


@torch.no_grad()
def find_structure(residency: Residency, vocabulary: int, ignore: Sequence[str] = ()) -> Structure:
    """Watch one forward pass. Refuses a model that is damaged, not causal, or cannot be quantized block by block."""
    model, kind = residency.model, type(residency.model).__name__
    ids = probe_ids(vocabulary).to(residency.device)
    watcher = _Watcher(model, ignore, ids.numel())
    versions = {name: tensor._version for name, tensor in residency.stored.items()}
    logits, plain_head = _probe(residency, watcher, ids)
    if not logits.isfinite().all():
        check_finite(residency.stored)
        raise TightgridError("The model's logits hold NaN or infinity: its last norm or its head is damaged.")
    if logits.shape[:-1] == ids.shape and bool((logits == logits[0, 0]).all()):
        raise TightgridError("The source is damaged: its logits ignore the text, as when its last norm is all zeros.")
    if logits.shape[:-1] != ids.shape or not is_close(logits[0, :-1], logits[1, :-1]):
        raise TightgridError(f"{kind} is not a causal language model here: its predictions depend on later tokens.")
    if len({block.name for block in watcher.blocks}) < len(watcher.blocks):
        raise TightgridError(f"{kind} is not supported: it runs one block several times.")
    for name in (f"{layer.name}.weight" for block in watcher.blocks for layer in block.layers):
        if residency.stored[name]._version != versions[name]:
            raise TightgridError(f"{kind} is not supported: it changes {name} as it runs. --ignore may help.")
    return Structure(watcher.blocks, _float_layers(model, watcher.blocks, ignore), watcher.width, plain_head)


def guess_structure(model: Any, ignore: Sequence[str] = ()) -> Structure:
    """An estimate that needs no weights. Each layer is a stage of its own, and one that may not run stays float."""
    watcher, blocks = _Watcher(model, ignore, 1), []
    language = set(listed_modules(model.get_decoder())) or set(listed_modules(model))
    for module in dict.fromkeys(listed_modules(model)):
        if module in language and any(module.children()):
            layers = [layer for layer in watcher.candidates(module) if not _MAY_NOT_RUN.search(layer.name)]
            dense = [layer for layer in layers if not layer.is_expert]
            experts = [layer for layer in layers if layer.is_expert]
            activations = sum(layer.rows + layer.columns for layer in dense)
            parts: list[Part] = [[layer] for layer in dense]
            parts += [Experts(stacks_of(experts), None)] if experts else []
            blocks.append(Block(watcher.names[module], module, parts, activations))
    width = model.get_input_embeddings().weight.shape[1]
    return Structure(blocks, _float_layers(model, blocks, ignore), width, plain_head=True)
