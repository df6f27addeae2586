"""Rows that are held in memory, as the plain values that a JSON file of them would give."""

import io
import itertools
import math
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from tightgrid.errors import TightgridError
from tightgrid.text.arrow import BATCH, batch_rows
from tightgrid.text.data_sets import pick_split, stream_rows
from tightgrid.text.limits import MAX_DEPTH
from tightgrid.text.shapes import is_chat_of_lists

_TABLES = (
    "datasets.Dataset",
    "datasets.IterableDataset",
    "datasets.DatasetDict",
    "datasets.IterableDatasetDict",
    "pandas.DataFrame",
    "polars.DataFrame",
    "pyarrow.Table",
    "torch.utils.data.DataLoader",
    "torch.utils.data.Dataset",
)


class Held:
    """Rows that can be read again, even from an iterator. The iterator is advanced only as far as rows are read."""

    def __init__(self, name: str, rows: Iterable[Any]) -> None:
        self.name = name
        self._rest = iter(rows)
        self._seen: list[Any] = []

    def __iter__(self) -> Iterator[Any]:
        for index in itertools.count():
            if index == len(self._seen):
                self._seen.extend(itertools.islice(self._rest, 1))
            if index == len(self._seen):
                return
            yield self._seen[index]


def _is_instance(value: object, *classes: str) -> bool:
    """`isinstance` by dotted class names. It imports nothing: whoever holds such a value has imported its library."""
    places = (name.rpartition(".") for name in classes)
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for module, _, name in places)


def is_table(value: object) -> bool:
    return _is_instance(value, *_TABLES)


def _plain(value: Any, depth: int = 0) -> Any:
    """The value as dicts, lists, strings and numbers, with None for a missing cell."""
    if depth > MAX_DEPTH:
        raise TightgridError(f"A row nested deeper than {MAX_DEPTH} is past the limit.")
    if hasattr(value, "tolist"):
        numbers, value = str(getattr(value, "dtype", "object")) != "object", value.tolist()
        if numbers and isinstance(value, list):
            return value
    if isinstance(value, Mapping):
        return {key: _plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [item if type(item) is int else _plain(item, depth + 1) for item in value]
    if hasattr(value, "model_dump"):  # a message from the OpenAI or Anthropic client
        return _plain(value.model_dump(), depth + 1)
    if (isinstance(value, float) and math.isnan(value)) or _is_instance(value, "pandas.api.typing.NAType"):
        return None
    return value


def _is_matrix(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(item, list) for item in value)


def _transposed(columns: Mapping[Any, Any], count: int) -> Iterator[dict[Any, Any]]:
    """Turn columns of `count` cells into rows. A value that is not such a column goes into every row."""
    for index in range(count):
        yield {
            key: cells[index] if isinstance(cells, list) and len(cells) == count else cells
            for key, cells in columns.items()
        }


def _unbatched(item: Any) -> Iterator[Any]:
    """The rows in one item, which may be a batch of token rows, or ids paired with their mask or their targets."""
    row = _plain(item)
    if isinstance(item, list | tuple) and item and isinstance(row[0], list) and hasattr(item[0], "shape"):
        masks = [part for part in item[1:] if getattr(part, "shape", None) == item[0].shape and _is_mask(part)]
        if isinstance(item, tuple) or masks:
            row = {"input_ids": row[0]} | ({"attention_mask": _plain(masks[0])} if masks else {})
    if isinstance(row, dict) and _is_matrix(row.get("input_ids")):
        if "attention_mask" in row and not _is_matrix(row["attention_mask"]) and len(row["input_ids"]) == 1:
            row["attention_mask"] = [row["attention_mask"]]
        yield from _transposed(row, len(row["input_ids"]))
    else:
        yield from row if _is_matrix(row) else [row]


def _is_mask(values: Any) -> bool:
    return bool(((values == 0) | (values == 1)).all() and values.any())


def _mapping_rows(given: Mapping[Any, Any]) -> Iterable[Any]:
    """The rows of a dict of columns. Any other mapping is one row."""
    columns = _plain(given)
    if not columns or not all(isinstance(cells, list) for cells in columns.values()):
        return [columns]
    firsts = [cells[0] for cells in columns.values() if cells and not is_chat_of_lists(cells[0])]
    is_chat = any(isinstance(first, dict) and ("role" in first or "from" in first) for first in firsts)
    if "input_ids" in columns or is_chat:
        return [columns]
    if len(lengths := {len(cells) for cells in columns.values()}) > 1:
        raise TightgridError(f"The columns {', '.join(map(str, columns))} differ in length. Give a list of rows.")
    return _transposed(columns, lengths.pop())


def _loader_items(loader: Any) -> Iterator[Any]:
    """The items of a DataLoader, in its own order."""
    from torch.utils.data import IterableDataset, default_collate

    if loader.collate_fn is not default_collate:
        for batch in loader:
            if isinstance(batch, Mapping):
                yield from _mapping_rows(batch)
            elif batch is not None:
                yield from batch if isinstance(batch, list) and loader.batch_sampler is not None else [batch]
    elif isinstance(loader.dataset, IterableDataset):  # default_collate would turn rows that are lists into columns
        yield from items_of(loader.dataset)
    else:
        yield from (loader.dataset[index] for batch in loader.batch_sampler for index in batch)


def _data_set_rows(data: Any, column: str | None) -> Iterable[Any]:
    """The rows of a Dataset. Columns that its format hides are left out, unless a `column` is asked for."""
    shown = data.format
    if shown["type"] == "custom":
        return data
    columns = None if shown["output_all_columns"] or column else shown["columns"]
    return batch_rows(data.with_format("arrow", columns).iter(BATCH), column, "The Dataset")


def items_of(given: Any, column: str | None = None) -> Iterable[Any]:
    """The items of any container that `calibration=` takes. An item is a row, a batch of rows, or a source."""
    if _is_instance(given, "datasets.DatasetDict", "datasets.IterableDatasetDict"):
        split = pick_split(list(given), None, "The DatasetDict", "Give one, as in data['SPLIT']")
        return items_of(given[split], column)
    if _is_instance(given, "datasets.Dataset"):
        return _data_set_rows(given, column)
    if _is_instance(given, "datasets.IterableDataset"):  # one with no features may yield what Arrow cannot hold
        return stream_rows(given, column, "The IterableDataset") if given.features else given.with_format(None)
    if _is_instance(given, "pandas.DataFrame"):
        return (dict(zip(given.columns, cells, strict=True)) for cells in given.itertuples(index=False, name=None))
    if _is_instance(given, "polars.DataFrame"):
        return given.iter_rows(named=True)
    if _is_instance(given, "pyarrow.Table"):
        return batch_rows(given.to_batches(), column, "The Table")
    if _is_instance(given, "torch.utils.data.DataLoader"):
        return _loader_items(given)
    if (
        _is_instance(given, "torch.utils.data.Dataset")
        and not isinstance(given, Iterable)
        and hasattr(given, "__len__")
    ):
        return (given[index] for index in range(len(given)))
    if isinstance(given, Mapping):
        return _mapping_rows(given)
    if isinstance(given, set | frozenset):
        return sorted(given, key=str)
    if (
        isinstance(given, Iterable)
        and not isinstance(given, bytes | bytearray | io.IOBase)
        and getattr(given, "ndim", None) != 0
    ):
        return given
    raise TightgridError(
        f"Cannot read text from a value of type {type(given).__name__}. Give a file's name, a data set, or a list of "
        "strings, of token rows or of conversations."
    )


def rows_of(items: Iterable[Any]) -> Iterator[Any]:
    """The items as plain rows. A run of bare integers is one row of token ids."""
    rows = (row for item in items for row in _unbatched(item))
    for is_id, run in itertools.groupby(rows, key=lambda row: type(row) is int):
        if is_id:
            yield list(run)
        else:
            yield from run
