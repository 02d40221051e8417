"""Count corrected peaks along m/z, and estimate how many of them are there by chance."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.typing import Floats, Indices
from skda.imaging._mass_width import MassWidth
from skda.imaging._shared_work import join_parts, own_part

BINS_PER_SD = 2  # finer bins would only be smoothed away

_BINS_PER_GROUP = 2 * BINS_PER_SD  # a group is left out of the background whole, if it holds an ion
_GROUPS_PER_STRETCH = 64  # they share one background, which a few ions among them cannot sway
_BINS_PER_STRETCH = _BINS_PER_GROUP * _GROUPS_PER_STRETCH
_CLIPPING_ROUNDS = 8  # each leaves out more of the ions
_MIN_BACKGROUND = 1e-3  # peaks in a stretch, since no count is impossible by chance
_MAX_UNMERGED_BINS = 2**22  # 64 MB
_BINS_PER_MARK = 1024  # a rank shows the others one bin of so many, to divide the axis evenly


class PeakHistogram(NamedTuple):
    """The bins that hold peaks, ascending, and how many each holds."""

    bins: Indices
    counts: Indices

    @classmethod
    def of(cls, mz: Floats, sd: MassWidth) -> "PeakHistogram":
        bins = np.floor(BINS_PER_SD * sd.to_widths(mz)).astype(np.int64)
        return cls(*np.unique(bins, return_counts=True))

    def counts_at(self, bins: Indices) -> Floats:
        """Return the counts of any bins, with zero for the empty ones."""
        index = np.minimum(np.searchsorted(self.bins, bins), len(self.bins) - 1)
        return np.where(self.bins[index] == bins, self.counts[index], 0.0)


class PeakBackground(NamedTuple):
    """The stretches that hold peaks, and the mean count that chance gives a bin in each."""

    stretches: Indices
    rates: Floats

    def at(self, bins: Indices) -> Floats:
        """Return the rate of each bin. An empty stretch takes that of the next."""
        index = np.searchsorted(self.stretches, bins // _BINS_PER_STRETCH)
        return self.rates[np.minimum(index, len(self.rates) - 1)]

    @property
    def n_tests(self) -> int:
        """About how many places there are where chance could fake an ion."""
        return len(self.stretches) * _GROUPS_PER_STRETCH


def add_histograms(parts: Iterable[PeakHistogram]) -> PeakHistogram:
    """Return the sum of histograms, holding few of them at a time."""
    total = PeakHistogram(np.empty(0, np.int64), np.empty(0, np.int64))
    unmerged = []
    n_unmerged_bins = 0
    for part in parts:
        unmerged.append(part)
        n_unmerged_bins += len(part.bins)
        if n_unmerged_bins > _MAX_UNMERGED_BINS + len(total.bins):
            total = _merge([total, *unmerged])
            unmerged = []
            n_unmerged_bins = 0
    return _merge([total, *unmerged])


def add_over_ranks(own: PeakHistogram, backend: Backend) -> PeakHistogram:
    """Return the sum of all ranks' histograms. Each rank adds up one part of the axis."""
    if backend.size == 1:
        return own
    marks = np.sort(join_parts(own.bins[::_BINS_PER_MARK], backend))
    if not len(marks):
        return own
    cuts = marks[len(marks) * np.arange(1, backend.size) // backend.size]
    places = np.searchsorted(own.bins, cuts)
    parts = map(PeakHistogram, np.split(own.bins, places), np.split(own.counts, places))
    total = _merge(backend.exchange(list(parts)))
    return PeakHistogram(join_parts(total.bins, backend), join_parts(total.counts, backend))


def _merge(parts: list[PeakHistogram]) -> PeakHistogram:
    bins = np.concatenate([part.bins for part in parts])
    counts = np.concatenate([part.counts for part in parts])
    # A bin and its count are packed into one number, since a sort is far faster than an argsort.
    n_bits = int(counts.max(initial=0)).bit_length()
    packed = np.sort((bins << n_bits) | counts)
    count_mask = (1 << n_bits) - 1
    return PeakHistogram(*_sum_by_key(packed >> n_bits, packed & count_mask))


def _sum_by_key(keys: Indices, counts: Indices) -> tuple[Indices, Indices]:
    """Return the distinct values of sorted keys, and the sum of the counts of each."""
    starts = np.flatnonzero(np.diff(keys, prepend=keys[:1] - 1))
    return keys[starts], np.add.reduceat(counts, starts)


def _own_stretches(histogram: PeakHistogram, backend: Backend) -> PeakHistogram:
    """Return this rank's part of a histogram that all hold, cut only between stretches."""
    bins, counts = histogram

    def start_of_stretch(index: int) -> int:
        if index == len(bins):
            return index
        return int(np.searchsorted(bins, bins[index] - bins[index] % _BINS_PER_STRETCH))

    even = own_part(len(bins), backend)
    part = slice(start_of_stretch(even.start), start_of_stretch(even.stop))
    return PeakHistogram(bins[part], counts[part])


def estimate_background(histogram: PeakHistogram, backend: Backend) -> PeakBackground:
    """Return each stretch's mean count without its ions, by iterated clipping.

    A group of bins is left out if it holds more than mean + 3 sqrt(mean) + 1 peaks. No stretch
    gets less than the mean of all, since a sparse one may be empty by chance.
    """
    own = _own_stretches(histogram, backend)
    groups, counts = _sum_by_key(own.bins // _BINS_PER_GROUP, own.counts)
    stretches, n_filled = _sum_by_key(groups // _GROUPS_PER_STRETCH, np.ones(len(groups), np.int64))
    starts = np.cumsum(n_filled) - n_filled
    n_empty = _GROUPS_PER_STRETCH - n_filled
    limits = np.full(len(stretches), np.inf)
    for _ in range(_CLIPPING_ROUNDS):
        is_background = counts <= limits.repeat(n_filled)
        n_groups = n_empty + np.add.reduceat(is_background, starts, dtype=np.int64)
        means = np.add.reduceat(counts * is_background, starts) / np.maximum(n_groups, 1)
        limits = means + 3 * np.sqrt(means) + 1
    stretches = join_parts(stretches, backend)
    means = join_parts(means, backend)
    overall_mean = means.sum() / (stretches[-1] - stretches[0] + 1)
    floor = max(overall_mean, _MIN_BACKGROUND / _GROUPS_PER_STRETCH)
    return PeakBackground(stretches, np.maximum(means, floor) / _BINS_PER_GROUP)
