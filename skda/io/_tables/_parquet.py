"""Read a Parquet file, within the limit on what it may expand to."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from skda._core.extras import require
from skda._core.typing import Cells
from skda.io._files import blaming, loaded_size, refuse_expansion, unpacked_limit
from skda.io._libraries import pa, pc
from skda.io._tables._header import Header
from skda.io._tables._table import Request, Table

_MOST_ROWS_AT_ONCE = 2**20  # Arrow's usual size of a row group
_MOST_SHARED_ROWS = 2**17  # at once, if ranks share the table. Arrow is slower in small steps.
_BUFFER = 2**20  # bytes, without which Arrow reads a whole row group at once


class _Chunk(NamedTuple):
    """The part of a column that one row group stores."""

    metadata: Any
    bytes_per_value: int
    n_rows: int


def read_parquet(path: Path, request: Request) -> Table:
    """Return the file's table.

    Parquet declares only the sizes of its encoded values, so we measure them as they are decoded.
    """
    parquet = require("pyarrow.parquet", "io")
    table = Table(str(path), request)
    with blaming(path, "Parquet file"):
        with parquet.ParquetFile(path) as file:
            metadata = file.metadata
            schema = file.schema_arrow
        names = schema.names
        columns = table.set_header(Header(names, 0, 0))
        chosen = [names[column] for column in columns]
        groups = [metadata.row_group(i) for i in range(metadata.num_row_groups)]
        refuse_expansion(path, sum(group.total_byte_size for group in groups))
        chunks = _chunks(metadata, groups, set(chosen))
        n_rows = sum(group.num_rows for group in groups)
        n_bytes = loaded_size(n_rows, len(columns)) + sum(map(_extra_size, chunks))
        refuse_expansion(path, n_bytes)

        as_dictionaries, rows_at_once = _plan_for_text(path, chunks)
        if request.own_rows:
            rows_at_once = min(rows_at_once, _MOST_SHARED_ROWS)
        reading = {"read_dictionary": as_dictionaries, "buffer_size": _BUFFER, "pre_buffer": False}
        parts = []
        n_read = 0
        with parquet.ParquetFile(path, **reading) as file:
            for group in range(len(groups)):
                for batch in file.iter_batches(rows_at_once, [group], chosen, use_threads=False):
                    batch.validate(full=True)
                    n_bytes += sum(map(_text_size, batch.columns))
                    refuse_expansion(path, n_bytes)
                    rows = n_read + 1 + np.arange(len(batch))
                    cells = [_decoded(batch[name]) for name in chosen]
                    parts.append(table.own_part(rows, columns, cells))
                    n_read += len(batch)
        for i, (column, name) in enumerate(zip(columns, chosen, strict=True)):
            blocks = [cells[i] for _, cells in parts] or [pa.array([], schema.field(name).type)]
            table.cells[column] = pa.chunked_array(blocks)
    table.rows = np.concatenate([table.rows, *(rows for rows, _ in parts)])
    return table


def read_parquet_header(path: Path, request: Request) -> Table:
    """Return the file's table without its rows."""
    parquet = require("pyarrow.parquet", "io")
    table = Table(str(path), request)
    with blaming(path, "Parquet file"), parquet.ParquetFile(path) as file:
        table.set_header(Header(file.schema_arrow.names, 0, 0))
    return table


def _chunks(metadata: Any, groups: list[Any], names: set[str]) -> list[_Chunk]:
    """Return the stored parts of the columns with these names."""
    chunks = []
    for i in range(metadata.num_columns):
        column = metadata.schema.column(i)
        outermost_name = column.path.partition(".")[0]  # of a list or a structure
        if column.path in names or outermost_name in names:
            bytes_per_value = max(8, column.length)
            chunks += [_Chunk(group.column(i), bytes_per_value, group.num_rows) for group in groups]
    return chunks


def _extra_size(chunk: _Chunk) -> int:
    """Return what lists and wide values take beyond the 8 bytes a cell of `loaded_size`."""
    return max(0, chunk.metadata.num_values * chunk.bytes_per_value - 8 * chunk.n_rows)


def _plan_for_text(path: Path, chunks: list[_Chunk]) -> tuple[list[str], int]:
    """Return the columns to read as dictionaries, and how many rows are safe to read at once.

    Text stays in its dictionary until it has been measured. Delta-encoded text has none: each
    value is stored as what it adds to the one before. So it is read in steps that are too small
    to pass the limit, even if every value is as long as its whole chunk.
    """
    text_columns = set()
    delta_columns = set()
    longest_row = 0
    for chunk, _, _ in chunks:
        if chunk.physical_type != "BYTE_ARRAY":
            continue
        text_columns.add(chunk.path_in_schema)
        if any(encoding.startswith("DELTA") for encoding in chunk.encodings):
            delta_columns.add(chunk.path_in_schema)
        if "DELTA_BYTE_ARRAY" in chunk.encodings:
            longest_row += chunk.total_uncompressed_size
    rows_at_once = min(_MOST_ROWS_AT_ONCE, 1 + unpacked_limit(path) // (1 + longest_row))
    return list(text_columns - delta_columns), rows_at_once


def _text_size(cells: Cells) -> int:
    """Return the bytes that a column's text, or its lists, take once they are decoded."""
    is_coded = pa.types.is_dictionary(cells.type)
    values = cells.dictionary if is_coded else cells
    if values.type not in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return cells.nbytes if cells.type.num_fields else 0
    lengths = pc.binary_length(values)
    return pc.sum(lengths.take(cells.indices) if is_coded else lengths).as_py() or 0


def _decoded(cells: Cells) -> Cells:
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
