"""Find the ions in a histogram of corrected m/z values.

An ion is a mode of the smoothed histogram that a real valley parts from its neighbours, and whose
window holds more peaks than chance would put there. docs/ions_model.md has the equations, under
"The ions". Positions here count bins, of which bin i fills i to i + 1.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import ndimage, signal, stats

from skda._backend import Backend
from skda._core.typing import Array, Flags, Floats, Indices
from skda.imaging._histogram import BINS_PER_SD, PeakBackground, PeakHistogram, estimate_background
from skda.imaging._mass_width import MassWidth
from skda.imaging._shared_work import join_parts, own_part

TOLERANCE_SDS = 3  # a window of three standard deviations either side holds 99.7% of the peaks

_HALF_WINDOW = TOLERANCE_SDS * BINS_PER_SD
_WINDOW = 2 * _HALF_WINDOW + 1
_MAX_HALF_WINDOW = 3 * _HALF_WINDOW  # for an ion that scatters more than most
_OWN_SDS = 3.2  # of such an ion: a little over three, since its window cuts off its tails
_WINDOW_ROUNDS = 4  # enough for a window to grow to its limit
_MARGIN = 3 * _MAX_HALF_WINDOW  # bins kept round a possible ion, for its window and its valleys
_VALLEY_SEARCH = 256  # bins either side of a mode: it bounds the time, and no ion is so wide
_SIGNIFICANT_SDS = 3.0  # of a Poisson count
_MIN_VALLEY_DEPTH = 0.25  # of a mode's height: many pixels make any ripple significant
_EMPTY_VALLEY_DEPTH = 0.98  # of a mode's height: a valley this deep is real, whatever the count
_FALSE_DISCOVERY_RATE = 0.01
_MAX_FALSE_DISCOVERY_RATE = 0.15  # for ten pixels or fewer, which can prove little


class IonWindows(NamedTuple):
    """The ions, ascending. Everything is in m/z."""

    mz: Floats
    low: Floats  # the window [low, high) holds the ion's peaks
    high: Floats
    left: Floats  # half way to the ion before
    right: Floats  # half way to the ion after

    @classmethod
    def of(cls, mz: Floats, low: Floats, high: Floats) -> "IonWindows":
        half_way = np.concatenate([mz[:1] / 2, (mz[1:] + mz[:-1]) / 2, mz[-1:] * 2])
        return cls(mz, low, high, half_way[:-1], half_way[1:])

    def take(self, mask: Flags) -> "IonWindows":
        return IonWindows(*(field[mask] for field in self))


class IonCriteria(NamedTuple):
    """What it takes to be an ion."""

    n_pixels: int  # whose peaks are in the histogram
    min_excess: float  # peaks beyond the background
    smoothing_sds: float  # the finest detail of the histogram that is believed
    may_widen: bool  # whether an ion that scatters more than most gets a wider window


def find_ions(
    histogram: PeakHistogram, sd: MassWidth, criteria: IonCriteria, backend: Backend
) -> IonWindows | None:
    """Return the ions, or None if there are none. `sd` is what the histogram was binned by."""
    if not len(histogram.bins):
        return None
    background = estimate_background(histogram, backend)
    bins = _bins_near_candidates(histogram, background, criteria, backend)
    counts = histogram.counts_at(bins)
    rates = background.at(bins)

    density = ndimage.gaussian_filter1d(counts, criteria.smoothing_sds * BINS_PER_SD)
    modes = _find_modes(density, counts, rates, criteria)
    if not len(modes):
        return None
    valleys = _find_valleys(density, modes)
    centres, lows, highs = _fit_windows(modes, valleys, counts - rates, criteria.may_widen)

    observed = _sum_between(counts, lows, highs)
    expected = _sum_between(rates, lows, highs)
    is_significant = _benjamini_hochberg(observed, expected, background.n_tests, criteria.n_pixels)
    is_ion = _recurs(observed, expected, is_significant, criteria)
    if not is_ion.any():
        return None

    n_skipped = bins[modes] - modes  # bins before each mode that are near no candidate
    positions = np.array([centres, lows, highs]) + n_skipped
    return IonWindows.of(*sd.to_mz(positions[:, is_ion] / BINS_PER_SD))


def _recurs(
    observed: Array, expected: Floats, is_significant: Flags, criteria: IonCriteria
) -> Flags:
    """Tell which windows hold enough peaks to be an ion, given the result of a test.

    A few pixels can pass no test, so a peak that half of them share counts as well.
    """
    excess = observed - expected
    half_of_pixels = max(0.5 * criteria.n_pixels, min(criteria.n_pixels, 2) - 0.5)
    is_common = excess >= np.maximum(half_of_pixels, expected)
    is_repeated = observed > 1.5  # two peaks or more, though a window may cut a bin
    return (excess >= criteria.min_excess) & (is_common | (is_significant & is_repeated))


def _is_candidate(observed: Array, rates: Floats, criteria: IonCriteria) -> Flags:
    """Screen the counts of windows of the usual size, by a quick and lenient test."""
    expected = rates * _WINDOW
    is_significant = observed - expected > _SIGNIFICANT_SDS * np.sqrt(expected)
    return _recurs(observed, expected, is_significant, criteria)


def _benjamini_hochberg(observed: Floats, expected: Floats, n_tests: int, n_pixels: int) -> Flags:
    """Tell which counts exceed their Poisson means, at the false discovery rate 1.5 / n_pixels.

    That rate is held between 1% and 15%. The tests that are not listed are taken to have failed.
    """
    rate = 10 * _MAX_FALSE_DISCOVERY_RATE / n_pixels
    rate = np.clip(rate, _FALSE_DISCOVERY_RATE, _MAX_FALSE_DISCOVERY_RATE)
    p_values = stats.poisson.sf(np.rint(observed) - 1, expected)
    ordered = np.sort(p_values)
    ranks = np.arange(1, len(ordered) + 1)
    passes = ordered <= rate * ranks / max(n_tests, len(ordered))
    return p_values <= ordered[passes].max(initial=0)


def _bins_near_candidates(
    histogram: PeakHistogram, background: PeakBackground, criteria: IonCriteria, backend: Backend
) -> Indices:
    """Return every bin, empty or not, within `_MARGIN` of a window that may hold an ion.

    The whole axis can have a hundred million bins, so the later steps see only these, end to end.
    """
    own = own_part(len(histogram.bins), backend)
    starts = histogram.bins[own]
    reached = slice(own.start, own.stop + _WINDOW)
    totals = np.append(0, np.cumsum(histogram.counts[reached]))
    window_ends = np.searchsorted(histogram.bins[reached], starts + _WINDOW)
    observed = totals[window_ends] - totals[: len(starts)]
    is_full = observed >= criteria.min_excess
    starts = starts[is_full]
    starts = starts[_is_candidate(observed[is_full], background.at(starts), criteria)]
    starts = join_parts(starts, backend)

    # Each window adds those of its bins that the one before did not.
    length = 2 * (_MARGIN + _HALF_WINDOW)
    stops = starts - _MARGIN + length
    n_new = np.minimum(np.diff(starts, prepend=starts[:1] - length), length)
    return np.arange(n_new.sum()) + np.repeat(stops - np.cumsum(n_new), n_new)


def _find_modes(density: Floats, counts: Floats, rates: Floats, criteria: IonCriteria) -> Indices:
    """Return the local maxima that may be ions, and that a real valley parts from higher ones.

    The depth of that valley is the prominence. A count that was smoothed over b bins has the
    variance density / (2 sqrt(pi) b), and the depth has that of the top plus that of the valley.
    """
    modes, _ = signal.find_peaks(density)
    observed = _sum_between(counts, modes - _HALF_WINDOW, modes + _HALF_WINDOW + 1)
    modes = modes[_is_candidate(observed, rates[modes], criteria)]
    heights = density[modes]

    untied = density.copy()
    untied[modes] *= 1 + 1e-9 * np.linspace(0, 1, len(modes))  # equal modes would both stand free
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a plateau that is wider than the search
        depths, _, _ = signal.peak_prominences(untied, modes, 2 * _VALLEY_SEARCH + 1)

    smoothing_bins = criteria.smoothing_sds * BINS_PER_SD
    variances = (2 * heights - depths) / (2 * np.sqrt(np.pi) * smoothing_bins)
    is_significant = depths > _SIGNIFICANT_SDS * np.sqrt(variances)
    is_deep = depths > _MIN_VALLEY_DEPTH * heights
    is_empty = depths > _EMPTY_VALLEY_DEPTH * heights
    return modes[(is_significant & is_deep) | is_empty]


def _find_valleys(density: Floats, modes: Indices) -> Floats:
    """Return the lowest point before, between and after the modes: the middle one of any tie."""
    bounds = np.concatenate([[0], modes, [len(density) - 1]])
    gap_of_bin = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    minima = np.minimum.reduceat(density[:-1], bounds[:-1])
    lowest = np.flatnonzero(density[:-1] == minima[gap_of_bin])
    n_tied = np.bincount(gap_of_bin[lowest])
    return lowest[np.cumsum(n_tied) - 1 - n_tied // 2] + 0.5


def _fit_windows(
    modes: Indices, valleys: Floats, excess: Floats, may_widen: bool
) -> tuple[Floats, Floats, Floats]:
    """Return each ion's centre and the ends of its window, none of which passes a valley.

    The centre moves to the mean of the excess counts in the window, as in mean shift. The window
    is `_OWN_SDS` of their standard deviations, and at least the usual one.
    """
    max_half_window = _MAX_HALF_WINDOW if may_widen else _HALF_WINDOW
    left = valleys[:-1]
    right = valleys[1:]
    steps = np.arange(-2 * _MAX_HALF_WINDOW, 2 * _MAX_HALF_WINDOW + 1)
    near = np.clip(modes[:, None] + steps, 0, len(excess) - 1)
    positions = near + 0.5
    is_own = (positions > left[:, None]) & (positions < right[:, None])
    own_excess = np.where(is_own, excess[near], 0)

    centres = modes + 0.5
    half_windows = np.full(len(modes), float(_HALF_WINDOW))
    for _ in range(_WINDOW_ROUNDS):
        offsets = positions - centres[:, None]
        weights = np.where(np.abs(offsets) <= half_windows[:, None], own_excess, 0)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-9)
        moves = np.clip((weights * offsets).sum(axis=1), -BINS_PER_SD, BINS_PER_SD)
        variances = np.maximum((weights * offsets**2).sum(axis=1) - moves**2, 0)
        centres = np.clip(centres + moves, left, right)
        half_windows = np.clip(_OWN_SDS * np.sqrt(variances), _HALF_WINDOW, max_half_window)
    lows = np.maximum(centres - half_windows, left)
    highs = np.minimum(centres + half_windows, right)
    return centres, lows, highs


def _sum_between(values: Floats, lows: Array, highs: Array) -> Floats:
    """Return the sums of the bins' values between positions, with parts of bins at the ends."""
    edges = np.arange(len(values) + 1)
    totals = np.append(0, np.cumsum(values))
    return np.interp(highs, edges, totals) - np.interp(lows, edges, totals)
