"""Statistics for a model that looks each token up in several tables, as Gemma 4 does."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from torch import Tensor

from tightgrid.model.float_model import FloatModel
from tightgrid.model.vocabulary import Table
from tightgrid.passes.tables import TableStatistics
from tightgrid.runtime.sharing import Sharing


class AllTables(TableStatistics):
    """Each table that is looked up after the first has statistics of its own."""

    def __init__(self, model: FloatModel, tables: Sequence[Table]) -> None:
        later = [table for table in tables if table.is_input][1:]
        super().__init__(model, [table for table in tables if table not in later])
        self._others = [TableStatistics(model, [table]) for table in later]

    @contextmanager
    def watching(self) -> Iterator[None]:
        with super().watching(), ExitStack() as hooks:
            for other in self._others:
                hooks.enter_context(other.watching())
            yield

    def finish_window(self, hidden: Tensor) -> None:
        super().finish_window(hidden)
        for other in self._others:
            other.finish_window(hidden)

    def hessians(self, windows: int, sharing: Sharing) -> dict[str, Tensor]:
        found = super().hessians(windows, sharing)
        for other in self._others:
            found |= other.hessians(windows, sharing)
        return found
