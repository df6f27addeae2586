"""Which weights are in memory. They rest in their files, and visit the device in fp32 one unit at a time."""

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
    """Takes over a model. A unit is a block or the head; all else but large tables moves to the device for good."""

    def __init__(self, model: Any, device: torch.device) -> None:
        self.model, self.device = model.requires_grad_(False), device
        if getattr(model.config, "rescale_every", 0):  # RWKV would divide weights in place, which only fp16 needs
            model.config.rescale_every = 0
        self.stored: dict[str, Tensor] = model.state_dict()  # in the source's dtypes, whatever is resident
        head = model.get_output_embeddings()
        listed = [module for module in dict.fromkeys(listed_modules(model)) if any(module.children())]
        inside = {module for unit in listed for module in unit.modules()}
        self.units = [*listed, *([head] if isinstance(head, nn.Linear) else [])]
        self.unused: set[tuple[nn.Module, str]] = set()  # parameters that stay on disk, since something stands in
        self._present: set[nn.Module] = set()
        self._ahead: dict[int, Future[Tensor]] = {}  # by the id of a tensor at rest
        for table in model.modules():
            is_float_table = isinstance(table, nn.Embedding) and not isinstance(table, Packed)
            if is_float_table and table not in inside and len(table.weight) >= _LARGE_TABLE:
                table.weight = nn.Parameter(RestingTable(table.weight.detach(), device), requires_grad=False)
        self._move(dict.fromkeys(_outside(model, set(self.units))))

    def _move(self, modules: Iterable[nn.Module]) -> list[tuple[dict[str, Any], str, Tensor]]:
        moved: list[tuple[dict[str, Any], str, Tensor]] = []
        for module in modules:
            exact = module.scheme.layout() if isinstance(module, Packed) else ()  # its kernel reads their bits
            for table in (module._parameters, module._buffers):
                for name, tensor in table.items():
                    stays = isinstance(tensor, RestingTable) or (module, name) in self.unused
                    if tensor is not None and not tensor.requires_grad and not stays:
                        moved.append((table, name, tensor))
                        dtype = torch.float32 if tensor.is_floating_point() and name not in exact else None
                        early = self._ahead.pop(id(tensor), None)
                        copy = (computed(tensor) if early is None else early.result()).detach().to(self.device, dtype)
                        table[name] = nn.Parameter(copy, False) if isinstance(tensor, nn.Parameter) else copy  # type: ignore[assignment]
        release_pages(old for table, name, old in moved if old.device != self.device or old.dtype != table[name].dtype)
        return moved

    @contextmanager
    def resident(self, *units: nn.Module) -> Iterator[None]:
        """Treat the resident tensors as read-only: in fp32 on a CPU they are the files' own pages."""
        arriving = [unit for unit in units if unit not in self._present]
        moved = self._move(dict.fromkeys(module for unit in arriving for module in unit.modules())) if arriving else []
        self._present.update(arriving)
        try:
            yield
        finally:
            self._present.difference_update(arriving)
            for table, name, tensor in moved:
                table[name] = tensor
            if moved:
                release_pages(tensor for _, _, tensor in moved)

    @contextmanager
    def reading_ahead(self, unit: nn.Module | None) -> Iterator[None]:
        """Meanwhile a thread reads the unit into the host's memory, for its next visit. A CPU has no time to spare."""
        resting = [] if unit is None or self.device.type == "cpu" else [t for t in unit.parameters() if t.is_cpu]
        with ThreadPoolExecutor(1) as pool:
            self._ahead = {id(tensor): pool.submit(_read, tensor) for tensor in resting}
            yield

    def streaming(self, units: Iterable[nn.Module] | None = None) -> AbstractContextManager[None]:
        """A context in which each unit is resident only while it runs."""

        def visiting(unit: nn.Module, forward: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any, **options: Any) -> Any:
                # Some models give the head's input the place and dtype that it rests in.
                if isinstance(unit, nn.Linear):
                    arguments = (arguments[0].to(self.device, torch.float32), *arguments[1:])
                with self.resident(unit):
                    return forward(*arguments, **options)

            return call

        return patched({unit: visiting(unit, unit.forward) for unit in (self.units if units is None else units)})

    def float_bytes(self) -> int:
        """What all units take when resident."""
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
