"""All that a pass knows of the processes that it may be spread over."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torch import Tensor

Item = TypeVar("Item")


class Sharing:
    """A single process: reductions do nothing. `Ranks` does the same for several."""

    def part(self, items: Sequence[Item]) -> Sequence[Item]:
        """The items that this process works on."""
        return items

    def has_last(self, count: int) -> bool:
        """Whether this process's part of `count` items includes the last one."""
        return count - 1 in self.part(range(count))

    def total(self, tensor: Tensor) -> Tensor:
        """Turn a sum over this process's part into the sum over all items, in place."""
        return tensor

    def largest(self, tensor: Tensor) -> Tensor:
        """The maximum over all processes, entry by entry, so that all go on with the same values."""
        return tensor

    def gather(self, value: Item) -> list[Item]:
        """Every process's `value`, in their order."""
        return [value]

    def by_rows(self, count: int, compute: Callable[[slice], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """Call `compute` on this process's share of `count` rows, and join the results of all processes."""
        return compute(slice(0, count))


ALONE = Sharing()
