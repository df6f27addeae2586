"""The processes that torchrun started, or this one alone. Only the first reads and writes the work folder."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from tightgrid.errors import TightgridError, first_line, is_out_of_memory
from tightgrid.runtime.sharing import Sharing

Value = TypeVar("Value")
# The first rank may write text or distill for hours while the others wait. A rank that dies is still noticed at once.
_TIMEOUT = timedelta(days=2)


@dataclass(frozen=True)
class Ranks(Sharing):
    """This process's place among the ranks, and the operations that they all call together."""

    rank: int = 0
    count: int = 1
    through_host: bool = True  # whether sums are copied to the CPU first, since Gloo moves only its tensors
    meets_on_host: bool = False  # whether the ranks meet over Gloo before each sum that NCCL takes
    nccl: Any = None  # the process group that adds up the GPUs' tensors, if it is not the default one

    @property
    def leads(self) -> bool:
        """Whether this is the first rank."""
        return self.rank == 0

    def _own_slice(self, total: int) -> slice:
        return slice(total * self.rank // self.count, total * (self.rank + 1) // self.count)

    def _collectively(self, collective: Callable[..., Any], *arguments: Any) -> None:
        try:
            collective(*arguments)
        except RuntimeError as error:
            advice = "Finished work is kept: give the same command again to go on"
            raise TightgridError(f"Another rank has stopped ({first_line(error)[:120]}). {advice}.") from error

    def part(self, items: Sequence[Value]) -> Sequence[Value]:
        return items[self._own_slice(len(items))]

    def total(self, tensor: Tensor) -> Tensor:
        if self.count > 1:
            sent = tensor.cpu() if self.through_host else tensor
            if self.meets_on_host:  # Gloo notices that a rank has gone, where NCCL would wait for it
                self._collectively(dist.all_reduce, torch.zeros(1))
            self._collectively(dist.all_reduce, sent, dist.ReduceOp.SUM, self.nccl if sent.is_cuda else None)
            tensor.copy_(sent)
        return tensor

    def largest(self, tensor: Tensor) -> Tensor:
        return torch.stack(self.gather(tensor.cpu())).amax(0).to(tensor.device) if self.count > 1 else tensor

    def by_rows(self, count: int, compute: Callable[[slice], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        if self.count == 1 or count < self.count:
            return compute(slice(0, count))
        ours = compute(self._own_slice(count))
        parts = zip(*self.gather([tensor.cpu() for tensor in ours]), strict=True)
        return tuple(torch.cat(part).to(ours[0].device) for part in parts)

    def gather(self, value: Value) -> list[Value]:
        """Every rank's `value`, in the order of the ranks."""
        values = [value] * self.count
        if self.count > 1:
            self._collectively(dist.all_gather_object, values, value)
        return values

    def from_leader(self, compute: Callable[[], Value]) -> Value:
        """Call `compute` on the first rank, and return its result or raise its user error on every rank."""
        if self.count == 1:
            return compute()
        box: list[Any] = [None]
        try:
            box = [compute() if self.leads else None]
        except Exception as error:
            if not (isinstance(error, TightgridError) or is_out_of_memory(error)):
                raise
            box = [MemoryError() if is_out_of_memory(error) else TightgridError(str(error))]
        self._collectively(dist.broadcast_object_list, box)
        if isinstance(box[0], Exception):
            raise box[0]
        return box[0]


def can_use_nccl(gpus: Sequence[str | None]) -> bool:
    """Whether every rank has a GPU of its own, given each one's UUID or None. NCCL refuses ranks that share one."""
    return None not in gpus and len(set(gpus)) == len(gpus)


def _with_nccl_if_possible(ranks: Ranks, device: torch.device) -> Ranks:
    """The ranks compare their GPUs over Gloo, so they all choose alike, however their machines differ."""
    has_nccl = device.type == "cuda" and dist.is_nccl_available()
    if not can_use_nccl(ranks.gather(str(torch.cuda.get_device_properties(device).uuid) if has_nccl else None)):
        return ranks
    return replace(ranks, through_host=False, meets_on_host=True, nccl=dist.new_group(backend="nccl", timeout=_TIMEOUT))


@contextmanager
def joined(device: torch.device) -> Iterator[Ranks]:
    """Join the other ranks if torchrun started this process. A process group that the caller made is left open."""
    if int(os.environ.get("WORLD_SIZE", 1)) < 2 or "MASTER_ADDR" not in os.environ:
        yield Ranks()
        return
    if device.type != "cpu" and hasattr(backend := getattr(torch, device.type, None), "set_device"):
        backend.set_device(device)  # type: ignore[union-attr]
    owns_group = not dist.is_initialized()
    if owns_group:
        dist.init_process_group("gloo", timeout=_TIMEOUT)
    kind = dist.get_backend()
    try:
        ranks = Ranks(dist.get_rank(), dist.get_world_size(), kind == "gloo", "cpu:gloo" in kind and "nccl" in kind)
        yield _with_nccl_if_possible(ranks, device) if owns_group else ranks
    except BaseException:
        if owns_group:  # destroying the group would wait for the other ranks, which are waiting for this one
            dist.distributed_c10d._abort_process_group()
        raise
    if owns_group:
        dist.destroy_process_group()
