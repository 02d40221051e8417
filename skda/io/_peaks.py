"""Read LC-MS peak lists into one table."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from skda._parameters import check_option
from skda._typing import Array
from skda.io import _maxquant
from skda.io._feature_xml import is_xml, read_features
from skda.io._files import FilePath, check_paths, short_names
from skda.io._libraries import pa, pc, pd
from skda.io._numbers import read_numbers
from skda.io._peak_columns import (
    Overrides,
    assign_roles,
    check_overrides,
    header_score,
    possible_columns,
    stated_unit,
)
from skda.io._read_table import check_format, read_tables
from skda.io._report import Report, fault, listing, quoted
from skda.io._table import Request, Table
from skda.io._units import MILLISECONDS

# Few gradients last longer than this in minutes, and few are shorter in seconds.
_LONGEST_IN_MINUTES = 300


@dataclass
class _PeakList:
    """The peaks of one file or sheet."""

    source: str
    label: str  # names the run, unless the columns do
    columns: dict[str, Any]
    rt_name: str = "rt"
    rt_unit: str | None = "s"


def read_peaks(
    paths: FilePath | Iterable[FilePath],
    *,
    columns: Mapping[str, str | None] | None = None,
    rt_unit: str | None = None,
    sheets: str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Any:
    """Read peak lists into the table that `PeakMatcher` takes.

    Parameters
    ----------
    paths : path or list of paths
        CSV or TSV (also gzipped), xlsx, Parquet, MaxQuant's evidence.txt or OpenMS featureXML.
        A file or sheet without a run column is one run, named after it.
    columns : dict, optional
        The file's name for any of "mz", "rt", "run", "charge", "intensity" and "id", where it is
        not a usual one. None as a name ignores that column.
    rt_unit : {"s", "min", "h"}, optional
        The unit of the retention times in tables. By default it comes from the column's name,
        the format, or the range of the values, and a note says which.
    sheets : str or list of str, optional
        The sheets to read from a workbook. By default, all that hold peaks.
    encoding : str, optional
        The code page of text that is neither UTF-8 nor UTF-16.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers fit both.

    Returns
    -------
    pandas.DataFrame
        `mz`, `rt` in seconds, `run` (categorical, in file order, empty runs included) and, where
        the files have them, `charge` (0 if unknown), `intensity` and `id` (text).
        `attrs["notes"]` lists what was assumed, and `attrs["left_out"]` counts rows by reason.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "liver.csv")
    ...     _ = path.write_text("m/z;RT (min)\\n402,7053;12,5\\n")
    ...     read_peaks(path)
             mz     rt    run
    0  402.7053  750.0  liver
    """
    files = check_paths(paths)
    overrides = check_overrides(columns)
    if rt_unit is not None:
        check_option("rt_unit=", rt_unit, ("s", "min", "h"))
    report = Report()
    request = Request(
        partial(header_score, overrides=overrides),
        partial(_columns_to_load, overrides=overrides),
        report,
        *check_format(sheets, encoding, decimal),
    )
    lists = [
        peaks
        for path, label in zip(files, short_names(files), strict=True)
        for peaks in _read_file(path, label, request, overrides, rt_unit)
    ]
    if not any(peaks.columns for peaks in lists):
        raise fault(files[0], "the file is empty.")
    _guess_units(lists, report)
    frame = _join(lists, report)
    frame.attrs = report.close()
    return frame


def _columns_to_load(names: Sequence[str], overrides: Overrides) -> list[int]:
    extra = (_maxquant.MASS_ERROR, *_maxquant.FLAGS)
    return possible_columns(names, overrides) + [
        column for column, name in enumerate(names) if name.casefold() in extra
    ]


def _read_file(
    path: Path, label: str, request: Request, overrides: Overrides, rt_unit: str | None
) -> Iterator[_PeakList]:
    if is_xml(path):
        features = read_features(path, request.report)
        request.report.note(str(path), "retention times are in s, as in all featureXML.")
        ignored = {role for role, name in overrides.items() if name is None}
        yield _PeakList(str(path), label, {k: v for k, v in features.items() if k not in ignored})
        return
    tables = read_tables(path, request)
    with_peaks = [table for table in tables if request.score(table.names) == 2]
    if with_peaks and request.sheets is None and len(with_peaks) < len(tables):
        others = [table.sheet or "" for table in tables if request.score(table.names) < 2]
        request.report.note(str(path), f"no peaks were found in {listing(others)}.", warn=True)
        tables = with_peaks
    for table in tables:
        name = f"{label}/{table.sheet}" if len(tables) > 1 else label
        if table.names:
            yield _read_table(table, name, overrides, rt_unit)
        else:
            table.note("the file is empty, and was read as a run without peaks.", warn=True)
            yield _PeakList(table.source, name, {})


def _read_table(table: Table, label: str, overrides: Overrides, unit: str | None) -> _PeakList:
    roles = assign_roles(table, overrides)
    renamed = [
        f"{k} from {quoted(table.names[i])}" for k, i in roles.items() if table.names[i] != k
    ]
    if renamed:
        table.note(f"read {', '.join(renamed)}.")
    _maxquant.drop_decoys(table)
    is_evidence = _maxquant.is_evidence(table)
    error = table.find(_maxquant.MASS_ERROR)
    if is_evidence and error is not None and roles["mz"] == table.find("m/z"):
        roles["error"] = error
        table.note("m/z is the observed value: MaxQuant's m/z with its mass error, where given.")
    columns = _read_columns(table, roles)
    rt_name = table.names[roles["rt"]]
    if unit is None:
        unit = stated_unit(rt_name) or ("min" if is_evidence else None)
        if unit is not None:
            table.note(f"{quoted(rt_name)} is in {unit}, by its name or format; rt is in s.")
    return _PeakList(table.source, label, columns, rt_name, unit)


def _read_columns(table: Table, roles: dict[str, int]) -> dict[str, Any]:
    """Return checked values for each role, without the rows that have no position."""
    if "charge" in roles:
        _move_sign_to_front(table, roles["charge"])
    numeric = {role: column for role, column in roles.items() if role not in ("run", "id")}
    numbers = dict(zip(numeric, read_numbers(table, list(numeric.values())), strict=True))
    placed = ~(np.isnan(numbers["mz"]) | np.isnan(numbers["rt"]))
    if len(placed) and not placed.any():
        raise fault(table.source, "no row has both an m/z and a retention time; see columns=.")
    table.drop(~placed, "no m/z or no retention time", warn=True)
    numbers = {role: values[placed] for role, values in numbers.items()}
    for role, values in numbers.items():
        _refuse(table, roles[role], np.abs(values) > 1e100, "the value is infinite or too large.")
    if "error" in roles:
        numbers["mz"] *= 1 + np.nan_to_num(numbers.pop("error")) / 1e6
    _refuse(table, roles["mz"], numbers["mz"] <= 0, "m/z must be above zero.")
    if "charge" in roles:
        charge = np.nan_to_num(numbers["charge"])
        invalid = (charge != charge.round()) | (np.abs(charge) >= 2**31)
        _refuse(table, roles["charge"], invalid, "a charge must be a small whole number.")
    if "id" in roles:
        numbers["id"] = table.text(roles["id"])
    return numbers | (_read_runs(table, roles["run"]) if "run" in roles else {})


def _read_runs(table: Table, column: int) -> dict[str, Any]:
    """Return the column `run`, or nothing if it is empty."""
    names = table.text(column)
    unnamed = pc.equal(names, "").to_numpy()
    if unnamed.all():
        return {}
    _refuse(table, column, unnamed, "the run has no name; columns= picks another.")
    if 20 < len(names) < 2 * len(names.unique()):
        message = f"most values of {quoted(table.names[column])} differ, yet each was read as a run"
        table.note(f"{message}; columns= picks another.", warn=True)
    return {"run": names}


def _move_sign_to_front(table: Table, column: int) -> None:
    """Rewrite charges such as `2+` as numbers."""
    strings = table.strings(column)
    distinct = strings.unique()
    signed = [re.sub(r"^(\d+) ?([-+])$", r"\2\1", cell) for cell in distinct.to_pylist()]
    if signed != distinct.to_pylist():
        table.cells[column] = pa.array(signed, pa.string()).take(pc.index_in(strings, distinct))


def _refuse(table: Table, column: int, mask: Array, message: str) -> None:
    if mask.any():
        raise fault(table.place(int(mask.argmax()), column), message)


def _guess_units(lists: list[_PeakList], report: Report) -> None:
    """Give one unit to all the lists whose column has the same name and states none."""
    alike = defaultdict(list)
    for peaks in lists:
        if peaks.rt_unit is None:
            alike[peaks.rt_name.casefold()].append(peaks)
    for name, group in alike.items():
        latest = max(peaks.columns["rt"].max(initial=0) for peaks in group)
        looks_like_minutes = 0 < latest <= _LONGEST_IN_MINUTES
        # Plain `rt` is in seconds in our own tables, and in those of xcms and OpenMS.
        unit = "min" if looks_like_minutes and name != "rt" else "s"
        for peaks in group:
            peaks.rt_unit = unit
            report.note(
                peaks.source,
                f"{quoted(peaks.rt_name)} has no unit and reaches {latest:g}; "
                f"assumed {'minutes' if unit == 'min' else 'seconds'}. rt_unit= sets it.",
                warn=looks_like_minutes or (name != "rt" and latest > 0),
            )


def _join(lists: list[_PeakList], report: Report) -> Any:
    run = _runs(lists, report)
    lists = [peaks for peaks in lists if peaks.columns]
    seconds = [p.columns["rt"] * (MILLISECONDS[p.rt_unit or "s"] / 1000) for p in lists]
    joined = {"mz": _stack(lists, "mz"), "rt": np.concatenate(seconds), "run": run}
    present = {name for peaks in lists for name in peaks.columns}
    if "charge" in present:
        joined["charge"] = np.nan_to_num(_stack(lists, "charge")).astype(np.int64)
    if "intensity" in present:
        joined["intensity"] = _stack(lists, "intensity")
    if "id" in present:
        ids = [p.columns.get("id", pa.repeat("", len(p.columns["mz"]))) for p in lists]
        joined["id"] = pa.concat_tables(pa.table({"id": part}) for part in ids).to_pandas()["id"]
    return pd.DataFrame(joined, copy=False)


def _stack(lists: list[_PeakList], name: str) -> Array:
    return np.concatenate(
        [p.columns.get(name, np.full(len(p.columns["mz"]), np.nan)) for p in lists]
    )


def _runs(lists: list[_PeakList], report: Report) -> Any:
    """Return each peak's run. Runs of different files stay apart, whatever they are called."""
    runs: list[tuple[_PeakList, str]] = []
    codes = []
    for peaks in lists:
        if "run" in peaks.columns:
            distinct = peaks.columns["run"].unique()
            codes.append(len(runs) + pc.index_in(peaks.columns["run"], distinct).to_numpy())
            runs += [(peaks, name) for name in distinct.to_pylist()]
        else:
            codes.append(np.full(len(peaks.columns.get("mz", ())), len(runs)))
            runs.append((peaks, peaks.label))
    counts = Counter(name for _, name in runs)
    names: dict[str, None] = {}
    for peaks, name in runs:
        while name in names or counts[name] > 1:
            name = f"{peaks.label}/{name}"
            message = "runs that share a name with another file's were kept apart, as file/run."
            report.note(peaks.source, message, warn=True)
        names[name] = None
    return pd.Categorical.from_codes(np.concatenate(codes), list(names))
