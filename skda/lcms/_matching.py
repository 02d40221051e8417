"""Group corrected peaks into features, and describe the features."""

from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._kernels.features import MEAN
from skda._typing import Array
from skda.annealing._find import Part, Rules, anneal_slabs
from skda.annealing._model import cluster_means, renumber
from skda.annealing._slabs import Rows, number_rows, send_home
from skda.annealing._widths import Widths
from skda.lcms._runs import moments, separate_runs
from skda.lcms._table import Peaks

_RUN, _INTENSITY, _ROW = range(3)  # the tags of a peak


class Settings(NamedTuple):
    cutoff: float
    one_peak_per_run: bool
    min_runs: int
    min_peaks: int


class Features(NamedTuple):
    moments: Array  # size, mean and scatter in tolerances, as the kernels take them
    weighted_mean: Array
    charge: Array
    n_runs: Array
    intensity: Array  # the mean of those that are known


def match(
    X: Array, peaks: Peaks, settings: Settings, backend: Backend, progress: Callable[[float], None]
) -> tuple[Array, Features, Array]:
    """Return this rank's labels, all features by m/z, and the history. X is in tolerances."""
    # Each charge gets its own stretch of the m/z axis, so one annealing serves them all.
    charges = np.unique(np.concatenate(backend.gather(np.unique(peaks.charge))))
    low, high = backend.min(X[:, 0].min(initial=np.inf)), backend.max(X[:, 0].max(initial=-np.inf))
    stride = high - low + 10 * settings.cutoff + 10
    position = np.column_stack([X[:, 0] + stride * np.searchsorted(charges, peaks.charge), X[:, 1]])
    tags = np.column_stack([peaks.run, peaks.intensity, number_rows(len(X), backend)])

    # With runs to go by, the cutoff is left to that second step.
    cutoff = np.inf if settings.one_peak_per_run else settings.cutoff
    refine = partial(_refine, settings, len(peaks.runs or [None]), backend)
    rules = Rules(Widths.unit(2), cutoff, 1, refine)
    parts, history = anneal_slabs(Rows(position, np.ones(len(X)), tags), rules, backend, progress)
    del position, tags

    described = backend.gather(backend.map(_describe, parts))
    table, weighted, n_runs, intensity = map(np.concatenate, zip(*chain(*described), strict=True))
    stretch = np.floor((table[:, MEAN] - low + 1) / stride).astype(np.int64)
    table[:, MEAN] -= stretch * stride
    weighted[:, 0] -= stretch * stride
    order = np.lexsort((stretch, table[:, MEAN + 1], table[:, MEAN]))
    features = Features(table, weighted, charges[stretch], n_runs, intensity)
    labels = _return_labels(parts, np.argsort(order), len(X), backend)
    return labels, Features(*(column[order] for column in features)), history


def _refine(settings: Settings, n_runs: int, backend: Backend, rows: Rows, label: Array) -> Array:
    X, run = rows.X, rows.tags[:, _RUN].astype(np.int64)
    if settings.one_peak_per_run:
        own = np.flatnonzero(~_repeats(rows))
        cluster = _consecutive(label[own])
        label = np.full(len(X), -1)
        label[own] = separate_runs(X[own], run[own], cluster, n_runs, settings.cutoff, backend)
    label = _trim(X, label, settings.cutoff)
    size = np.bincount(label + 1)[1:]
    runs = size if settings.one_peak_per_run else _count_runs(run, label, len(size))
    return renumber(label, (runs >= settings.min_runs) & (size >= settings.min_peaks))


def _repeats(rows: Rows) -> Array:
    """Flag rows that repeat the one before: a peak listed twice is no sign of two isomers."""
    repeats = np.zeros(len(rows.X), bool)
    alike = np.flatnonzero(rows.X[1:, 0] == rows.X[:-1, 0])
    before, after = (np.c_[rows.X[at], rows.tags[at, :_ROW]] for at in (alike, alike + 1))
    repeats[alike + 1] = ((before == after) | (np.isnan(before) & np.isnan(after))).all(axis=1)
    return repeats


def _consecutive(label: Array) -> Array:
    return renumber(label, np.bincount(label + 1)[1:] > 0)


def _trim(X: Array, label: Array, cutoff: float) -> Array:
    """Turn out the members that lie beyond the cutoff, until none does."""
    while True:
        label = _consecutive(label)
        means, _ = cluster_means(X, np.ones(len(X)), label, label.max() + 1)
        offset = X - np.take(np.r_[means, X[:1]], label, axis=0)
        beyond = (offset[:, 0] ** 2 + offset[:, 1] ** 2 > cutoff**2) & (label >= 0)
        if not beyond.any():
            return label
        label[beyond] = -1


def _count_runs(run: Array, label: Array, n_features: int) -> Array:
    stride = run.max(initial=0) + 1
    cells = np.sort((label * stride + run)[label >= 0])
    return np.bincount(cells[np.diff(cells, prepend=-1) > 0] // stride, minlength=n_features)


def _describe(part: Part) -> tuple[Array, Array, Array, Array]:
    """Return the features' moments, intensity-weighted means, run counts and mean intensities."""
    held = np.flatnonzero(part.label >= 0)
    (X, _, tags), label, count = part.rows.take(held), part.label[held], len(part.clusters.mass)
    intensity, known = tags[:, _INTENSITY], ~np.isnan(tags[:, _INTENSITY])
    with np.errstate(invalid="ignore"):
        mean = np.bincount(label, np.where(known, intensity, 0), count) / np.bincount(
            label, known, count
        )
    weight = np.where(intensity > 0, intensity, 0)
    # A feature with no intensities at all falls back on equal weights.
    weight[(np.bincount(label, weight, count) == 0)[label]] = 1
    weighted, _ = cluster_means(X, weight, label, count)
    n_runs = _count_runs(tags[:, _RUN].astype(np.int64), label, count)
    return moments(X, label, count), weighted, n_runs, mean


def _return_labels(parts: list[Part], number: Array, n_rows: int, backend: Backend) -> Array:
    """Send each peak's feature back to the rank and row that it came from."""
    sizes = [len(part.clusters.mass) for part in parts]
    first, _ = backend.row_range(sum(sizes))
    rows, labels = [np.empty(0)], [np.empty(0, np.int64)]
    for part, offset in zip(parts, first + np.cumsum([0, *sizes]), strict=False):
        held = np.flatnonzero(part.label >= 0)
        rows.append(part.rows.tags[held, _ROW])
        labels.append(number[offset + part.label[held]])
    return send_home(np.concatenate(rows), np.concatenate(labels), n_rows, backend)
