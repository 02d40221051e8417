"""Read time courses, with their replicates, into one table."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from skda._core.messages import option
from skda._core.parameters import check_flag, check_option, check_real
from skda._core.sources import short_names
from skda._core.typing import ArrayLike, DataFrame
from skda.io._courses._design import DesignOptions, find_design
from skda.io._courses._infer import check_times
from skda.io._courses._join import join
from skda.io._courses._labels import NAMED_REPLICATE
from skda.io._courses._samples import (
    TableOfSamples,
    UnclearDesign,
    common_unit,
    in_unit,
    name_replicates,
)
from skda.io._courses._sheet import as_sheet, read_sheet
from skda.io._courses._time_names import header_score
from skda.io._courses._values import filter_sites, interpret
from skda.io._decoys import drop_decoys
from skda.io._files import FilePath, check_path, check_paths
from skda.io._libraries import pd
from skda.io._report import Report, fault, listing
from skda.io._tables._read_table import check_format, check_names, read_tables
from skda.io._tables._table import Request, all_columns
from skda.io._tables._write_table import write_table

# What tells the files of replicates apart, as in egf_1 and egf_2, or egf_a and egf_b.
_NUMBER_OR_LONE_LETTER = re.compile(r"\d+|(?<![a-z])[a-z](?![a-z])")


def read_time_courses(
    path: FilePath | Iterable[FilePath],
    *,
    id_column: str | Sequence[str] | None = None,
    values: str | Sequence[str] | None = None,
    times: Sequence[float | str] | Mapping[str, float | str] | None = None,
    time_unit: str | None = None,
    zero_is_missing: bool | None = None,
    sheets: str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    samples: ArrayLike = None,
    draft_samples: FilePath | None = None,
    min_localization: float | None = None,
) -> DataFrame:
    """Read a table with a row for each series, for each sample or for each measurement.

    Parameters
    ----------
    path : path or list of paths
        CSV or TSV (also gzipped), xlsx or Parquet. Several files, or sheets, are replicates.
    id_column : str or list of str, optional
        The column of ids, or several to join with "_". By default, the most specific kind
        of id that tells most rows apart.
    values : str or list of str, optional
        The names of the value columns, where `*` stands for any text. By default, a known
        program's best quantity, or else the columns that have times in their names.
    times : list or dict, optional
        A time for each value column, or for words of their names: `{"NS": 0, "S30": "30 s"}`.
        By default they come from the names, or from a first row labelled TIME.
    time_unit : {"s", "min", "h", "d"}, optional
        The unit of the result, and of times given without one. By default, the smallest in use.
    zero_is_missing : bool, optional
        Whether 0 stands for a missing value. By default it does in columns of intensities.
    sheets : str or list of str, optional
        The sheets to read from a workbook. By default, all that hold time courses.
    encoding : str, optional
        The code page of text that is neither UTF-8 nor UTF-16.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers fit both.
    samples : path, DataFrame or dict, optional
        A sample sheet: `column` and `time`, and optionally `replicate` and `condition`, under
        these headings or a lab's own. SDRF is one. By default it is inferred.
    draft_samples : path, optional
        A new file to write the inferred sample sheet to, even if it has gaps to fill in.
    min_localization : float, optional
        Leave out MaxQuant's sites whose localization probability is under this.

    Returns
    -------
    pandas.DataFrame
        Floats indexed by id, with NaN where missing. The columns are the times, in order, or
        with replicates the pairs (time, replicate). Several conditions add a first level,
        "condition". `attrs` has "time_unit", "scale" ("linear" if the names say so, else None),
        "ratios" (whether they say that the values are ratios to the start), "zero_is_missing" as
        given, "samples" (the sheet that was used), "notes" on what was assumed, and "left_out",
        which counts rows by reason.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "egf.csv")
    ...     _ = path.write_text("gene,2min,30 s\\nEGFR,1.5,NA\\n")
    ...     courses = read_time_courses(path)
    >>> courses.loc["EGFR"].to_dict(), courses.attrs["time_unit"]
    ({30.0: nan, 120.0: 1.5}, 's')
    """
    files = check_paths(path)
    id_names = check_names("id_column", id_column)
    patterns = check_names("values", values)
    given = check_times(times)
    if time_unit is not None:
        check_option(option("time_unit"), time_unit, ("s", "min", "h", "d"))
    if zero_is_missing is not None:
        check_flag(option("zero_is_missing"), zero_is_missing)
    if min_localization is not None:
        check_real(option("min_localization"), min_localization, 0, 1)
    if samples is not None and times is not None:
        raise ValueError("Give " + option("samples") + " or " + option("times") + ", not both.")
    report = Report()
    named = {name.casefold() for name in [*(id_names or []), *(patterns or [])]}
    sheets, encoding, decimal = check_format(sheets, encoding, decimal)

    def score(row: Sequence[str]) -> int:
        return header_score(row) + sum(cell.strip().casefold() in named for cell in row)

    request = Request(score, all_columns, report, sheets, encoding, decimal)
    sheet = None if samples is None else read_sheet(samples, request)
    options = DesignOptions(id_names, patterns, given, sheet)
    parts: list[TableOfSamples] = []
    unclear: dict[str, UnclearDesign] = {}
    labels = short_names(files) if len(files) > 1 else [""]
    for file, label in zip(files, labels, strict=True):
        found, unclear_in_file = _read_file(file, label, request, options, min_localization)
        parts += found
        unclear |= unclear_in_file
    if unclear:
        raise _refusal(parts, unclear, draft_samples)
    unit = time_unit or common_unit(parts)
    parts = [name_replicates(in_unit(part, unit)) for part in parts]
    if draft_samples is not None:
        _write_draft(parts, draft_samples)
    if len(parts) > 1:
        _report_parts(parts, len(files), is_chosen=sheets is not None or sheet is not None)
    frame = interpret(join(parts), _full_names(parts), zero_is_missing, parts[0].table)
    frame.attrs = {"time_unit": unit, **frame.attrs, "samples": as_sheet(parts), **report.close()}
    return frame


def _full_names(parts: list[TableOfSamples]) -> list[str]:
    """Return the name of each column of values, after the labels that stand above it."""
    names = []
    for _, table, samples, _ in parts:
        for sample in samples:
            names.append(" ".join(row[sample.column] for row in [*table.above, table.names]))
    return names


def _read_file(
    path: Path, name: str, request: Request, options: DesignOptions, min_localization: float | None
) -> tuple[list[TableOfSamples], dict[str, UnclearDesign]]:
    """Return the file's tables that hold time courses, and the unclear ones by their labels.

    An unclear sheet is passed over with a warning if another is clear, unless the user chose it.
    """
    found = []
    unclear = {}
    tables = read_tables(path, request)
    for table in tables:
        if not table.names:
            raise fault(path, "the file is empty.")
        drop_decoys(table)
        filter_sites(table, min_localization)
        sheet_name = table.sheet if len(tables) > 1 else None
        label = "/".join(filter(None, [name, sheet_name]))
        try:
            found.append(find_design(table, label, options))
        except UnclearDesign as error:
            unclear[label] = error
    if not any(len(table.rows) for table in [part.table for part in found] or tables):
        raise fault(path, "there are no rows under the header.")
    if unclear and (not found or request.sheets is not None):
        return found, unclear
    if unclear:
        titles = listing(error.table.sheet or "" for error in unclear.values())
        advice = "To see why, choose such a sheet with " + option("sheets") + "."
        request.report.note(str(path), f"no times were found in {titles}. " + advice, warn=True)
    if len(found) == 1:  # a lone sheet needs no label of its own
        found = [found[0]._replace(label=name)]
    return found, {}


def _refusal(
    parts: list[TableOfSamples], unclear: dict[str, UnclearDesign], path: FilePath | None
) -> ValueError:
    """Return the error for the likeliest table, after writing the draft if that was asked for."""
    likeliest = max(unclear.values(), key=lambda error: len(error.draft))
    if path is None or not likeliest.draft:
        return ValueError(likeliest.message)
    drafts = [
        TableOfSamples(label, error.table, error.draft)
        for label, error in unclear.items()
        if error.draft
    ]
    _write_draft(parts + drafts, path)
    message = "the draft was written. Give each sample a time, and a condition if there are "
    return fault(
        path, message + "several, and hand it back with " + option("samples", str(path)) + "."
    )


def _write_draft(parts: list[TableOfSamples], path: FilePath) -> None:
    path = check_path(path)
    if path.exists():
        raise fault(path, "the file exists. Give " + option("draft_samples") + " a new name.")
    path.parent.mkdir(parents=True, exist_ok=True)
    write_table(pd.DataFrame(as_sheet(parts)), path)


def _report_parts(parts: list[TableOfSamples], n_files: int, *, is_chosen: bool) -> None:
    """Say that the files or sheets are replicates, and warn if they are named like conditions."""
    conditions = {frozenset(sample.condition for sample in part.samples) for part in parts}
    if len(conditions) > 1:
        return
    labels = [part.label for part in parts]
    unmarked = [NAMED_REPLICATE.sub("", label) for label in labels]
    advice = "If they are conditions, say so in a sample sheet with " + option("samples") + "."
    if n_files < len(parts):
        kind = "sheets"
        advice += " To read only some, name them with " + option("sheets") + "."
    else:
        kind = "files"
        unmarked = [_NUMBER_OR_LONE_LETTER.sub("", name.casefold()) for name in unmarked]
    parts[0].table.note(
        f"the {kind} {listing(labels)} were read as replicates. " + advice,
        warn=not is_chosen and len(set(unmarked)) > 1,
    )
