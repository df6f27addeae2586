"""All that a pass knows of the processes that it may be spread over."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torch import Tensor

Item = TypeVar("Item")


class Sharing:
    """Of one process, which has it all."""

    def part(self, items: Sequence[Item]) -> Sequence[Item]:
        """Those that are this process's to work on."""
        return items

    def has_last(self, count: int) -> bool:
        """Whether its part of `count` items ends with the last."""
        return count - 1 in self.part(range(count))

    def total(self, tensor: Tensor) -> Tensor:
        """A sum over `part` becomes, in place, the sum over all items."""
        return tensor

    def largest(self, tensor: Tensor) -> Tensor:
        """Each entry's largest in any process. All get the same, though a rounding may have tipped one's own."""
        return tensor

    def by_rows(self, count: int, compute: Callable[[slice], tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
        """`compute` of all `count` rows, which may be put together from runs of them."""
        return compute(slice(0, count))


ALONE = Sharing()
