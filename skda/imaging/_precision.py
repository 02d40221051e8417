"""How far the m/z of one ion scatters among pixels, with weak peaks and rounding included."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.typing import Floats
from skda.imaging._detector_steps import width_of_step
from skda.imaging._mass_width import MassWidth
from skda.imaging._shared_work import own_part
from skda.imaging._spectra import PeakLists

MIN_SD = 0.02  # ppm: about the rounding of a float32, and finer than any instrument

_UNLIMITED_SD = MassWidth.constant(1e5)
_GAPS_PER_BATCH = 32  # between distinct m/z: few enough for a detector's step to be constant
_MIN_SHARE_ON_GRID = 0.3  # of the batches, since sparse ones show no grid
_MAX_SHARE_OF_ADJACENT = 0.05  # of a spectrum's peaks that lie on neighbouring steps
# A rounded ion falls on neighbouring steps, and stays one mode only if it is smoothed this much.
_SD_PER_STEP = 0.7
# These are shares of a profile's peak width at half height.
_SD_OF_STRONG_TOP = 1e-3  # the least to which a parabola places a top
_SD_OF_WEAK_TOP = 1 / 8  # of one that barely clears the noise
_SD_OF_PEAK = 0.42  # of a normal peak itself, and so of a top that is a single count
_DISTANCES = np.arange(1, 41)  # in deviations of a strong peak: most reach only chance neighbours
_QUANTILE = 0.75  # of the distances within one ion: higher than the median, to heed the weak peaks
_QUANTILE_IN_SDS = 1.15 * 2**0.5  # that quantile of the distance between two normal draws


class SdLimits(NamedTuple):
    """The range in which the standard deviation of m/z is sought."""

    lower: MassWidth
    upper: MassWidth


def sd_limits(
    peaks: PeakLists, peak_width: MassWidth | None, detector_step: float | None, recalibrate: bool
) -> SdLimits:
    """Return the limits that the steps of centroids set, or the width of a profile's peaks."""
    if peak_width is None:
        step = _rounding_step(peaks) if detector_step is None else width_of_step(detector_step)
        lower = MassWidth.constant(MIN_SD) if step is None else step.times(_SD_PER_STEP)
        return SdLimits(lower, _UNLIMITED_SD)
    # Drift that is left in can be wider than a peak.
    upper = peak_width.times(_SD_OF_PEAK) if recalibrate else _UNLIMITED_SD
    return SdLimits(peak_width.times(_SD_OF_STRONG_TOP), upper)


def _rounding_step(peaks: PeakLists) -> MassWidth | None:
    """Return the step to which m/z was rounded, or snapped to a detector's grid, if it was.

    Distinct values then lie whole steps apart. The step of a detector changes along m/z and an
    image fills few of its steps, so it is sought in batches of consecutive gaps.
    """
    mz = np.unique(peaks.mz)
    n_batches = (len(mz) - 1) // _GAPS_PER_BATCH
    if n_batches <= 0:
        return None
    gaps = np.diff(mz)[: n_batches * _GAPS_PER_BATCH].reshape(n_batches, _GAPS_PER_BATCH)
    steps = gaps.min(axis=1)
    multiples = gaps / steps[:, None]
    is_short = multiples < 3.5  # in a longer gap, the step's own error adds up
    is_whole = np.abs(multiples - np.rint(multiples)) < 0.1
    is_on_grid = (is_short.sum(axis=1) >= 4) & (is_whole | ~is_short).all(axis=1)
    if is_on_grid.mean() < _MIN_SHARE_ON_GRID:
        return None
    middles = mz[_GAPS_PER_BATCH // 2 :: _GAPS_PER_BATCH][:n_batches][is_on_grid]
    step = MassWidth.fit(middles, 1e6 * steps[is_on_grid] / middles, MIN_SD)

    # A ready list of ions can look the same. But there one spectrum has peaks on neighbouring
    # steps, which no instrument resolves.
    steps_to_next = np.diff(step.to_widths(peaks.mz))
    is_adjacent = (steps_to_next > 0) & (steps_to_next < 1.5)
    return None if is_adjacent.mean() > _MAX_SHARE_OF_ADJACENT else step


def sd_of_usual_peak(corrected: PeakLists, strong_sd: MassWidth, backend: Backend) -> MassWidth:
    """Return the standard deviation of a usual peak, which is at least that of a strong one.

    The peaks of two pixels lie close more often than by chance. The pairs in that excess are of
    one ion, and their distances give the scatter.
    """
    counts = _count_pairs_by_distance(corrected, strong_sd, backend)
    chance = np.quantile(counts[len(counts) // 4 :], 0.4)
    excess = counts - chance
    # The excess ends where it meets chance, or begins to rise toward another ion.
    has_ended = excess <= np.maximum(2 * np.sqrt(chance), 0.005 * counts[0])
    has_ended[1:] |= np.diff(counts) > 3 * np.sqrt(counts[:-1] + 1)
    end = has_ended.argmax() if has_ended.any() else len(counts)
    totals = np.append(0, np.cumsum(excess[:end]))
    distance = np.interp(_QUANTILE * totals[-1], totals, np.arange(len(totals)))
    return strong_sd.times(max(distance / _QUANTILE_IN_SDS, 1))


def _count_pairs_by_distance(peaks: PeakLists, sd: MassWidth, backend: Backend) -> Floats:
    """Count the pairs of peaks in consecutive spectra that are 0 to 1 sd apart, 1 to 2, and on."""
    positions = [sd.to_widths(peaks.mz[peaks.of(row)]) for row in range(peaks.n_spectra)]
    pairs = list(pairwise(positions))
    n_within = np.zeros(len(_DISTANCES))
    for first, second in pairs[own_part(len(pairs), backend)]:
        starts = np.searchsorted(second, first - _DISTANCES[:, None])
        stops = np.searchsorted(second, first + _DISTANCES[:, None])
        n_within += (stops - starts).sum(axis=1)
    return np.diff(backend.sum(n_within), prepend=0)


def sd_of_profile_tops(
    measured: MassWidth | None, peak_width: MassWidth, limits: SdLimits
) -> MassWidth:
    """Return the measured standard deviation, raised to that of a top that barely shows."""
    sd = limits.lower if measured is None else measured
    return sd.clip(peak_width.times(_SD_OF_WEAK_TOP), limits.upper)
