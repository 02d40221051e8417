"""Put peaks in the units of calibration, and choose the ones that it works on."""

from typing import NamedTuple

import numpy as np

from skda._annealing.pieces import canonical_order, group_by
from skda._backend import Backend, row_blocks
from skda._core.sampling import hash_rows
from skda._core.typing import Flags, Floats, Indices
from skda._kernels.lcms.errors import LEVEL, MOBILITY, MZ, N_COLUMNS, RT
from skda.lcms._table import PeakTable

BLOCK_PEAKS = 2**15  # a task for a thread, whose temporaries stay in cache

BAND_WIDTH = 16.008  # sixteen nominal masses of organic ions
_BAND_EDGE = 0.87  # a fraction of a mass at which few ions of low charge fall
# Whole masses of organic ions: past the usual isotopes, and no common adduct or loss.
_DECOY_SHIFTS = 1.0005 * np.array([5, 7, 9, 11])
_BUCKETS = 4096  # into which bands of mass are hashed, so that all ranks sample the same ones
_STRONGEST = 800  # peaks taken from each run, since strong ones recur and stand clear of a crowd
# Whole bands of m/z show the weak peaks as well, and hold both ends of a pair even where
# intensities are absent or unrelated. They are to give a small run this many peaks.
_BANDED = 600
_FEWEST_BANDED = 30_000  # in all runs together, so that a small study is used whole
_MOST_BANDED = 500_000  # which saves time in a large one
_FEWEST_BANDED_A_RUN = 150  # however many runs there are, since each needs its own anchors
_SKETCH = 1200  # peaks of a run that paths are traced from: the strongest, then bands
# Intensities are ranked by a histogram, which ranks can add up.
_LOG_STEPS = 8  # its bins to a factor of 2
_LOG_RANGE = 64  # it spans 2**-64 to 2**64
_N_LOG_BINS = 2 * _LOG_STEPS * _LOG_RANGE


class CalibrationUnits(NamedTuple):
    """Turns peaks into rows of m/z (in Da, or its log in ppm), time, mobility and level."""

    in_da: bool
    mobility: tuple[float, float]  # its middle and spread, which is NaN if it tells nothing
    middle_log: Floats  # each run's median log intensity
    log_spread: float  # the standard deviation about those

    @property
    def mobility_spread(self) -> float:
        return self.mobility[1]

    @property
    def has_mobility(self) -> bool:
        return self.mobility_spread > 0

    def mz(self, mz: Floats) -> Floats:
        return mz if self.in_da else 1e6 * np.log(mz)

    def level(self, intensity: Floats, run: Indices) -> Floats:
        return (_log(intensity) - self.middle_log[run]) / self.log_spread

    def rows(self, peaks: PeakTable) -> Floats:
        X = np.full((len(peaks.mz), N_COLUMNS), np.nan)
        X[:, MZ] = self.mz(peaks.mz)
        X[:, RT] = peaks.rt
        X[:, LEVEL] = self.level(peaks.intensity, peaks.run)
        if peaks.mobility is not None:
            middle, spread = self.mobility
            X[:, MOBILITY] = (peaks.mobility - middle) / spread
        return X


class PeakSample(NamedTuple):
    """Peaks sorted by run and m/z. Every rank holds them all."""

    X: Floats
    mz: Floats
    charge: Indices
    subset: Indices
    name: Indices
    run: Indices
    in_sketch: Flags  # whether it is among the few from which links are traced
    in_band: Flags  # whether all peaks of its m/z are there, so that any partner is too
    start: Indices  # each run's first peak

    @property
    def sizes(self) -> Indices:
        return np.diff(self.start)

    @property
    def n_runs(self) -> int:
        return len(self.start) - 1

    def mean_by_run(self, values: Floats) -> Floats:
        has_peaks = self.sizes > 0
        means = np.zeros(self.n_runs)
        means[has_peaks] = (
            np.add.reduceat(values, self.start[:-1][has_peaks]) / self.sizes[has_peaks]
        )
        return means

    def of(self, run: int) -> slice:
        return slice(self.start[run], self.start[run + 1])

    def take(self, rows: Indices) -> "PeakSample":
        """Return these peaks, without a `start`."""
        *columns, start = self
        return PeakSample._make([*(np.take(column, rows, axis=0) for column in columns), start[:0]])

    def blocks_of(self, runs: Flags) -> list[slice]:
        """Return the rows of these runs, in blocks that each suit a thread."""
        stretches = self.start[np.flatnonzero(np.diff(runs, prepend=False, append=False))]
        return [
            slice(row, min(row + BLOCK_PEAKS, end))
            for first, end in stretches.reshape(-1, 2).tolist()
            for row in range(first, end, BLOCK_PEAKS)
        ]


def decoy_masses(mz: Floats) -> Floats:
    """Return rows of masses that are each shifted, wrapping round so as to stay in their band."""
    place = (mz - _BAND_EDGE) % BAND_WIDTH
    shifted = mz - place + (place + _DECOY_SHIFTS[:, None]) % BAND_WIDTH
    return np.where(shifted > 0, shifted, shifted + BAND_WIDTH)


def bucket_of(band: Floats) -> Indices:
    """Deal numbered bands of m/z into buckets, so that the first few buckets are a fair sample."""
    return (hash_rows(band[:, None]) >> np.uint64(32)) % np.uint64(_BUCKETS)


def peaks_up_to_bucket(bucket: Indices, backend: Backend) -> Indices:
    """Return how many peaks of all ranks are in each bucket or an earlier one."""
    return np.cumsum(backend.sum(np.bincount(bucket, minlength=_BUCKETS)))


def index_ranges(first: Indices, end: Indices) -> tuple[Indices, Indices]:
    """Return every index from each `first` to before its `end`, after the number of its range."""
    length = end - first
    number = np.repeat(np.arange(len(first)), length)
    return number, np.arange(len(number)) + (end - np.cumsum(length))[number]


def _log(intensity: Floats) -> Floats:
    return np.log2(np.where(intensity > 0, intensity, np.nan))


def take_sample(
    peaks: PeakTable, in_da: bool, backend: Backend, like: CalibrationUnits | None = None
) -> tuple[PeakSample, CalibrationUnits]:
    """Choose peaks by their values alone, so that their order and rank do not count.

    The units are those of `like`, if given, but for each run's own middle.
    """
    n_runs = peaks.n_runs
    bucket, log_bin = _classify(peaks, backend)
    counts = np.bincount(peaks.run * _N_LOG_BINS + log_bin, minlength=n_runs * _N_LOG_BINS)
    counts = backend.sum(counts).reshape(n_runs, _N_LOG_BINS)
    sizes = counts.sum(axis=1)

    at_or_above = np.flip(np.cumsum(np.flip(counts, axis=1), axis=1), axis=1)
    is_too_many = at_or_above > _STRONGEST
    lowest_strong_bin = is_too_many.sum(axis=1).astype(np.int16)
    is_strong = log_bin >= lowest_strong_bin[peaks.run]
    if peaks.has_names:
        is_strong |= _has_sampled_name(peaks, backend)
    n_strong = np.where(is_too_many, 0, at_or_above).max(axis=1)

    up_to_bucket = peaks_up_to_bucket(bucket, backend)
    small_run_size = np.quantile(sizes[sizes > 0], 0.25)
    in_small_runs = sizes.sum() / small_run_size  # the size of the study
    most_banded = max(_MOST_BANDED, _FEWEST_BANDED_A_RUN * in_small_runs)
    n_banded = np.clip(_BANDED * in_small_runs, _FEWEST_BANDED, most_banded)
    last_bucket = np.searchsorted(up_to_bucket, n_banded)
    kept = np.flatnonzero(is_strong | (bucket <= last_bucket))
    chosen = peaks.take(kept)
    in_band = bucket[kept] <= last_bucket

    n_to_fill_sketch = (_SKETCH - n_strong) * sizes.sum() / np.maximum(sizes, 1)
    last_sketch_bucket = np.searchsorted(up_to_bucket, n_to_fill_sketch)
    in_sketch = is_strong[kept] | (bucket[kept] <= last_sketch_bucket[chosen.run])

    middle_log, log_spread = _level_unit(counts[:, 1:])
    if like is None:
        units = CalibrationUnits(in_da, _mobility_unit(chosen, backend), middle_log, log_spread)
    else:
        units = like._replace(middle_log=middle_log)
    own = PeakSample(
        X=units.rows(chosen),
        mz=chosen.mz,
        charge=chosen.charge,
        subset=chosen.subset,
        name=chosen.name,
        run=chosen.run.astype(np.int64),
        in_sketch=in_sketch,
        in_band=in_band,
        start=np.empty(0, np.int64),
    )
    return _bring_together(own, n_runs, backend), units


def _has_sampled_name(peaks: PeakTable, backend: Backend) -> Flags:
    """Flag the peaks of every so many names. Like strong peaks, they make good anchors."""
    is_named = peaks.name > 0
    n_named = backend.sum(np.bincount(peaks.run[is_named], minlength=peaks.n_runs))
    stride = int(np.median(n_named[n_named > 0])) // _STRONGEST + 1 if n_named.any() else 1
    return is_named & (peaks.name % stride == 0)


def _classify(peaks: PeakTable, backend: Backend) -> tuple[Indices, Indices]:
    """Return each peak's bucket of m/z, and its bin of log intensity, which is 0 if it has none."""
    bucket = np.empty(len(peaks.mz), np.int16)
    log_bin = np.empty(len(peaks.mz), np.int16)

    def on_block(rows: slice) -> None:
        bucket[rows] = bucket_of(np.floor((peaks.mz[rows] - _BAND_EDGE) / BAND_WIDTH))
        place = (_log(peaks.intensity[rows]) + _LOG_RANGE) * _LOG_STEPS
        log_bin[rows] = np.nan_to_num(np.clip(place, 1, _N_LOG_BINS - 1))

    backend.map(on_block, row_blocks(len(bucket), BLOCK_PEAKS))
    return bucket, log_bin


def _bring_together(own: PeakSample, n_runs: int, backend: Backend) -> PeakSample:
    """Give every rank all ranks' sampled peaks. Each sorts those of a stretch of the runs."""
    order, start = group_by(own.run * backend.size // n_runs, backend.size)
    parts = [own.take(rows) for rows in np.split(order, start[1:-1])]
    stretch = _join(backend.exchange(parts))
    by_run, run_start = group_by(stretch.run, n_runs)
    rows_of_runs = [rows for rows in np.split(by_run, run_start[1:-1]) if len(rows)]
    in_order = [order[:0], *(_sort_run(stretch, rows) for rows in rows_of_runs)]
    sample = _join(backend.gather(stretch.take(np.concatenate(in_order))))
    return sample._replace(start=np.searchsorted(sample.run, range(n_runs + 1)))


def _join(parts: list[PeakSample]) -> PeakSample:
    if len(parts) == 1:
        return parts[0]
    return PeakSample._make(map(np.concatenate, zip(*parts, strict=True)))


def _sort_run(sample: PeakSample, rows: Indices) -> Indices:
    """Sort a run's rows by m/z. A peak listed twice is kept once, or its pairs would count half."""
    # Adding 0 turns -0.0 into 0.0, which hashes differently.
    key = hash_rows(np.nan_to_num(np.take(sample.X, rows, axis=0)) + 0.0)
    key += sample.charge[rows].astype(np.uint64)
    key += sample.subset[rows].astype(np.uint64) << np.uint64(16)
    key += sample.name[rows].astype(np.uint64) << np.uint64(32)
    # Equal masses are left in no order of time, as the decoys of a link require.
    order = canonical_order(sample.mz[rows, None], 0, key)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = np.diff(key[order]) != 0
    return rows[order[is_new]]


def _level_unit(counts: Indices) -> tuple[Floats, float]:
    """Return each run's median log intensity, and the spread about those, from their counts."""
    logs = (np.arange(counts.shape[1]) + 1.5) / _LOG_STEPS - _LOG_RANGE
    at_or_below = np.cumsum(counts, axis=1)
    middle = logs[(2 * at_or_below >= at_or_below[:, -1:]).argmax(axis=1)]
    variance = (counts * (logs - middle[:, None]) ** 2).sum() / max(counts.sum(), 1)
    return middle, float(np.sqrt(variance) or np.nan)


def _mobility_unit(peaks: PeakTable, backend: Backend) -> tuple[float, float]:
    if peaks.mobility is None:
        return 0.0, np.nan
    known = np.sort(np.concatenate(backend.gather(peaks.mobility[~np.isnan(peaks.mobility)])))
    if not len(known) or known[0] == known[-1]:
        return 0.0, np.nan
    low, high = np.quantile(known, [0.01, 0.99])
    without_strays = np.clip(known, low, high) if high > low else known
    return float(np.median(known)), float(np.std(without_strays))
