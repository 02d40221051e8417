"""The matches that `skda match` writes: all of them, or those that `--max-q` leaves."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from skda._backend import Backend, by_label
from skda._core.typing import Array, DataFrame, Flags, Indices, Series
from skda.lcms import PeakMatcher

_ROUNDING = 1e-9  # so that 3 runs of 10 are a share of 0.3


class Kept(NamedTuple):
    """As the attributes of a `PeakMatcher`. The arrays are for this rank's peaks."""

    labels: Indices
    features: DataFrame
    runs: DataFrame
    identities: Array | None  # None without names
    is_transferred: Flags
    false_match_rate: float


def all_matches(matcher: PeakMatcher) -> Kept:
    """Return the matcher's results, which it builds anew at each use."""
    return Kept(
        matcher.labels_,
        matcher.consensus_,
        matcher.runs_,
        None if matcher.identity is None else matcher.identities_,
        matcher.is_transferred_,
        matcher.false_match_rate_,
    )


def confident_matches(
    matcher: PeakMatcher, peaks: DataFrame, max_q: float, backend: Backend
) -> Kept:
    """Return the results without the peaks above `max_q`, and the features that then are too rare.

    No feature is left with one peak of several, since a match has the q-value of its worse half.
    """
    whole = all_matches(matcher)
    run = peaks["run"].array.codes
    labels = np.where(matcher.q_values_ <= max_q, whole.labels, -1)
    is_kept = _count(labels, len(whole.features), backend) > 0
    if matcher.min_run_share:
        # A run lies on one rank, so no two ranks count the same run for a feature.
        cells = pd.DataFrame({"feature": labels, "run": run}).drop_duplicates()
        n_runs = _count(cells["feature"].to_numpy(), len(whole.features), backend)
        is_kept &= n_runs >= matcher.min_run_share * len(whole.runs) - _ROUNDING
    labels = _renumber(labels, np.flatnonzero(is_kept), len(is_kept))

    features = whole.features[is_kept].reset_index(drop=True).rename_axis("feature")
    has_shrunk = _count(labels, len(features), backend) < features["n_peaks"].to_numpy()
    in_shrunk = np.where(np.append(has_shrunk, False)[labels], labels, -1)
    figures = _describe_anew(matcher, peaks, in_shrunk, len(features), backend)
    for name in figures.columns.intersection(features.columns):
        features.loc[figures.index, name] = figures[name]
    n_matched = _count(run[labels >= 0], len(whole.runs), backend)
    runs = whole.runs.assign(n_matched=n_matched, share_matched=n_matched / whole.runs["n_peaks"])

    identities = None
    is_transferred = whole.is_transferred
    if whole.identities is not None:
        # A name passes only from a peak that is still in the feature, to another that is.
        is_measured = whole.identities.astype(bool) & ~whole.is_transferred
        is_named = _count(labels[is_measured], len(features), backend) > 0
        features["identity"] = features["identity"].where(is_named, None)
        is_transferred = whole.is_transferred & np.append(is_named, False)[labels]
        identities = np.where(is_measured | is_transferred, whole.identities, np.array(None))
    rate = float(backend.max(matcher.q_values_[labels >= 0].max(initial=0)))
    return Kept(labels, features, runs, identities, is_transferred, rate)


def some_intensities(
    kept: Kept, peaks: DataFrame, features: Indices, runs: Indices, backend: Backend
) -> DataFrame:
    """Give every rank these rows and columns of the table of features by runs."""
    rows = _renumber(kept.labels, features, len(kept.features))
    columns = _renumber(peaks["run"].array.codes, runs, len(kept.runs))
    values = peaks.reindex(columns=["intensity"])["intensity"].to_numpy()
    is_wanted = (rows >= 0) & (columns >= 0) & ~np.isnan(values)
    cells = rows[is_wanted] * len(runs) + columns[is_wanted]
    n_cells = len(features) * len(runs)
    sums = backend.sum(np.bincount(cells, values[is_wanted], n_cells).astype(np.float64))
    is_filled = _count(cells, n_cells, backend) > 0
    table = np.where(is_filled, sums, np.nan).reshape(len(features), len(runs))
    return pd.DataFrame(table, kept.features.index[features], kept.runs.index[runs])


def _count(labels: Indices, n_labels: int, backend: Backend) -> Indices:
    """Return how often each label occurs on all the ranks."""
    return backend.sum(np.bincount(labels[labels >= 0], minlength=n_labels))


def _renumber(labels: Indices, chosen: Indices, n_labels: int) -> Indices:
    """Return each label's place among the chosen ones, or -1."""
    places = np.full(n_labels + 1, -1)  # the last is for the label -1
    places[chosen] = np.arange(len(chosen))
    return places[labels]


def _describe_anew(
    matcher: PeakMatcher, peaks: DataFrame, labels: Indices, n_features: int, backend: Backend
) -> DataFrame:
    """Give every rank the figures of the features to which `labels` assigns any peak."""
    members = _members(matcher, peaks)

    def describe(block: slice, features: Indices, *columns: Array) -> DataFrame:
        table = pd.DataFrame(dict(zip(members, columns, strict=True)))
        return _describe(table.assign(feature=features + block.start), matcher.weighted_centers)

    columns = list(members.values())
    blocks = list(by_label(labels, n_features, columns, describe, backend, row_numbers=peaks.index))
    return backend.broadcast(pd.concat(blocks) if blocks else pd.DataFrame())


def _members(matcher: PeakMatcher, peaks: DataFrame) -> dict[str, Array]:
    """Return the number of each peak's run, and its aligned measurements."""
    measured = peaks.reindex(columns=["charge", "intensity", "mobility"])
    members = {name: column.to_numpy() for name, column in measured.items()}
    members["run"] = peaks["run"].array.codes
    members["mz"], members["rt"] = matcher.corrected_.T
    if matcher.mobility_tolerance_ is not None:
        # Alignment moves a run's mobilities by one offset, which shows against the features'.
        of_features = np.append(matcher.consensus_["mobility"], np.nan)[matcher.labels_]
        offsets = pd.Series(members["mobility"] - of_features).groupby(members["run"])
        members["mobility"] = members["mobility"] - offsets.transform("mean").to_numpy()
    return members


def _describe(members: DataFrame, is_weighted: bool) -> DataFrame:
    """Return the figures of `consensus_` for the features of these peaks."""
    by_feature = members.groupby("feature")
    figures = by_feature[["mz", "rt", "intensity", "mobility"]].mean()
    if is_weighted:
        for axis in ("mz", "rt"):
            figures[axis] = _weighted_mean(members, axis).fillna(figures[axis])
    known_charges = members["charge"].where(members["charge"] != 0)
    figures["charge"] = known_charges.groupby(members["feature"]).first().fillna(0).astype(int)
    figures["mz_spread_ppm"] = by_feature["mz"].std() / figures["mz"] * 1e6
    figures["rt_spread"] = by_feature["rt"].std()
    figures["n_runs"] = by_feature["run"].nunique()
    figures["n_peaks"] = by_feature.size()
    return figures


def _weighted_mean(members: DataFrame, axis: str) -> Series:
    """Weight by intensity. It is NaN for a feature that has none."""
    weights = members["intensity"].clip(lower=0)
    totals = (weights * members[axis]).groupby(members["feature"]).sum()
    return totals / weights.groupby(members["feature"]).sum()
