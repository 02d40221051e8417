"""Write tables whose text stays text in a spreadsheet."""

import codecs
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from skda._backend import in_turn, row_blocks
from skda._core.typing import Cells, DataFrame
from skda.io._files import FilePath, check_path
from skda.io._libraries import arrow_csv, pa, pc, pd
from skda.io._ranks import open_on_first, open_ranks, row_numbers
from skda.io._text import protect

_CELLS_AT_ONCE = 2**19  # a few megabytes of text
_FEWEST_ROWS_AT_ONCE = 2**12  # each block takes a moment for each column


class _Column(NamedTuple):
    values: Any  # the numbers, or else each cell's place in `texts`, which is -1 if it is missing
    texts: Cells | None = None

    def cells(self, rows: slice) -> Cells:
        values = self.values[rows]
        if self.texts is None:
            return pa.array(values, from_pandas=True)
        return self.texts.take(pa.array(values, mask=values < 0))

    @property
    def is_ascii(self) -> bool:
        return self.texts is None or pc.all(pc.string_is_ascii(self.texts), min_count=0).as_py()


def write_table(frame: DataFrame, path: FilePath, *, backend: Any = None) -> None:
    """Write a DataFrame as CSV, or with tabs if the path ends in .tsv. A named index comes first.

    Text that a spreadsheet would run as a formula, or turn into a number or a date, gets a leading
    apostrophe, which our readers take off. Numbers keep every digit, and missing ones are empty.

    With `backend`, "mpi" or a communicator, every rank gives its own rows, and the first rank
    writes them all. The index must then be the rows' numbers in the whole table.
    """
    with open_ranks(backend) as ranks:
        path = check_path(path)
        delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
        levels = [i for i, name in enumerate(frame.index.names) if name is not None]
        names = [str(frame.index.names[i]) for i in levels] + column_names(frame)
        columns = [_encode(frame.index.get_level_values(i)) for i in levels]
        columns += [_encode(column) for _, column in frame.items()]
        numbers = row_numbers(frame, ranks).to_numpy()
        places = list(map(str, range(len(columns))))

        def take(block: slice) -> tuple[Any, Any] | None:
            rows = slice(*np.searchsorted(numbers, [block.start, block.stop]))
            if rows.start == rows.stop:
                return None
            return numbers[rows], pa.table([column.cells(rows) for column in columns], places)

        def spell(_: slice, parts: list[tuple[Any, Any]]) -> bytes:
            if not parts:
                return b""
            part_numbers, tables = zip(*parts, strict=True)
            table = pa.concat_tables(tables)
            if len(parts) > 1:
                table = table.take(np.argsort(np.concatenate(part_numbers), kind="stable"))
            return _as_csv(table, delimiter, include_header=False)

        block_rows = max(_CELLS_AT_ONCE // max(len(columns), 1), _FEWEST_ROWS_AT_ONCE)
        blocks = row_blocks(ranks.sum(len(frame)), block_rows)
        is_ascii = all(ranks.gather(all(column.is_ascii for column in columns)))
        with open_on_first(path, ranks) as stream:
            stream.write(csv_header(names, delimiter, is_ascii))
            stream.writelines(in_turn(blocks, take, spell, ranks))


def csv_header(names: Sequence[str], delimiter: str, are_cells_ascii: bool = True) -> bytes:
    """Return the first line of a table."""
    # Our readers could misread "time" as the id of a row, but not as the name of a column.
    header = [name if name == "time" else protect(name) for name in names]
    table = pa.table([pa.array([], pa.string())] * len(names), header)
    is_ascii = are_cells_ascii and all(name.isascii() for name in names)
    # Without this mark, Excel assumes its own code page.
    mark = b"" if is_ascii else codecs.BOM_UTF8
    return mark + _as_csv(table, delimiter, include_header=True)


def _as_csv(table: Any, delimiter: str, *, include_header: bool) -> bytes:
    sink = pa.BufferOutputStream()
    options = arrow_csv.WriteOptions(include_header=include_header, delimiter=delimiter)
    arrow_csv.write_csv(table, sink, options)
    return sink.getvalue().to_pybytes()


def column_names(frame: DataFrame) -> list[str]:
    """Spell the columns of a table of time courses as `read_time_courses` reads them."""
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    if "time" not in frame.columns.names:
        return [" ".join(map(str, label)) for label in labels]
    unit = frame.attrs.get("time_unit")
    replicates: dict[Any, int] = {}
    names = []
    for label in labels:
        level = dict(zip(frame.columns.names, label, strict=True))
        name = f"{level['time']:.15g} {unit}" if unit else f"t{level['time']:.15g}"
        if "replicate" in level:
            number = replicates.setdefault(level["replicate"], len(replicates) + 1)
            name += f" rep{number}"
        names.append(f"{level['condition']} {name}" if "condition" in level else name)
    return names


def _encode(column: Any) -> _Column:
    if pd.api.types.is_numeric_dtype(column.dtype):
        is_plain = isinstance(column.dtype, np.dtype)
        return _Column(column.to_numpy() if is_plain else column.array)
    codes, distinct = pd.factorize(column)
    # A file name that is not valid in the system's encoding holds surrogates.
    texts = [protect(str(text)).encode(errors="replace") for text in distinct.tolist()]
    return _Column(codes.astype(np.min_scalar_type(-len(texts) - 1)), pa.array(texts, pa.string()))
