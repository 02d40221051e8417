"""The pictures of `skda match`. They are drawn from samples that do not depend on the ranks."""

import copy
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from skda import plot
from skda._backend import Backend
from skda._core.correlated import correlated_features, correlated_runs
from skda._core.sampling import hash_rows
from skda._core.typing import DataFrame, Flags, Floats, Indices, Series
from skda.cli._match_kept import Kept, some_intensities
from skda.cli._results import Results
from skda.lcms import PeakMatcher

_MOST_PEAKS = 45_000  # in a sample, on average. With so few, `peak_map` draws them all.
_BAND_TOLERANCES = 300  # of m/z, in which `peak_map` looks for its close view


class _View(NamedTuple):
    """Some of the peaks, of which `share` were sampled."""

    corrected: Floats
    labels: Indices
    share: float


class Samples(NamedTuple):
    """What the pictures need of the peaks."""

    overview: _View
    close_view: _View
    q_counts: Series
    intensities: DataFrame


def collect_samples(
    matcher: PeakMatcher, peaks: DataFrame, kept: Kept, backend: Backend
) -> Samples:
    """Bring together, from all ranks, what the first will draw."""
    overview = _sample(matcher, peaks, np.ones(len(peaks), bool), backend)
    close_view = overview
    if overview.share < 1 and matcher.n_clusters_:
        close_view = _sample(matcher, peaks, _in_busiest_band(matcher), backend)
    q_counts = pd.concat(backend.gather(pd.Series(matcher.q_values_).value_counts()))
    features = correlated_features(len(kept.features))
    intensities = some_intensities(kept, peaks, features, correlated_runs(len(kept.runs)), backend)
    return Samples(overview, close_view, q_counts.groupby(level=0).sum(), intensities)


def _sample(matcher: PeakMatcher, peaks: DataFrame, is_wanted: Flags, backend: Backend) -> _View:
    """Choose among the wanted peaks by their rows' numbers in the whole table."""
    rows = np.flatnonzero(is_wanted)
    numbers = peaks.index[rows].to_numpy(np.int64)
    share = min(_MOST_PEAKS / max(backend.sum(len(rows)), 1), 1)
    is_chosen = hash_rows(numbers[:, None]) <= share * 2.0**64
    rows = rows[is_chosen]
    own = (numbers[is_chosen], matcher.corrected_[rows], matcher.labels_[rows])
    numbers, corrected, labels = map(np.concatenate, zip(*backend.gather(own), strict=True))
    order = np.argsort(numbers)
    return _View(corrected[order], labels[order], share)


def _in_busiest_band(matcher: PeakMatcher) -> Flags:
    """Flag the peaks in the narrow band of m/z that holds the most features."""
    centres = np.sort(matcher.consensus_["mz"].to_numpy())
    tolerance = matcher.mz_da_ or 1e-6 * centres * matcher.mz_ppm_
    half_width = _BAND_TOLERANCES / 2 * tolerance
    lows = centres - half_width
    highs = centres + half_width
    busiest = np.argmax(np.searchsorted(centres, highs) - np.searchsorted(centres, lows))
    mz = matcher.corrected_[:, 0]
    return (mz >= lows[busiest]) & (mz <= highs[busiest])


def drawings(
    results: Results, matcher: PeakMatcher, samples: Samples, max_q: float | None
) -> list[Callable[[], None]]:
    """Return a task for each picture."""
    return [
        partial(_draw_peaks, results, matcher, samples),
        partial(_draw_drift, results, matcher),
        partial(_draw_q_values, results, matcher, samples.q_counts, max_q),
        partial(_draw_annealing, results, matcher),
        partial(_draw_quality, results, matcher, samples.intensities),
    ]


def _draw_peaks(results: Results, matcher: PeakMatcher, samples: Samples) -> None:
    panels = (("all", "All peaks", samples.overview), ("auto", "A close view", samples.close_view))
    with results.figure("peaks.png", (14, 5.5)) as figure:
        for ax, (window, title, view) in zip(figure.subplots(1, 2), panels, strict=True):
            of_sample = copy.copy(matcher)
            of_sample.corrected_ = view.corrected
            of_sample.labels_ = view.labels
            plot.peak_map(of_sample, window=window, ax=ax)
            if view.share < 1:
                title += f": a random sample of {100 * view.share:.3g}%"
            ax.set_title(title, fontsize="medium")
            ax.set_ylabel("aligned retention time (s)")


def _draw_drift(results: Results, matcher: PeakMatcher) -> None:
    with results.axes("drift.png", (10, 5)) as ax:
        plot.drift_curves(matcher, ax=ax)
        ax.set(xlabel="measured retention time (s)", ylabel="drift (s)")


def _draw_q_values(
    results: Results, matcher: PeakMatcher, counts: Series, max_q: float | None
) -> None:
    with results.axes("q_values.png", (7, 4)) as ax:
        plot.match_counts(matcher, max_q=max_q, ax=ax, counts=counts)


def _draw_annealing(results: Results, matcher: PeakMatcher) -> None:
    with results.axes("annealing.png") as ax:
        plot.cluster_counts(matcher, ax=ax)


def _draw_quality(results: Results, matcher: PeakMatcher, intensities: DataFrame) -> None:
    height = np.clip(2.5 + len(matcher.runs_) / 8, 4, 8)  # inches, with a line for each run
    with results.figure("quality.png", (14, height)) as figure:
        plot.run_quality(matcher, figure=figure, intensities=intensities)
        figure.axes[1].set_xlabel("spread in retention time (s)")
