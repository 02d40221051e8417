"""Read cells that hold more than a plain value."""

from collections.abc import Callable

import numpy as np

from skda._core.typing import Floats
from skda.io._libraries import pa, pc, pd
from skda.io._tables._numbers import read_numbers
from skda.io._tables._table import Table


def rewrite_cells(table: Table, column: int, rewrite: Callable[..., str]) -> None:
    """Replace each cell of a column with what `rewrite` makes of its text."""
    strings = table.strings(column)
    distinct = strings.unique()
    rewritten = list(map(rewrite, distinct.to_pylist()))
    if table.anywhere(rewritten != distinct.to_pylist()):
        table.cells[column] = pa.array(rewritten, pa.string()).take(pc.index_in(strings, distinct))


def read_loosely(table: Table, column: int) -> Floats:
    """Read numbers that the peaks can do without, with NaN for any other text.

    Of the values of an ambiguous hit, as in "1959.9|1960.9", the first is taken.
    """
    try:
        return read_numbers(table.with_settled_decimal(), [column])[0]
    except ValueError:
        first = pc.replace_substring_regex(table.strings(column), r"\|.*", "")
        with_points = pc.replace_substring(first, table.decimal, ".").to_pandas()
        return pd.to_numeric(with_points, errors="coerce").to_numpy(np.float64)


def add_up_channels(table: Table, column: int) -> None:
    """Where each cell lists an `intensity` for every channel of a label, put in their sum."""
    cells = table.cells[column]
    if not pa.types.is_list(cells.type) or not pa.types.is_struct(cells.type.value_type):
        return
    intensities = pc.struct_field(pc.list_flatten(cells), "intensity").to_pandas()
    totals = intensities.groupby(pc.list_parent_indices(cells).to_numpy()).sum(min_count=1)
    table.cells[column] = pa.chunked_array([totals.reindex(range(len(cells))).to_numpy(float)])
