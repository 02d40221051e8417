"""The time of each column, and replicate columns combined."""

from typing import Any

import numpy as np

from skda._core.typing import Array, ArrayLike, Floats, Indices

# Rows are centred if their centres agree to this share of their spread, which allows for rounding.
_CENTRED_SPREAD = 0.05
# Fewer rows may agree by chance, and more add nothing.
_FEWEST_CENTRED_ROWS = 20
_CENTRED_ROWS = 50


def check_times(name: str, times: Any) -> Floats:
    """Return a list of times as finite floats."""
    try:
        values = np.array(times, dtype=np.float64)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite numbers, one a column, got {times!r}.")
    return values


def column_level(X: ArrayLike, name: str) -> Any:
    """Return the level of a DataFrame's columns that has this name, or None."""
    columns: Any = getattr(X, "columns", None)
    return columns.get_level_values(name) if name in getattr(columns, "names", ()) else None


def column_times(X: ArrayLike) -> Floats | None:
    """Return each column's time, if X is a DataFrame whose columns have a level named "time"."""
    level = column_level(X, "time")
    return None if level is None else check_times("The 'time' level of X", level.tolist())


def numeric_names(names: list[Any]) -> list[float] | None:
    """Return column names as times, if they are numbers other than the count that pandas gives."""
    try:
        times = check_times("times", names)
    except ValueError:
        return None
    return None if np.array_equal(times, np.arange(len(times))) else times.tolist()


def check_same_times(X: ArrayLike, fitted: Floats | None) -> None:
    """Refuse other times than those of the fit. scikit-learn compares only names that are text."""
    times = column_times(X)
    if times is not None and fitted is not None and not np.array_equal(times, fitted):
        raise ValueError(f"X has the times {times.tolist()}, but fit saw {fitted.tolist()}.")


def combine_replicates(X: Floats, times: Array, how: str = "median", min_count: int = 1) -> Floats:
    """Return one column a time, in time order: NaN where under `min_count` values are present."""
    distinct = np.unique(times)
    combined = np.empty((len(X), len(distinct)), X.dtype)
    for column, time in enumerate(distinct):
        values = X[:, times == time]
        present = np.count_nonzero(~np.isnan(values), axis=1)
        centre = _median(values, present) if how == "median" else _mean(values, present)
        combined[:, column] = np.where(present >= min_count, centre, np.nan)
    return combined


# numpy's nanmedian and nanmean warn of each empty row, and overflow near the largest floats.


def _median(values: Floats, present: Indices) -> Floats:
    ordered = np.sort(values, axis=1)
    rows = np.arange(len(values))
    low = ordered[rows, (present - 1) // 2]
    high = ordered[rows, present // 2]
    return np.where(low == high, low, low / 2 + high / 2)


def _mean(values: Floats, present: Indices) -> Floats:
    return np.nansum(values / np.maximum(present, 1)[:, None], axis=1)


def telling_rows(logs: Floats) -> Floats:
    """Return the rows that `are_centred` looks at: the first few with more than one value."""
    return logs[np.flatnonzero(np.sum(~np.isnan(logs), axis=1) > 1)[:_CENTRED_ROWS]]


def are_centred(logs: Floats) -> bool:
    """Tell whether each row was divided by its own mean or median, before or after the logarithm.

    Such values lie round zero as log ratios do, but they are not ratios to a start.
    """
    logs = telling_rows(logs)
    if len(logs) < _FEWEST_CENTRED_ROWS:
        return False
    spread = np.median(np.nanstd(logs, axis=1))
    tops = np.nanmax(logs, axis=1)
    centres = [np.nanmean(logs, axis=1), np.nanmedian(logs, axis=1)]
    for base in (2.0, np.e, 10.0):
        centres.append(tops + np.emath.logn(base, np.nanmean(base ** (logs.T - tops), axis=0)))
    low, high = np.quantile(centres, [0.1, 0.9], axis=1)
    return bool(np.min(high - low) < _CENTRED_SPREAD * spread)


def largest_in_rows(ratios: Floats) -> Floats:
    """Return each row's value that is furthest from zero, or NaN if it has none."""
    places = np.where(np.isnan(ratios), -1, np.abs(ratios)).argmax(axis=1)
    return ratios[np.arange(len(ratios)), places]
