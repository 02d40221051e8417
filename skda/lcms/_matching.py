"""Group corrected peaks into features, and describe the features."""

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._kernels.lcms.errors import MOBILITY, MZ, N_AXES, RT
from skda._kernels.lcms.features import WINDOW_MZ
from skda._typing import Array
from skda.annealing._find import Part, Rules, anneal_slabs
from skda.annealing._model import cluster_means, renumber
from skda.annealing._slabs import FEWEST_SLABS, Rows, number_rows, send_home
from skda.annealing._widths import Widths
from skda.lcms._features import gather, separate_runs
from skda.lcms._model import Model
from skda.lcms._table import Peaks

# The tags of a peak. Its run and charge share one, to save memory on large studies.
_KIND, _INTENSITY, _ROW = range(3)
_CHARGES = 2**16


class Settings(NamedTuple):
    cutoff: float
    one_peak_per_run: bool
    min_runs: int
    min_peaks: int


class Features(NamedTuple):
    records: Array  # as the kernels take them
    mean: Array  # of m/z and time, in tolerances
    scatter: Array  # the sums of squares about it
    weighted_mean: Array  # by intensity
    charge: Array
    n_runs: Array
    intensity: Array  # the mean of those that are known
    group: Array

    def mobility(self, model: Model) -> Array:
        """Return the mean mobility of each, or NaN."""
        known = self.records["count"][:, MOBILITY] > 0
        return np.where(known, self.records["mean"][:, MOBILITY] * model.mobility_width, np.nan)


class _Space:
    """Coordinates in tolerances, where each group of runs has its own stretch of the m/z axis.

    Unknown mobilities lie together, clear of the known ones.
    """

    def __init__(self, X: Array, model: Model, settings: Settings, backend: Backend) -> None:
        self.model, self.settings, self.backend = model, settings, backend
        self.widths, self.prior = model.tolerances.widths(), model.prior(settings.cutoff)
        ends = backend.min(X[:, MZ].min(initial=np.inf)), backend.max(X[:, MZ].max(initial=0.0))
        clearance = 2 * max(WINDOW_MZ, self.prior.reach[MZ]) + 10 * settings.cutoff
        self.stride = np.ptp(self.widths.flatten_axis(np.array(ends), MZ)) + clearance
        if X.shape[1] == N_AXES:
            lowest = backend.min(np.nanmin(X[:, MOBILITY], initial=np.inf))
            self.no_mobility = np.floor(lowest / model.mobility_width - clearance)

    def rows(self, X: Array, peaks: Peaks) -> Rows:
        position = np.empty(X.shape)
        position[:, MZ] = self.widths.flatten_axis(X[:, MZ], MZ)
        position[:, RT] = self.model.flatten_times(X[:, RT])
        if self.model.group.any():
            position[:, MZ] += self.stride * self.model.group[peaks.run]
        if X.shape[1] == N_AXES:
            flat = X[:, MOBILITY] / self.model.mobility_width
            position[:, MOBILITY] = np.nan_to_num(flat, nan=self.no_mobility)
        kind = peaks.run * _CHARGES + peaks.charge.view(np.uint16)
        tags = np.column_stack([kind, peaks.intensity, number_rows(len(X), self.backend)])
        return Rows(position, np.ones(len(X)), tags)

    def peaks(self, rows: Rows) -> tuple[Array, Array, Array]:
        """Return the kernels' records of rows, their runs, and the stretch that each was moved."""
        run, charge = np.divmod(rows.tags[:, _KIND].astype(np.int64), _CHARGES)
        moved, X = self.stride * self.model.group[run], rows.X.copy()
        X[:, MZ] -= moved
        X[:, MZ] = self.widths.unflatten(X[:, :MOBILITY])[:, MZ]
        X[:, RT] = self.model.unflatten_times(X[:, RT])
        if X.shape[1] == N_AXES:
            known = X[:, MOBILITY] != self.no_mobility
            X[:, MOBILITY] = np.where(known, X[:, MOBILITY] * self.model.mobility_width, np.nan)
        peaks = self.model.records(X, run, charge.astype(np.int16), rows.tags[:, _INTENSITY])
        peaks["position"][:, MZ] = rows.X[:, MZ]
        return peaks, run, moved

    def refine(self, rows: Rows, label: Array) -> Array:
        """Turn a slab's clusters into features."""
        settings, (peaks, run, _) = self.settings, self.peaks(rows)
        label, bounded = _split_charges(label, peaks["charge"]), np.ones(rows.X.shape[1], bool)
        if settings.one_peak_per_run:
            own = np.flatnonzero(~_repeats(rows))
            cluster, n_runs = (
                _consecutive(label[own]),
                np.bincount(self.model.group)[self.model.group],
            )
            label, bounded = np.full(len(run), -1), self.model.given[: len(bounded)]
            if len(own) < len(run):
                peaks, run = peaks[own], run[own]
            label[own] = separate_runs(peaks, run, cluster, n_runs, self.prior, self.backend)
        label = _trim(self._known(rows.X)[:, bounded], label, settings.cutoff)
        size = np.bincount(label + 1)[1:]
        runs = size if settings.one_peak_per_run else _count_runs(run, label, len(size))
        return renumber(label, (runs >= settings.min_runs) & (size >= settings.min_peaks))

    def _known(self, X: Array) -> Array:
        if X.shape[1] < N_AXES:
            return X
        return np.c_[
            X[:, :MOBILITY], np.where(X[:, MOBILITY] == self.no_mobility, np.nan, X[:, MOBILITY])
        ]

    def describe(self, part: Part) -> Features:
        held, count = np.flatnonzero(part.label >= 0), len(part.clusters.mass)
        rows, label = part.rows.take(held), part.label[held]
        (peaks, run, moved), X = self.peaks(rows), rows.X[:, :MOBILITY].copy()
        peaks["position"][:, MZ] = X[:, MZ] = X[:, MZ] - moved
        X[:, RT] = self.model.unflatten_times(X[:, RT]) / self.widths.scale[RT]
        mean, _ = cluster_means(X, rows.weight, label, count)
        scatter = [np.bincount(label, (X[:, i] - mean[:, i][label]) ** 2, count) for i in (MZ, RT)]

        intensity = rows.tags[:, _INTENSITY]
        weight = np.where(intensity > 0, intensity, 0)
        # A feature with no intensities at all falls back on equal weights.
        weight[(np.bincount(label, weight, count) == 0)[label]] = 1
        weighted, _ = cluster_means(X, weight, label, count)
        records, group = gather(peaks, label, count), np.empty(count, np.int64)
        group[label] = self.model.group[run]
        charge = np.where(
            records["charge"] == self.model.charges(np.array(0)), 0, records["charge"]
        )
        n_runs = records["size"].astype(np.int64)
        if not self.settings.one_peak_per_run:
            n_runs = _count_runs(run, label, count)
        known = _known_means(intensity, label, count)
        return Features(
            records, mean, np.transpose(scatter), weighted, charge, n_runs, known, group
        )


def match(
    X: Array,
    peaks: Peaks,
    model: Model,
    settings: Settings,
    backend: Backend,
    progress: Callable[[float], None] = lambda done: None,
    fewest_slabs: int = FEWEST_SLABS,
) -> tuple[Array, Features, Array]:
    """Return this rank's labels, all features by m/z, and the history. X is corrected."""
    space = _Space(X, model, settings, backend)
    # With runs to go by, the cutoff is left to that second step.
    cutoff = np.inf if settings.one_peak_per_run else settings.cutoff
    rules = Rules(Widths.unit(X.shape[1]), cutoff, 1, space.refine, fewest_slabs)
    parts, history = anneal_slabs(space.rows(X, peaks), rules, backend, progress)

    described = chain(*backend.gather(backend.map(space.describe, parts)))
    features = Features(*map(np.concatenate, zip(*described, strict=True)))
    ties = features.records["mean"][:, MOBILITY], features.group, features.charge
    order = np.lexsort((*ties, features.mean[:, RT], features.mean[:, MZ]))
    labels = _return_labels(parts, np.argsort(order), len(X), backend)
    return labels, Features(*(column[order] for column in features)), history


def rarer_charges(label: Array, charge: Array) -> Array:
    """Return 0 for the commonest charge of each label, and a new number from 1 for every other."""
    if not len(label) or charge.min() == charge.max():
        return np.zeros(len(label), np.int64)
    key = label * _CHARGES + charge.astype(np.int16).view(np.uint16)
    kinds, kind, size = np.unique(key, return_inverse=True, return_counts=True)
    order, is_rare = np.lexsort((-size, kinds // _CHARGES)), np.zeros(len(kinds), bool)
    is_rare[order[1:]] = np.diff(kinds[order] // _CHARGES) == 0
    return (np.cumsum(is_rare) * is_rare)[kind]


def _split_charges(label: Array, charge: Array) -> Array:
    """Part the charges of each cluster. Unknown ones stay with the commonest of the known."""
    held, label = np.flatnonzero((label >= 0) & (charge != 0)), label.copy()
    rarer = rarer_charges(label[held], charge[held])
    label[held[rarer > 0]] = label.max() + rarer[rarer > 0]
    return label


def _repeats(rows: Rows) -> Array:
    """Flag rows that repeat the one before: a peak listed twice is no sign of two isomers."""
    repeats = np.zeros(len(rows.X), bool)
    alike = np.flatnonzero(
        (rows.X[1:, MZ] == rows.X[:-1, MZ]) & (rows.X[1:, RT] == rows.X[:-1, RT])
    )
    before, after = (np.c_[rows.X[at], rows.tags[at, :_ROW]] for at in (alike, alike + 1))
    repeats[alike + 1] = ((before == after) | (np.isnan(before) & np.isnan(after))).all(axis=1)
    return repeats


def _consecutive(label: Array) -> Array:
    return renumber(label, np.bincount(label + 1)[1:] > 0)


def _known_means(values: Array, label: Array, n_features: int) -> Array:
    """Return each feature's mean of the values that are not NaN."""
    known = ~np.isnan(values) & (label >= 0)
    with np.errstate(invalid="ignore"):
        total = np.bincount(label[known], values[known], n_features)
        return total / np.bincount(label[known], minlength=n_features)


def _trim(X: Array, label: Array, cutoff: float) -> Array:
    """Turn out the members that lie beyond the cutoff, until none does."""
    while True:
        label, squared = _consecutive(label), np.zeros(len(X))
        for values in X.T:
            mean = np.append(_known_means(values, label, label.max() + 1), np.nan)
            squared += np.nan_to_num((values - mean[label]) ** 2)
        if not (beyond := squared > cutoff**2).any():
            return label
        label[beyond] = -1


def _count_runs(run: Array, label: Array, n_features: int) -> Array:
    stride = run.max(initial=0) + 1
    cells = np.sort((label * stride + run)[label >= 0])
    return np.bincount(cells[np.diff(cells, prepend=-1) > 0] // stride, minlength=n_features)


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
