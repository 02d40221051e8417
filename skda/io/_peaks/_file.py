"""Read the peak lists in one file, whatever its format."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from skda.io._peaks._columns import assign_roles
from skda.io._peaks._feature_xml import is_xml, read_features
from skda.io._peaks._list import PeakList
from skda.io._peaks._programs import identify
from skda.io._peaks._table import Wanted, is_read_by_runs, read_peak_table
from skda.io._report import listing
from skda.io._tables._read_table import read_header, read_tables
from skda.io._tables._table import Request


class RunColumn(NamedTuple):
    """The column that names a table's runs."""

    number: int
    cut_at: str | None  # the character at which a name ends


def find_run_column(path: Path, request: Request, wanted: Wanted) -> RunColumn | None:
    """Return the column by which ranks can divide a file's rows, from the header alone."""
    table = None if is_xml(path) else read_header(path, request)
    if table is None:
        return None
    overrides = wanted.overrides
    program = identify(table.names)
    roles = assign_roles(table, overrides, program)
    if not is_read_by_runs(table, roles, overrides, program):
        return None
    return RunColumn(roles["run"], None if "run" in overrides else program.cut_at.get("run"))


def read_file(path: Path, label: str, request: Request, wanted: Wanted) -> Iterator[PeakList]:
    """Yield a list for each of the file's tables."""
    if is_xml(path):
        yield read_features(path, label, wanted.overrides, wanted.other_columns, request.report)
        return
    tables = read_tables(path, request)
    # A sheet holds peaks if its header names both m/z and retention time.
    with_peaks = [table for table in tables if request.score(table.names) == 2]
    if with_peaks and request.sheets is None and len(with_peaks) < len(tables):
        rest = [table.sheet or "" for table in tables if request.score(table.names) < 2]
        message = f"no peaks were found in {listing(rest)}. A sheet needs columns of m/z and time."
        request.report.note(str(path), message, warn=True)
        tables = with_peaks
    for table in tables:
        name = f"{label}/{table.sheet}" if len(tables) > 1 else label
        if table.names:
            yield read_peak_table(table, name, wanted)
        else:
            table.note("the file is empty, and was read as a run without peaks.", warn=True)
            yield PeakList(table.source, name, {})
