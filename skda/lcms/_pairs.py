"""Sample peaks by m/z band, link runs to one another, and pair up peaks across the links."""

from functools import partial
from typing import NamedTuple

import numpy as np

from skda._backend import Backend, row_blocks
from skda._kernels.anchors import NEAREST, nearby_pairs
from skda._typing import Array
from skda.annealing._pieces import group_by
from skda.annealing._slabs import hash_rows

# Four nominal masses, with edges where few ions of low charge fall.
_BAND_WIDTH, _BAND_EDGE = 4.002, 0.87
_BUCKETS = 4096
_PEAKS_A_RUN = 1200
_SAMPLE_SIZE = (50_000, 2_000_000)
_CYCLES = 4
_SIGNIFICANT = 3.5
BLOCK_PEAKS = 2**15  # a task for a thread, whose temporaries stay in cache


class Sample(NamedTuple):
    """Whole bands of peaks, sorted by run, band and m/z."""

    X: Array  # flattened m/z, and retention time
    run: Array
    band: Array
    start: Array  # each run's first peak


def take_sample(
    mz: Array, X: Array, charge: Array, run: Array, n_runs: int, backend: Backend
) -> Sample:
    """Keep enough bands to align the smaller runs, and bring each band together on one rank."""

    def bands(rows: slice | Array) -> Array:
        return ((mz[rows] - _BAND_EDGE) / _BAND_WIDTH).astype(np.int64) * 2**15 + charge[rows]

    def fill_buckets(rows: slice) -> None:
        bucket[rows] = (hash_rows(bands(rows)[:, None]) >> np.uint64(32)) % np.uint64(_BUCKETS)

    bucket = np.empty(len(mz), np.int16)
    backend.map(fill_buckets, row_blocks(len(mz), BLOCK_PEAKS))
    sizes = backend.sum(np.bincount(run, minlength=n_runs))
    wanted = np.clip(
        sizes.sum() * _PEAKS_A_RUN / np.quantile(sizes[sizes > 0], 0.25), *_SAMPLE_SIZE
    )
    last = np.searchsorted(np.cumsum(backend.sum(np.bincount(bucket, minlength=_BUCKETS))), wanted)
    kept = np.flatnonzero(bucket <= last)
    order, start = group_by(bucket[kept].astype(np.int64) % backend.size, backend.size)
    parcels = [(X[rows], run[rows], bands(rows)) for rows in np.split(kept[order], start[1:-1])]
    X, run, band = map(np.concatenate, zip(*backend.exchange(parcels), strict=True))
    order = np.lexsort((X[:, 1], X[:, 0], band, run))
    # A peak listed twice would halve the weight of its own pairs.
    steps = np.diff(np.c_[X, run, band][order], axis=0, prepend=np.nan)
    order = order[(steps != 0).any(axis=1)]
    return Sample(X[order], run[order], band[order], np.searchsorted(run[order], range(n_runs + 1)))


def link_runs(sample: Sample, backend: Backend) -> Array:
    """Return pairs of runs: all of them for a few runs, and some random cycles for many.

    Runs are ordered by a hash of their peaks, so that their names and order decide nothing.
    """
    n_runs = len(sample.start) - 1
    keys = np.bincount(sample.run, hash_rows(sample.X) >> np.uint64(40), n_runs).astype(np.int64)
    runs = np.argsort(keys := backend.sum(keys), kind="stable")
    runs = runs[backend.sum(np.diff(sample.start))[runs] > 0]
    if len(runs) <= 2 * _CYCLES + 1:
        links = runs[np.transpose(np.triu_indices(len(runs), 1))]
    else:
        rng = np.random.default_rng(0)
        cycles = [rng.permutation(len(runs)) for _ in range(_CYCLES)]
        steps = np.concatenate([np.c_[cycle, np.roll(cycle, 1)] for cycle in cycles])
        links = runs[np.unique(np.sort(steps, axis=1), axis=0)]
    # A run and its copy agree perfectly, which says nothing about the errors.
    distinct = keys[links[:, 0]] != keys[links[:, 1]]
    return links[distinct] if distinct.any() else links


def link_batches(sample: Sample, links: Array) -> list[Array]:
    """Divide the links into tasks for the threads."""
    n_batches = np.diff(sample.start)[links[:, 0]].sum() // BLOCK_PEAKS + 1
    return np.array_split(np.arange(len(links)), min(n_batches, len(links)))


def find_pairs(
    sample: Sample, X: Array, partner_rt: Array, links: Array, reach: Array, chosen: Array
) -> Array:
    """Return rows of (link, peak, partner). X holds the sample's corrected coordinates."""
    pairs = np.empty((2 * NEAREST * np.diff(sample.start)[links[chosen, 0]].sum(), 3), np.int32)
    count = nearby_pairs(sample.start, sample.band, X, partner_rt, links, reach, chosen, pairs)
    return pairs[:count].copy()


def mean_by_run(links: Array, values: Array, weight: Array, n_runs: int) -> Array:
    """Average the links' rows of `values` over the links of each run. A run with none gets 0."""
    ends, weight = links.ravel(), np.repeat(weight, 2)
    sums = np.zeros((n_runs, values.shape[1]))
    np.add.at(sums, ends, np.repeat(values, 2, axis=0) * weight[:, None])
    return sums / np.maximum(np.bincount(ends, weight, n_runs), 1e-300)[:, None]


def mz_agreement(
    sample: Sample, links: Array, grid: Array, rt_reach: float, backend: Backend
) -> tuple[Array, Array]:
    """Return for each run the m/z difference within which its pairs most outnumber chance.

    Also returns whether they clearly do. Both have a last entry for all runs together. Chance is
    counted by pairing again with the partners' times half a gradient out.
    """
    X, span, n_runs = sample.X, grid[-1] - grid[0], len(sample.start) - 1
    limits = 2.0 ** np.arange(-8, 14, 0.5)
    reach = np.tile([limits[-1], rt_reach], (len(links), 1))

    mz, rt = X.T.copy()

    def count(partner_rt: Array, chosen: Array) -> Array:
        link, peak, partner = find_pairs(sample, X, partner_rt, links, reach, chosen).T
        gap = np.maximum(np.abs(mz.take(peak) - mz.take(partner)), limits[0])
        cell = link * len(limits) + np.ceil(2 * np.log2(gap / limits[0])).astype(np.int64)
        return np.bincount(cell, minlength=len(links) * len(limits)).reshape(len(links), -1)

    tallies = [
        sum(backend.imap(partial(count, times), link_batches(sample, links)))
        for times in (rt, grid[0] + (rt - grid[0] + span / 2) % span)
    ]
    counts = np.cumsum(backend.sum(np.array(tallies)), axis=2)
    by_run = np.zeros((2, n_runs + 1, len(limits)))
    for total, by_link in zip(by_run, counts, strict=True):
        np.add.at(total, links, by_link[:, None])
    by_run[:, -1] = counts.sum(axis=1)
    real, chance = by_run
    significance = (real - chance) / np.sqrt(real + chance + 1)
    return limits[significance.argmax(axis=1)], significance.max(axis=1) > _SIGNIFICANT
