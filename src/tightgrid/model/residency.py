"""Which weights are in memory. They stay in their files, and are copied to the device in fp32 while they are needed."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from tightgrid.model.packed import Packed
from tightgrid.model.pages import release_pages
from tightgrid.model.patching import patched
from tightgrid.model.source.deferred import computed
from tightgrid.model.tables import RestingTable

_LARGE_TABLE = 2**14  # rows


def listed_modules(module: nn.Module) -> Iterator[nn.Module]:
    """The members of the outermost module lists, among which are the model's blocks."""
    for child in module.children():
        if isinstance(child, nn.ModuleList):
            for member in child.children():
                yield from member.children() if isinstance(member, nn.ModuleList) else [member]
        else:
            yield from listed_modules(child)


class Residency:
    """Moves a model's weights between their files and the device.

    A unit is a block or the head, and is on the device only within `resident`. Large embedding tables stay in their
    files. Everything else, such as the last norm, moves to the device for good.
    """

    def __init__(self, model: Any, device: torch.device) -> None:
        self.model, self.device = model.requires_grad_(False), device
        if getattr(model.config, "rescale_every", 0):  # RWKV would divide weights in place, which only fp16 needs
            model.config.rescale_every = 0
        self.stored: dict[str, Tensor] = model.state_dict()  # in the source's dtypes, whatever is resident
        head = model.get_output_embeddings()
        listed = [module for module in dict.fromkeys(listed_modules(model)) if any(module.children())]
        inside = {module for unit in listed for module in unit.modules()}
        self.units = [*listed, *([head] if isinstance(head, nn.Linear) else [])]
        self.unused: set[tuple[nn.Module, str]] = set()  # parameters that stay on disk, since a substitute is used
        self._present: set[nn.Module] = set()
        self._ahead: dict[int, Future[Tensor]] = {}  # copies being read ahead, by the id of the stored tensor
        for table in model.modules():
            is_float_table = isinstance(table, nn.Embedding) and not isinstance(table, Packed)
            if is_float_table and table not in inside and len(table.weight) >= _LARGE_TABLE:
                table.weight = nn.Parameter(RestingTable(table.weight.detach(), device), requires_grad=False)
        self._move(dict.fromkeys(_outside(model, set(self.units))))

    def _move(self, modules: Iterable[nn.Module]) -> list[tuple[dict[str, Any], str, Tensor]]:
        """Put device copies in place of the modules' tensors. Returns each original, with its dict and its name."""
        moved: list[tuple[dict[str, Any], str, Tensor]] = []
        for module in modules:
            # A packed layer's tensors keep their dtypes, since its kernel reads their bits.
            exact = module.scheme.layout() if isinstance(module, Packed) else ()
            holders: tuple[dict[str, Any], ...] = module._parameters, module._buffers
            for holder in holders:
                for name, tensor in holder.items():
                    stays = isinstance(tensor, RestingTable) or (module, name) in self.unused
                    if tensor is not None and not tensor.requires_grad and not stays:
                        moved.append((holder, name, tensor))
                        holder[name] = self._copy(tensor, widen=tensor.is_floating_point() and name not in exact)
        release_pages(
            old for holder, name, old in moved if old.device != self.device or old.dtype != holder[name].dtype
        )
        return moved

    def _copy(self, tensor: Tensor, widen: bool) -> Tensor:
        early = self._ahead.pop(id(tensor), None)
        values = computed(tensor) if early is None else early.result()
        copy = values.detach().to(self.device, torch.float32 if widen else None)
        return nn.Parameter(copy, False) if isinstance(tensor, nn.Parameter) else copy

    @contextmanager
    def resident(self, *units: nn.Module) -> Iterator[None]:
        """A context in which these units are on the device.

        Treat their tensors as read-only: in fp32 on a CPU they are the files' own pages.
        """
        arriving = [unit for unit in units if unit not in self._present]
        moved = self._move(dict.fromkeys(module for unit in arriving for module in unit.modules()))
        self._present.update(arriving)
        try:
            yield
        finally:
            self._present.difference_update(arriving)
            for holder, name, tensor in moved:
                holder[name] = tensor
            release_pages(tensor for _, _, tensor in moved)

    @contextmanager
    def reading_ahead(self, unit: nn.Module | None) -> Iterator[None]:
        """A context during which a thread reads the next unit into the host's memory.

        It does nothing if the device is the CPU, whose cores are busy already.
        """
        resting = [] if unit is None or self.device.type == "cpu" else [t for t in unit.parameters() if t.is_cpu]
        with ThreadPoolExecutor(1) as pool:
            self._ahead = {id(tensor): pool.submit(_read, tensor) for tensor in resting}
            yield

    def streaming(self, units: Iterable[nn.Module] | None = None) -> AbstractContextManager[None]:
        """A context in which each unit is resident only while it runs."""

        def visiting(unit: nn.Module, forward: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any, **options: Any) -> Any:
                # Some models give the head's input the device and dtype of its stored weight.
                if isinstance(unit, nn.Linear):
                    arguments = (arguments[0].to(self.device, torch.float32), *arguments[1:])
                with self.resident(unit):
                    return forward(*arguments, **options)

            return call

        return patched({unit: visiting(unit, unit.forward) for unit in (self.units if units is None else units)})

    def float_bytes(self) -> int:
        """The memory that all units take when they are resident."""
        tensors = (tensor for unit in self.units for tensor in (*unit.parameters(), *unit.buffers()))
        return sum(4 * tensor.numel() if tensor.is_floating_point() else tensor.nbytes for tensor in tensors)

    def runnable(self, whole: bool) -> AbstractContextManager[None]:
        """A context in which the model can be called: all of it resident, or streaming."""
        return self.resident(*self.units) if whole else self.streaming()


def _read(tensor: Tensor) -> Tensor:
    return computed(tensor).detach().clone()


def _outside(module: nn.Module, units: set[nn.Module]) -> Iterator[nn.Module]:
    """Modules that can be reached without entering a unit. One of them may be shared with a unit too."""
    if module not in units:
        yield module
        for child in module.children():
            yield from _outside(child, units)
