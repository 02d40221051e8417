"""Read and check a table of peaks, whichever library it comes from."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.messages import subject
from skda._core.sources import record_of
from skda._core.typing import ArrayLike, Flags, Floats, Indices
from skda._core.validation import check_same
from skda.lcms._categories import factorize, is_empty, number_names, number_subsets, sort_key
from skda.lcms._sources import RunKey, rename_by_source, with_new_names

_COLUMNS = ("mz", "rt", "run", "charge", "intensity", "mobility")
_LARGEST = 1e12  # no real value is larger, and its square stays far from overflow
_LARGEST_CHARGE = 10_000  # no real charge is larger, and it fits 16 bits


class ChosenColumns(NamedTuple):
    """The columns that the user named."""

    identity: str | None = None
    keep_apart: tuple[str, ...] = ()


_NONE_CHOSEN = ChosenColumns()
_NO_NEW_NAMES: Mapping[RunKey, str] = {}


class PeakTable(NamedTuple):
    mz: Floats
    rt: Floats
    run: Indices  # an index into `runs`; all zero without a run column
    charge: Indices  # 0 where unknown
    intensity: Floats  # NaN where missing
    runs: list[Any] | None  # the names, or None without a run column
    has_charge: bool  # whether there was such a column
    mobility: Floats | None  # NaN where missing, and None without a column
    subset: Indices  # an index into `subsets`. Peaks of different subsets never match.
    subsets: list[Any]  # each has a value for every column that is kept apart
    name: Indices  # an index into `names`
    names: list[Any]  # the first is None, for the peaks that have no name
    new_run_names: Mapping[RunKey, str] = {}  # where ranks gave one name to different files' runs

    @property
    def n_runs(self) -> int:
        return len(self.runs or [None])

    def take(self, rows: Indices) -> "PeakTable":
        columns = {name: getattr(self, name) for name in (*_COLUMNS, "subset", "name")}
        return self._replace(**{k: v[rows] for k, v in columns.items() if v is not None})

    @property
    def has_names(self) -> bool:
        return len(self.names) > 1

    def without_names(self) -> "PeakTable":
        return self._replace(name=np.zeros(len(self.mz), np.int32), names=[None])


def _columns(table: ArrayLike, chosen: ChosenColumns, needs_names: bool) -> dict[str, Any]:
    names = getattr(table, "column_names", getattr(table, "columns", None))
    if names is None:
        dtype = getattr(table, "dtype", None)
        names = table if isinstance(table, dict) else getattr(dtype, "names", None)
    if names is None:
        array = np.asarray(table)
        if array.ndim != 2 or array.shape[1] != 2:
            raise ValueError(
                "Peaks must be a table with the columns 'mz' and 'rt', or an array of just those "
                f"two. Got {type(table).__name__} of shape {array.shape}."
            )
        table = {"mz": array[:, 0], "rt": array[:, 1]}
        names = table
    names = list(names)
    index = getattr(getattr(table, "index", None), "names", [])
    for name in _COLUMNS:
        if name in index and name not in names:
            raise ValueError(f"{name!r} is the table's index, not a column: use reset_index().")
        if names.count(name) > 1:
            raise ValueError(f"The table has more than one column {name!r}.")
        # Passing over 'Charge' or 'Run' would quietly mix what must stay apart.
        alike = [other for other in names if str(other).strip().lower() == name]
        if name == "mobility":  # tables with a 'Mobility' have always been accepted
            alike = []
        if name not in names and (alike or name in ("mz", "rt")):
            advice = f"Rename {alike[0]!r}." if alike else f"It has {names[:20]}."
            raise ValueError(f"The table has no column {name!r}. {advice}")
    named_by = dict.fromkeys(chosen.keep_apart, "keep_apart")
    if chosen.identity is not None and (needs_names or chosen.identity in names):
        named_by[chosen.identity] = "identity"
    for name, parameter in named_by.items():
        if names.count(name) != 1:
            fault = "more than one column" if name in names else "no column"
            raise ValueError(
                f"The table has {fault} {name!r}, which "
                + subject(parameter)
                + f" names. It has {names[:20]}."
            )
    return {name: table[name] for name in (*_COLUMNS, *named_by) if name in names}


def _refuse(name: str, bad: Flags, values: Any, rule: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        value = np.asarray(values, dtype=object)[row]
        shown = "NaN" if isinstance(value, float) and np.isnan(value) else repr(value)
        raise ValueError(f"Column {name!r} has {shown} at row {row} (counting from 0): {rule}.")


def _numbers(name: str, column: Any) -> Floats:
    """Return a column as float64, with NaN for an empty cell."""
    values = np.asarray(column)
    if np.ma.is_masked(column):
        values = np.where(column.mask, None, values)  # type: ignore[call-overload]
    if values.ndim != 1 or values.dtype.kind in "mMc":
        raise ValueError(f"Column {name!r} must hold one real number a row, not {values.dtype}.")
    if values.dtype.kind in "fiu":
        return values.astype(np.float64, copy=False)
    numbers = np.full(len(values), np.nan)
    for row, value in enumerate(values):
        try:
            numbers[row] = np.nan if is_empty(value) else float(value)
        except (TypeError, ValueError):
            _refuse(name, np.arange(len(values)) == row, values, "that is not a number")
    return numbers


def _runs(
    column: Any, record: str, new_names: Mapping[RunKey, str], backend: Backend
) -> tuple[Indices, list[Any], Mapping[RunKey, str]]:
    """Return each row's run, all ranks' run names, and those among them that are new.

    The names are in a categorical's order, or else sorted. `record` says where the runs were read.
    """
    is_categorical = hasattr(column, "cat") and hasattr(column.cat, "codes")
    if is_categorical:
        codes = np.asarray(column.cat.codes)
        names = column.cat.categories.tolist()
    else:
        codes, names = factorize(column)
    # The last entry is for the code -1, which pandas gives to a missing value.
    unnamed = np.array([name is None or name != name or name == "" for name in names] + [True])
    _refuse("run", unnamed[codes], column, "every peak needs a run")
    new_names = new_names or rename_by_source(record, names, backend)
    names = with_new_names(record, names, new_names)
    by_rank = backend.gather((is_categorical, names))
    everyone = list(dict.fromkeys(name for _, theirs in by_rank for name in theirs))
    if not all(has_order for has_order, _ in by_rank):
        everyone.sort(key=sort_key)
    number = {name: index for index, name in enumerate(everyone)}
    return np.array([number[name] for name in names], np.int32)[codes], everyone, new_names


def check_peaks(
    table: ArrayLike,
    backend: Backend,
    chosen: ChosenColumns = _NONE_CHOSEN,
    known_subsets: Sequence[Any] = (),
    known_names: Sequence[Any] = (),
    new_run_names: Mapping[RunKey, str] = _NO_NEW_NAMES,
) -> PeakTable:
    """Return the table's columns as arrays, or name the column and row that are wrong.

    The subsets and names that are known from a fit keep their numbers, and new peaks need no names.
    A run that the fit has renamed gets that name again.
    """
    columns = _columns(table, chosen, needs_names=not known_names)
    check_same(backend, "The set of columns", list(columns))
    mz = _numbers("mz", columns["mz"])
    for name, column in columns.items():
        if isinstance(column, str) or not hasattr(column, "__len__"):
            raise ValueError(f"Column {name!r} must have one value a row, got {column!r}.")
        if len(column) != len(mz):
            raise ValueError(f"Column {name!r} has {len(column)} rows, but 'mz' has {len(mz)}.")
    rt = _numbers("rt", columns["rt"])
    _refuse("mz", ~((mz > 0) & (mz < _LARGEST)), mz, "m/z must be above zero and below 1e12")
    _refuse("rt", ~(np.abs(rt) < _LARGEST), rt, "a retention time must be a number below 1e12")

    charge = np.zeros(len(mz), np.int16)
    intensity = np.full(len(mz), np.nan)
    if "charge" in columns:
        values = _numbers("charge", columns["charge"])
        values = np.where(np.isnan(values), 0, values)
        bad = (values != np.round(values)) | (np.abs(values) > _LARGEST_CHARGE)
        _refuse("charge", bad, values, "a charge must be a whole number, or 0 or empty if unknown")
        charge = values.astype(np.int16)
    if "intensity" in columns:
        intensity = _numbers("intensity", columns["intensity"])
        _refuse("intensity", np.isinf(intensity), intensity, "it must be finite or empty")
    mobility = None
    if "mobility" in columns:
        mobility = _numbers("mobility", columns["mobility"])
        _refuse("mobility", np.abs(mobility) >= _LARGEST, mobility, "it must be below 1e12")
        mobility = np.where(mobility == 0, np.nan, mobility)  # as programs write for none
    run: Indices = np.zeros(len(mz), np.int32)
    runs = None
    if "run" in columns:
        run, runs, new_run_names = _runs(columns["run"], record_of(table), new_run_names, backend)
    kept_apart = [columns[name] for name in chosen.keep_apart]
    subset, subsets = number_subsets(kept_apart, len(mz), list(known_subsets), backend)
    identity: Indices = np.zeros(len(mz), np.int32)
    names = list(known_names) or [None]
    if chosen.identity in columns:
        identity, names = number_names(columns[chosen.identity], names, backend)
    return PeakTable(
        mz=mz,
        rt=rt,
        run=run,
        charge=charge,
        intensity=intensity,
        runs=runs,
        has_charge="charge" in columns,
        mobility=mobility,
        subset=subset,
        subsets=subsets,
        name=identity,
        names=names,
        new_run_names=new_run_names,
    )
