"""Which weights are in memory. They stay in their files, and go to the device in their stored type when needed."""

import re
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from transformers.pytorch_utils import Conv1D

from tightgrid.model.packed import Packed
from tightgrid.model.pages import release_pages
from tightgrid.model.patching import patched
from tightgrid.model.source.deferred import Deferred, computed
from tightgrid.model.stored import StoredWeight

_LARGE_TABLE = 2**14  # rows
_RELEASED_AT_ONCE = 2**26  # bytes of weights that are copied before their files' pages are given back
_LINEAR = (nn.Linear, Conv1D)
_ROUTED = re.compile(r"(?<!shared_)expert")


def listed_modules(module: nn.Module) -> Iterator[nn.Module]:
    """The members of the outermost module lists, among which are the model's blocks."""
    for child in module.children():
        if isinstance(child, nn.ModuleList):
            for member in child.children():
                yield from member.children() if isinstance(member, nn.ModuleList) else [member]
        else:
            yield from listed_modules(child)


class Limits(NamedTuple):
    """How many bytes of weights, in their stored type, may be on the device."""

    unit: int = sys.maxsize  # of one unit. Its further matrices stay in their files, and travel for each product
    kept: int = 0  # of units that are not in use, so that they need not travel again


NO_LIMITS = Limits()


class _Place(NamedTuple):
    """A parameter or a buffer."""

    module: nn.Module
    holder: dict[str, Any]
    name: str
    tensor: Tensor

    @property
    def is_exact(self) -> bool:
        """Whether it keeps its dtype. A packed layer's tensors do, since its kernel reads their bits."""
        is_packed = isinstance(self.module, Packed) and self.name in self.module.scheme.layout()
        return is_packed or not self.tensor.is_floating_point()

    @property
    def is_matrix(self) -> bool:
        """Whether it is a linear layer's weight, or a stack of experts."""
        is_stack = self.tensor.ndim == 3 and min(self.tensor.shape[1:]) > 7 and isinstance(self.tensor, nn.Parameter)
        return not self.is_exact and (is_stack or (self.name == "weight" and isinstance(self.module, _LINEAR)))

    def put(self, tensor: Tensor) -> None:
        self.holder[self.name] = nn.Parameter(tensor, False) if isinstance(self.tensor, nn.Parameter) else tensor


class Residency:
    """Moves a model's weights between their files and the device.

    A unit is a block or the head, and can run only within `resident`, where its matrices look like fp32 but keep their
    stored type. Large embedding tables stay in their files. Everything else, such as the last norm, moves to the device
    for good.
    """

    def __init__(self, model: Any, device: torch.device, limits: Limits = NO_LIMITS) -> None:
        self.model, self.device, self.limits = model.requires_grad_(False), device, limits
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
        self._kept: dict[int, tuple[Tensor, Tensor]] = {}  # stored tensors and their copies on the device, likewise
        self._kept_bytes = 0
        outside = self._places(dict.fromkeys(_outside(model, set(self.units))))
        for place in outside:
            is_table = isinstance(place.module, nn.Embedding) and not isinstance(place.module, Packed)
            if is_table and place.name == "weight" and place.module not in inside and len(place.tensor) >= _LARGE_TABLE:
                place.put(self.on_device(place.tensor))
            else:
                sent = computed(place.tensor).detach().to(device)
                place.put(sent if place.is_exact else sent.float())
        release_pages(place.tensor for place in outside)

    def limit(self, limits: Limits) -> None:
        """Set new limits. What was kept on the device beyond them is dropped."""
        self.limits = limits
        while self._kept_bytes > limits.kept:
            self._kept_bytes -= self._kept.popitem()[1][1].nbytes

    def drop_kept(self) -> None:
        self.limit(self.limits._replace(kept=0))

    def on_device(self, weight: Tensor) -> StoredWeight:
        """A parameter as fp32 on the device, without making it resident: only the rows that are used travel."""
        if isinstance(weight, StoredWeight):
            return weight
        if id(weight) in self._kept:
            return StoredWeight(self._kept[id(weight)][1], self.device, in_file=False)
        return StoredWeight(weight, self.device, in_file=True)

    def _places(self, modules: Iterable[nn.Module]) -> list[_Place]:
        holders: list[tuple[nn.Module, Any]] = [(m, holder) for m in modules for holder in (m._parameters, m._buffers)]
        return [
            _Place(module, holder, name, tensor)
            for module, holder in holders
            for name, tensor in holder.items()
            if tensor is not None and not tensor.requires_grad and (module, name) not in self.unused
        ]

    def _divided(self, unit: nn.Module, room: int) -> tuple[list[_Place], list[_Place]]:
        """The unit's tensors that go to the device, and its matrices that `room` bytes leave out: experts first."""
        named = sorted(unit.named_modules(), key=lambda pair: bool(_ROUTED.search(pair[0])))
        going, left = list[_Place](), list[_Place]()
        for place in self._places(module for _, module in named):
            if isinstance(place.tensor, StoredWeight) and not (place.tensor.in_file and place.is_matrix):
                continue
            room -= _original(place.tensor).nbytes if place.is_matrix else 0
            (left if place.is_matrix and room < 0 else going).append(place)
        return going, left

    def _sent(self, tensor: Tensor) -> Tensor:
        """The tensor on the device, in its stored type."""
        if id(tensor) in self._kept:
            return self._kept[id(tensor)][1]
        early = self._ahead.pop(id(tensor), None)
        sent = (computed(tensor) if early is None else early.result()).detach().to(self.device)
        if tensor.device != self.device and self._kept_bytes + sent.nbytes <= self.limits.kept:
            self._kept[id(tensor)] = tensor, sent
            self._kept_bytes += sent.nbytes
        return sent

    def _bring(self, places: list[_Place], widened: bool) -> None:
        copied, unreleased = [], 0
        for place in places:
            original = _original(place.tensor)
            sent = self._sent(original)
            if place.is_matrix and sent.dtype != torch.float32 and not widened:
                place.put(StoredWeight(sent, self.device, in_file=False))
            else:
                place.put(sent := sent if place.is_exact else sent.float())
            if isinstance(original, Deferred) or (sent.device, sent.dtype) != (original.device, original.dtype):
                copied.append(original)
                unreleased += original.nbytes
            if unreleased > _RELEASED_AT_ONCE:
                release_pages(copied)
                copied, unreleased = [], 0
        release_pages(copied)

    @contextmanager
    def resident(self, *units: nn.Module, widened: bool = False, room: int | None = None) -> Iterator[None]:
        """A context in which these units can run. `room` replaces the limit on each unit's bytes.

        `widened` matrices are held in fp32, which pays when few tokens are multiplied at a time. Treat all tensors as
        read-only: on a CPU they are the files' own pages.
        """
        arriving = [unit for unit in units if unit not in self._present]
        room = sys.maxsize if widened else self.limits.unit if room is None else room
        moved: list[_Place] = []
        self._present.update(arriving)
        try:
            for unit in arriving:
                going, left = self._divided(unit, room)
                moved += going + left
                self._bring(going, widened)
                for place in left:
                    place.put(self.on_device(place.tensor))
            yield
        finally:
            self._present.difference_update(arriving)
            for place in reversed(moved):  # units may share a module
                place.holder[place.name] = place.tensor
            release_pages(_original(place.tensor) for place in moved)

    @contextmanager
    def reading_ahead(self, unit: nn.Module | None) -> Iterator[None]:
        """A context during which a thread reads the next unit into the host's memory.

        It does nothing if the device is the CPU, whose cores are busy already.
        """
        going = [] if unit is None or self.device.type == "cpu" else self._divided(unit, self.limits.unit)[0]
        resting = [place.tensor for place in going if place.tensor.is_cpu and id(place.tensor) not in self._kept]
        with ThreadPoolExecutor(1) as pool:
            self._ahead = {id(tensor): pool.submit(_read, tensor) for tensor in resting}
            yield

    @contextmanager
    def streaming(self, units: Iterable[nn.Module] | None = None) -> Iterator[None]:
        """A context in which each unit is resident only while it runs."""

        def visiting(unit: nn.Module, forward: Callable[..., Any]) -> Callable[..., Any]:
            def call(*arguments: Any, **options: Any) -> Any:
                # A packed head's weight may not look resident. Given a slice of tokens, torch would widen a whole head.
                if isinstance(unit, nn.Linear):
                    x = arguments[0].to(self.device, torch.float32).clone(memory_format=torch.contiguous_format)
                    arguments = (x, *arguments[1:])
                with self.resident(unit):
                    return forward(*arguments, **options)

            return call

        units = list(self.units if units is None else units)
        # Some models give the head's input the device and dtype of its weight, so that must look resident.
        heads = [place for place in self._places(u for u in units if isinstance(u, nn.Linear)) if place.is_matrix]
        try:
            for place in heads:
                place.put(self.on_device(place.tensor))
            with patched({unit: visiting(unit, unit.forward) for unit in units}):
                yield
        finally:
            for place in heads:
                place.holder[place.name] = place.tensor

    def stored_bytes(self, units: Iterable[nn.Module] | None = None) -> int:
        """The memory that these units take when they are resident, or all."""
        units = self.units if units is None else units
        return sum(_original(tensor).nbytes for unit in units for tensor in (*unit.parameters(), *unit.buffers()))

    def float_bytes(self) -> int:
        """The memory that all units take when they are resident and widened."""
        tensors = (tensor for unit in self.units for tensor in (*unit.parameters(), *unit.buffers()))
        return sum(4 * tensor.numel() if tensor.is_floating_point() else tensor.nbytes for tensor in tensors)

    def runnable(self, whole: bool, widened: bool = False) -> AbstractContextManager[None]:
        """A context in which the model can be called: all of it resident, and perhaps `widened`, or streaming."""
        return self.resident(*self.units, widened=widened, room=sys.maxsize) if whole else self.streaming()


def _original(tensor: Tensor) -> Tensor:
    return tensor.stored if isinstance(tensor, StoredWeight) else tensor


def _read(tensor: Tensor) -> Tensor:
    copy = computed(tensor).detach().clone()
    release_pages([tensor])
    return copy


def _outside(module: nn.Module, units: set[nn.Module]) -> Iterator[nn.Module]:
    """Modules that can be reached without entering a unit. One of them may be shared with a unit too."""
    if module not in units:
        yield module
        for child in module.children():
            yield from _outside(child, units)
