"""Choose the scale, the pseudocount and the reference of a table, by the bulk of its values.

The table is the rows of all ranks, and every rank makes the same choice.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.median import median_of, quantiles_of
from skda._core.messages import option
from skda._core.scale import are_whole, count_of, is_plainly_linear, is_signed, tell_scale
from skda._core.times import are_centred, telling_rows
from skda._core.typing import ArrayLike, Floats

# The middle half of the series lie within this many log2 of each other, if they are ratios.
_WIDEST_RATIOS = 3
# Fewer series do not show how widely their levels differ.
_FEWEST_LEVELS = 8
# Counts that reach zero also come this close to it.
_FEW = 5
# What a reader may know of the values, as keys of `attrs`.
_FACTS = ("scale", "ratios", "zero_is_missing")


class Choice(NamedTuple):
    """A setting, and the warning that it needs if it could be wrong."""

    value: Any
    warning: str = ""


def stated_facts(X: ArrayLike, n_rows: int, backend: Backend) -> dict[str, Any]:
    """Return what the table's `attrs` say of its values, on every rank that has rows."""
    attrs = getattr(X, "attrs", {})
    own = {name: attrs.get(name) for name in _FACTS} if n_rows else None
    first, *others = [facts for facts in backend.gather(own) if facts is not None]
    return {name: first[name] for name in _FACTS if all(x[name] == first[name] for x in others)}


def _starts_at(values: Floats, times: Floats, level: float, backend: Backend) -> bool:
    """Tell whether every series has this value at the first time, as ratios to that time do."""
    start = values[:, times == times.min()]
    is_level = count_of(start == level, backend) == count_of(~np.isnan(start), backend) > 0
    return is_level and (backend.sum(len(values)) > 1 or times.min() <= 0)


def choose_scale(
    values: Floats, times: Floats, stated: Mapping[str, Any], backend: Backend
) -> Choice:
    """Return "linear" or "log". `stated` is what a reader knows: the table's `attrs`."""
    zeros_count = stated.get("zero_is_missing") is False
    if stated.get("scale") == "linear" and not zeros_count:
        return Choice("linear")
    if is_signed(values, backend) or _starts_at(values, times, 0, backend):
        return Choice("log")
    if zeros_count and count_of(values == 0, backend) and not are_whole(values, backend):
        warning = "Zeros count as measured values in this table, so no logarithm was taken. "
        return Choice("log", warning + _advice("scale"))
    if is_plainly_linear(values, backend):
        return Choice("linear")
    scale = tell_scale(values, backend) or "linear"
    name = "logarithms" if scale == "log" else "linear"
    warning = f"By their range and spread, the values were taken to be {name}. "
    return Choice(scale, warning + _advice("scale"))


def choose_pseudocount(values: Floats, stated: Mapping[str, Any], backend: Backend) -> Choice:
    """Return 1 for counts with zeros. Far below all other values, a zero is a missing one."""
    if not count_of(values == 0, backend) or not are_whole(values, backend):
        return Choice(0.0)
    has_small_counts = count_of((values > 0) & (values <= _FEW), backend) > 0
    if stated.get("zero_is_missing") is not False and not has_small_counts:
        return Choice(0.0)
    warning = "The values were taken to be counts, and 1 was added so that zeros have a logarithm. "
    return Choice(1.0, warning + _advice("pseudocount"))


def _lie_round_zero(logs: Floats, backend: Backend) -> bool:
    """Amounts may have a median near 1 too, but each series then has a level of its own."""
    n_series = backend.sum(len(logs))
    if not n_series or abs(median_of(logs[~np.isnan(logs)], backend)) >= 1:
        return False
    low, high = quantiles_of(np.nanmedian(logs, axis=1), [0.25, 0.75], backend)
    return bool(n_series < _FEWEST_LEVELS or high - low < _WIDEST_RATIOS)


def choose_reference(
    values: Floats, times: Floats, scale: str, stated: Mapping[str, Any], backend: Backend
) -> Choice:
    """Return "first", or None if the values are ratios to a time that is not there."""
    if (times <= 0).any() or _starts_at(values, times, 1 if scale == "linear" else 0, backend):
        return Choice("first")
    logs = values if scale == "log" else np.log2(np.where(values > 0, values, np.nan))
    if not stated.get("ratios") and are_centred(np.vstack(backend.gather(telling_rows(logs)))):
        return Choice("first")
    if stated.get("ratios") or (scale == "log" and is_signed(values, backend)):
        return Choice(None)
    are_ratios = _lie_round_zero(logs[~np.isnan(logs).all(axis=1)], backend)
    if stated.get("scale") == "linear" and (not are_ratios or are_whole(values, backend)):
        return Choice("first")
    if are_ratios:
        warning = "There is no time 0, and the values were taken to be ratios to it. "
        return Choice(None, warning + _advice("reference"))
    warning = "There is no time 0, and the values were taken not to be ratios to it. "
    return Choice("first", warning + _advice("reference"))


def _advice(name: str) -> str:
    return "If that is wrong, give " + option(name) + "."
