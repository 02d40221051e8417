"""Pool the corrected peaks of a sample of pixels, and find the ions among them.

Most ions show in the histogram of all peaks. Those that noise hides, and those of small regions,
show among the higher peaks alone. docs/ions_model.md has the rules, under "The ions".
"""

import math
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.sampling import sample_rows
from skda._core.typing import Flags, Floats
from skda.imaging._histogram import PeakHistogram, add_over_ranks
from skda.imaging._ions import IonCriteria, IonWindows, find_ions
from skda.imaging._mass_width import MassWidth
from skda.imaging._passes import CalibratedReader, PeakHeights, pool_peaks
from skda.imaging._saturation import follow_saturating_ions
from skda.imaging._warnings import NOTHING_RECURS

_PIXELS_FOR_IONS = 2000  # they give an ion of the usual least frequency 20 peaks
_PEAKS_OF_RAREST_ION = 20  # more pixels are pooled if it would have fewer
_SMOOTHING_SDS = 0.5  # of the histogram, which leaves a valley between ions 3 deviations apart
_SMOOTHING_WIDTHS = 1 / 3  # of a profile's peaks, which makes one mode of two tops on one peak
_MIN_HIGH_PEAKS = 2.5  # of an ion that only its high peaks show: three, less the background
_PIXELS_FOR_SMALL_REGION = 600  # in which a region of 0.5% has three pixels


class IonSearch(NamedTuple):
    """What is known of the peaks, and which ions are wanted."""

    sd: MassWidth
    is_tolerance_given: bool
    heights: PeakHeights
    peak_width: MassWidth | None  # of profiles
    has_single_counts: bool  # whether every count of the detector is listed as a peak
    min_frequency: float
    keep_tall_ions: bool


def learn_ions(reader: CalibratedReader, search: IonSearch) -> tuple[IonWindows, Flags]:
    """Return the ions, and which of them are kept however rare they turn out."""
    backend = reader.backend
    sd = search.sd
    heights = search.heights
    size = max(_PIXELS_FOR_IONS, _PEAKS_OF_RAREST_ION / max(search.min_frequency, 1e-12))
    rows = sample_rows(len(reader.spectra), int(size), backend)
    least_height = min(heights.sure, heights.tall) if search.has_single_counts else heights.tall
    pooled = pool_peaks(reader, rows, sd, least_height)
    criteria = _choose_criteria(search, pooled.n_pixels)

    ions = find_ions(pooled.histogram, sd, criteria, backend)
    if ions is None:
        raise ValueError(NOTHING_RECURS)
    if search.has_single_counts:
        min_excess = max(criteria.min_excess, _MIN_HIGH_PEAKS)
        sure_mz = pooled.high.above(heights.sure).mz
        ions, _ = _add_ions(ions, sure_mz, sd, criteria._replace(min_excess=min_excess), backend)
    tall = pooled.high.above(heights.tall)
    if search.peak_width is None and not search.is_tolerance_given:
        ions = follow_saturating_ions(ions, tall, sd, reader, rows)
    if search.keep_tall_ions:
        # In a small image, a small region has under three pixels. Its sure peaks count for more.
        n_repeats = math.ceil(_PIXELS_FOR_SMALL_REGION / pooled.n_pixels)
        tall_mz = tall.mz.repeat(np.where(tall.intensity >= heights.sure, n_repeats, 1))
        return _add_ions(ions, tall_mz, sd, criteria._replace(min_excess=_MIN_HIGH_PEAKS), backend)
    return ions, np.zeros(len(ions.mz), bool)


def _choose_criteria(search: IonSearch, n_pixels: int) -> IonCriteria:
    smoothing_sds = _SMOOTHING_SDS
    if search.peak_width is not None:
        log_mz, width_ppm = search.peak_width
        sds_per_width = np.median(width_ppm / search.sd.at(np.exp(log_mz)))
        smoothing_sds = max(smoothing_sds, _SMOOTHING_WIDTHS * sds_per_width)
    return IonCriteria(
        n_pixels=n_pixels,
        # Half of the count, since a sample can miss some of an ion's pixels.
        min_excess=search.min_frequency * n_pixels / 2,
        smoothing_sds=smoothing_sds,
        may_widen=not search.is_tolerance_given,
    )


def _add_ions(
    ions: IonWindows, mz: Floats, sd: MassWidth, criteria: IonCriteria, backend: Backend
) -> tuple[IonWindows, Flags]:
    """Add the ions that recur among some of the peaks. Return all, and which of them recur there.

    Each rank gives its own peaks. The windows of `ions` stay as they are.
    """
    histogram = add_over_ranks(PeakHistogram.of(mz, sd), backend)
    found = find_ions(histogram, sd, criteria._replace(may_widen=False), backend)
    if found is None:
        return ions, np.zeros(len(ions.mz), bool)
    is_found = np.searchsorted(found.mz, ions.high) > np.searchsorted(found.mz, ions.low)

    # A few peaks just outside a window are that ion's tail, so a new one needs room of its own.
    room = found.high - found.low
    n_windows_before = np.searchsorted(ions.high, found.mz - room)
    is_new = np.searchsorted(ions.low, found.mz + room) == n_windows_before
    new = found.take(is_new)
    places = n_windows_before[is_new]
    joined = IonWindows.of(
        mz=np.insert(ions.mz, places, new.mz),
        low=np.insert(ions.low, places, new.low),
        high=np.insert(ions.high, places, new.high),
    )
    return joined, np.insert(is_found, places, True)
