"""Blocks, their linear layers and which of those share an input, found by watching one forward pass."""

import fnmatch
import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves
from transformers.pytorch_utils import Conv1D

from tightgrid.errors import TightgridError, first_line
from tightgrid.model.finite import check_finite
from tightgrid.model.patching import patched
from tightgrid.model.residency import Residency, listed_modules

_EXPERT = re.compile(r"experts?[._]([\w.]+\.)?(expert_)?\d+(\.|$)")
# Layers that text alone may not reach, or that the model may use in another way than as a plain product.
_MAY_NOT_RUN = re.compile(r"dt_proj|o_a_proj|cross_?att|encoder_attn|vision|audio")
_ROUTER = re.compile(r"(^|\.)(router(\.\w+)*|gate|gate\.wg|shared_expert_gate|coefficient)$")


@dataclass(eq=False)
class Layer:
    name: str
    module: Any  # nn.Linear, or GPT-2's Conv1D, which stores its weight transposed
    writes_residual: bool = False  # the block's output is its input plus the outputs of these layers
    order: Tensor | None = None  # the order of its columns in a GGUF, if llama.cpp moves them

    def __post_init__(self) -> None:
        self.transposed = isinstance(self.module, Conv1D)
        self.is_expert = bool(_EXPERT.search(self.name))
        self.rows, self.columns = self.weight.shape

    @property
    def weight(self) -> Tensor:
        """[out, in], wherever the module's weight now is."""
        return self.module.weight.T if self.transposed else self.module.weight


@dataclass(eq=False)
class Block:
    name: str
    module: nn.Module
    stages: list[list[Layer]] = field(default_factory=list)  # layers that share an input, in the order that they run
    experts: list[Layer] = field(default_factory=list)
    activations: int = 0  # numbers that go into and out of its linear layers for one token

    @property
    def layers(self) -> list[Layer]:
        return [layer for stage in self.stages for layer in stage] + self.experts


@dataclass
class Structure:
    blocks: list[Block]
    float_layers: list[str]  # linear layers in the blocks that are left as they are
    width: int  # numbers that one token carries from block to block
    plain_head: bool  # the logits are the head's output, with no cap or scaling

    @property
    def layers(self) -> list[Layer]:
        return [layer for block in self.blocks for layer in block.layers]

    @property
    def stages(self) -> list[list[Layer]]:
        """The stages of all blocks. Each layer of an expert is a stage of its own."""
        return [stage for block in self.blocks for stage in (*block.stages, *([layer] for layer in block.experts))]


def first_tensor(*values: Any) -> Tensor:
    """The hidden states among a block's arguments or results."""
    return next(leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor) and leaf.is_floating_point())


def matches(name: str, pattern: str) -> bool:
    """Whether a layer's name fits a shell pattern for whole dotted parts, or a regular expression after `re:`."""
    if not pattern.startswith("re:"):
        return fnmatch.fnmatchcase(f".{name}.", f"*.{pattern}.*")
    try:
        return bool(re.search(pattern[3:], name))
    except re.error as error:
        raise TightgridError(f"--ignore {pattern} is not a regular expression: {error}.") from error


def _close(found: Tensor, expected: Tensor) -> bool:
    return found.shape == expected.shape and bool((found - expected).norm() <= 1e-3 * expected.norm())


def _same_input(x: Tensor, other: Tensor) -> bool:
    """Whether two tensors are views of one input. Values are compared too, since some back ends give no address."""
    places = {(each.data_ptr(), each.numel(), each.shape[-1], each.stride(-1)) for each in (x, other)}
    return x is other or (len(places) == 1 and torch.equal(x.flatten(), other.flatten()))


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
            block, layers = Block(self.names[module], module), self.candidates(module)
            block.experts = [layer for layer in layers if layer.is_expert]
            hidden = first_tensor(arguments, options).clone()
            seen: list[tuple[Layer, Tensor, Tensor]] = []
            with ExitStack() as hooks:
                for layer in layers:
                    hooks.enter_context(layer.module.register_forward_hook(self._recorder(layer, seen)))
                output = forward(*arguments, **options)
            self._arrange(block, seen, hidden, first_tensor(output))
            self.width = max(self.width, hidden.numel() // self.tokens)
            self.blocks.append(block)
            return output

        return call

    @staticmethod
    def _recorder(layer: Layer, seen: list[tuple[Layer, Tensor, Tensor]]) -> Callable[..., None]:
        def record(module: Any, arguments: tuple[Any, ...], output: Any) -> None:
            # A layer counts only if its output is the plain product. A subclass may compute something else.
            if len(arguments) == 1 and isinstance(output, Tensor) and all(layer is not other for other, _, _ in seen):
                if not layer.weight.isfinite().all():
                    raise TightgridError(f"The weights of {layer.name} hold NaN or infinity.")
                if not output.isfinite().all():
                    raise TightgridError(f"The activations at {layer.name} hold NaN or infinity.")
                if _close(output, nn.functional.linear(arguments[0], layer.weight, module.bias)):
                    seen.append((layer, arguments[0], output.clone()))

        return record

    def _arrange(self, block: Block, seen: list[tuple[Layer, Tensor, Tensor]], before: Tensor, after: Tensor) -> None:
        """Group the layers that ran into stages, and mark those whose outputs are added to the residual stream.

        `seen` has each layer with its input and its output. `before` and `after` are the block's.
        """
        block.activations = sum(x.numel() + y.numel() for _, x, y in seen) // self.tokens
        dense = [(layer, x, y) for layer, x, y in seen if not layer.is_expert]
        stages: dict[Layer, list[Layer]] = {}
        for layer, x, _ in dense:
            stages.setdefault(next(first for first, other, _ in dense if _same_input(x, other)), []).append(layer)
        block.stages = list(stages.values())
        alone = [(layer, y) for layer, _, y in dense if [layer] in block.stages and y.numel() == before.numel()]
        if alone and after.shape == before.shape and _close(sum(y.view_as(before) for _, y in alone), after - before):  # type: ignore[arg-type]
            for layer, _ in alone:
                layer.writes_residual = True


def probe_ids(vocabulary: int) -> Tensor:
    """Two short windows that differ in their last token alone, which must not change what comes before it."""
    ids = ((torch.arange(8) * 37 + 11) % max(vocabulary // 2, 1) + vocabulary // 4).repeat(2, 1)
    ids[1, -1] = ids[1, 0]
    return ids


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
    if logits.shape[:-1] != ids.shape or not _close(logits[0, :-1], logits[1, :-1]):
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
            blocks.append(Block(watcher.names[module], module, [[layer] for layer in dense], experts, activations))
    width = model.get_input_embeddings().weight.shape[1]
    return Structure(blocks, _float_layers(model, blocks, ignore), width, plain_head=True)
