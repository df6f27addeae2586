"""Rows of Arrow and Parquet. Media and dates are never decoded, and a row is measured before it is copied."""

import io
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

from tightgrid.errors import TightgridError, first_line
from tightgrid.text.chats import column_key, parsed
from tightgrid.text.compression import READ_ERRORS, is_compressed, open_bytes
from tightgrid.text.limits import MAX_ROW
from tightgrid.text.rows import BODY_COLUMNS, KNOWN_COLUMNS, Rows

BATCH = 64  # rows
_BATCH_BYTES = 2**24
_MAX_HELD = 2**28  # bytes in a compressed table that must be unpacked whole


def _rows_at_once(size: int) -> int:
    """How many rows to copy together out of `size` bytes. Every row may repeat one value that is nearly that large."""
    return max(1, min(BATCH, _BATCH_BYTES // max(size, 1)))


def _may_be_text(field: Any, column: str | None) -> bool:
    from pyarrow import types

    kind = field.type
    while hasattr(kind, "value_field"):
        kind = kind.value_type
    is_media = "binary" in str(kind) and (not types.is_struct(kind) or kind.get_field_index("bytes") >= 0)
    named = (*KNOWN_COLUMNS, *BODY_COLUMNS) if column is None else map(column_key, (column, *column.split(",")))
    return column_key(field.name) in named or not (is_media or types.is_temporal(kind))


def _text_columns(schema: Any, column: str | None) -> list[str]:
    """The columns other than dates and media. If there are none, all are kept, so that the refusal can name them."""
    return [field.name for field in schema if _may_be_text(field, column)] or schema.names


def _plain_type(kind: Any) -> Any:
    """The type to cast a column to before it is read.

    Dates become text, since Python has no year past 9999. Dictionaries and views, whose rows share their values, are
    expanded, so that one row can be measured.
    """
    import pyarrow
    from pyarrow import types

    if types.is_struct(kind):
        return pyarrow.struct([field.with_type(_plain_type(field.type)) for field in kind])
    if types.is_dictionary(kind):
        return _plain_type(kind.value_type)
    if types.is_map(kind):
        return pyarrow.map_(_plain_type(kind.key_type), _plain_type(kind.item_type))
    if types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind):
        return pyarrow.large_list(_plain_type(kind.value_type))
    return pyarrow.large_string() if types.is_temporal(kind) or types.is_string_view(kind) else kind


def _decoded(value: Any, kind: Any) -> Any:
    """The value with its JSON fields parsed. Arrow stores a field as JSON if its type varies from row to row."""
    if isinstance(value, dict) and hasattr(kind, "field"):
        return {key: _decoded(item, kind.field(key).type) for key, item in value.items()}
    if isinstance(value, list) and hasattr(kind, "value_type"):
        return [_decoded(item, kind.value_type) for item in value]
    return parsed(value) if getattr(kind, "extension_name", "") == "arrow.json" else value


def _too_long(name: object) -> TightgridError:
    return TightgridError(f"{name}: a row of over {MAX_ROW:,} bytes is past the limit.")


def batch_rows(batches: Iterable[Any], column: str | None, name: object) -> Iterator[Any]:
    """The rows of record batches or tables. `name` is what errors call their source."""
    import pyarrow

    schema = None
    for batch in batches:
        if schema is None or batch.schema != schema:
            schema, names = batch.schema, _text_columns(batch.schema, column)
            kept = [index for index, field in enumerate(schema) if field.name in names]
            plain = pyarrow.schema([(schema[index].name, _plain_type(schema[index].type)) for index in kept])
            has_json = any("arrow.json" in str(kind) for kind in plain.types)
        batch = batch.select(kept)
        step = _rows_at_once(batch.get_total_buffer_size())
        for start in range(0, len(batch), step):
            rows = batch.slice(start, step).cast(plain)
            if step == 1 and rows.nbytes > MAX_ROW:
                raise _too_long(name)
            for row in rows.to_pylist():
                yield _decoded(row, plain) if has_json else row


def _seekable(path: Path, file: IO[bytes]) -> IO[bytes]:
    """The file, unpacked into memory if it is compressed, since Parquet and Feather have their index at the end."""
    if not is_compressed(path):
        return file
    if len(content := file.read(_MAX_HELD + 1)) > _MAX_HELD:
        raise TightgridError(
            f"{path} holds over {_MAX_HELD:,} bytes, which is past the limit for a compressed table. Decompress it."
        )
    return io.BytesIO(content)


def _parquet_batches(path: Path, file: IO[bytes], column: str | None) -> Iterator[Any]:
    import pyarrow.parquet

    if not file.peek(4).startswith(b"PAR"):  # type: ignore[attr-defined]
        raise OSError("it does not start as one does")
    reader = pyarrow.parquet.ParquetFile(_seekable(path, file), buffer_size=2**20, pre_buffer=False)
    names = _text_columns(reader.schema_arrow, column)
    leaves = [index for index, parts in enumerate(reader.reader.column_paths) if parts[0] in names]
    for index in range(reader.num_row_groups):
        group = reader.metadata.row_group(index)
        size = sum(max(chunk.total_uncompressed_size, chunk.num_values) for chunk in map(group.column, leaves))
        if size > MAX_ROW * max(group.num_rows, 1):  # known before anything is decompressed
            raise _too_long(path)
        yield from reader.iter_batches(_rows_at_once(size), [index], names, use_threads=False)


def _ipc_batches(path: Path, file: IO[bytes]) -> Iterable[Any]:
    import pyarrow.ipc

    if not file.peek(6).startswith(b"ARROW1"):  # type: ignore[attr-defined]
        return pyarrow.ipc.open_stream(file)
    reader = pyarrow.ipc.open_file(_seekable(path, file))
    return map(reader.get_batch, range(reader.num_record_batches))


def arrow_rows(path: Path, column: str | None, is_parquet: bool) -> Rows:
    import pyarrow

    try:
        with open_bytes(path) as file:
            batches = _parquet_batches(path, file, column) if is_parquet else _ipc_batches(path, file)
            for number, row in enumerate(batch_rows(batches, column, path), 1):
                yield f"{path}, row {number}", row
    except (pyarrow.ArrowException, UnicodeError, *READ_ERRORS) as error:
        kind = "Parquet" if is_parquet else "Arrow"
        raise TightgridError(f"Cannot read {path} as {kind}: {first_line(error)}.") from error
    finally:
        batches = ()  # a reader holds a whole page, and Arrow keeps what is freed unless it is told otherwise
        pyarrow.default_memory_pool().release_unused()
