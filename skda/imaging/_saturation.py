"""Keep an ion in one column when its m/z moves with its intensity.

An ion that saturates the detector is displaced in its brightest pixels. Those peaks make a second
ion, or fall outside every window, and the column at the true m/z is then empty where the ion is
strongest. docs/ions_model.md has the rules, under "Saturating ions".
"""

from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.typing import Flags, Floats, Indices
from skda.imaging._ions import IonWindows
from skda.imaging._mass_width import MassWidth
from skda.imaging._passes import CalibratedReader, PeakTable, collect_peaks

_REACH_PPM = 50.0  # how far saturation may move a peak
_REACH_SDS = 12.0  # the same, on a coarse instrument
_MIN_TREND = 4.0  # standard errors, of the correlation between m/z and log intensity
_BRIGHTEST = 0.25  # of the height of the brightest ion: one that reaches it may saturate
_MAX_SHARED = 0.05  # of the displaced peaks' pixels, since noise can fall in the window too
_MIN_BRIGHTER = 0.9  # the chance that a displaced peak is brighter than one in the window
_MIN_DISPLACED = 3  # peaks, since fewer can be spikes
_MIN_EXPLAINED = 0.25  # of the distance to the displaced peaks, by their own trend with intensity


class _Suspect(NamedTuple):
    """How an ion may have been displaced."""

    direction: int  # the sign of the move of a bright peak
    reach: float  # in m/z
    peaks: PeakTable  # of the pooled pixels, near it
    saturating_height: float  # from which a peak is among the brightest of the image


def follow_saturating_ions(
    ions: IonWindows, tall: PeakTable, sd: MassWidth, reader: CalibratedReader, rows: Indices
) -> IonWindows:
    """Return the ions with the displaced peaks of each in its window.

    `tall` are this rank's tall peaks. The `rows` that gave them are read again only if some ion
    is suspect.
    """
    reach = 1e-6 * ions.mz * np.maximum(_REACH_PPM, _REACH_SDS * sd.at(ions.mz))
    trends, heights = _measure_trends(ions, tall, reach, reader.backend)
    saturating_height = _BRIGHTEST * heights.max()
    directions = _suspect_moves(ions, trends, heights > saturating_height, reach)
    suspects = np.flatnonzero(directions)
    if not len(suspects):
        return ions
    lows = ions.mz - 2 * reach
    highs = ions.mz + 2 * reach
    peaks = collect_peaks(reader, rows, lows[suspects], highs[suspects])

    # The windows are changed in place, and an ion that joins another is dropped at the end.
    ions = IonWindows(*(field.copy() for field in ions))
    is_kept = np.ones(len(ions.mz), bool)
    for ion in suspects.tolist():
        if is_kept[ion]:
            suspect = _Suspect(int(directions[ion]), reach[ion], peaks, saturating_height)
            dimmest = _join_neighbours(ions, is_kept, ion, suspect)
            _stretch_window(ions, is_kept, dimmest, suspect)
    return IonWindows.of(ions.mz[is_kept], ions.low[is_kept], ions.high[is_kept])


def _suspect_moves(ions: IonWindows, trends: Floats, is_brightest: Flags, reach: Floats) -> Floats:
    """Return the way in which saturation may have moved each ion: -1, 1, or 0 for neither.

    Two close ions of two regions never share a pixel either, and one may be the brighter. So an
    ion is suspect only if its m/z follows its intensity, or if it is among the brightest of all.
    """
    gaps_before = np.diff(ions.mz, prepend=-np.inf)
    gaps_after = np.diff(ions.mz, append=np.inf)
    has_neighbour = np.minimum(gaps_before, gaps_after) <= reach
    away_from_neighbour = np.where(gaps_before < gaps_after, 1, -1) * (has_neighbour & is_brightest)
    return np.where(np.abs(trends) > _MIN_TREND, np.sign(trends), away_from_neighbour)


def _measure_trends(
    ions: IonWindows, tall: PeakTable, reach: Floats, backend: Backend
) -> tuple[Floats, Floats]:
    """Return each ion's trend r sqrt(n), and the geometric mean of its n tall peaks.

    r correlates their m/z with their log intensity. An ion's peaks are those that are nearest to it
    and within reach, in its window or not.
    """
    nearest = np.searchsorted(ions.right[:-1], tall.mz)
    offsets = (tall.mz - ions.mz[nearest]) / reach[nearest]
    is_near = np.abs(offsets) < 1
    nearest = nearest[is_near]
    counts = backend.sum(np.bincount(nearest, minlength=len(ions.mz)))

    def mean(values: Floats) -> Floats:
        sums = np.bincount(nearest, values, len(counts)).astype(np.float64)  # even of no peaks
        return backend.sum(sums) / np.maximum(counts, 1)

    x = np.log(tall.intensity[is_near], dtype=np.float64)
    log_heights = mean(x)
    x -= log_heights[nearest]
    y = offsets[is_near] - mean(offsets[is_near])[nearest]
    correlations = mean(x * y) / np.sqrt(mean(x * x) * mean(y * y) + 1e-20)
    return correlations * np.sqrt(counts), np.where(counts > 0, np.exp(log_heights), 0)


def _join_neighbours(ions: IonWindows, is_kept: Flags, ion: int, suspect: _Suspect) -> int:
    """Join the neighbours that are the same ion, and return the dimmest, whose m/z stays."""
    direction, reach, peaks, saturating_height = suspect
    for side in (-direction, direction):
        while True:
            other = _next_kept(is_kept, ion, side)
            if other is None or abs(ions.mz[other] - ions.mz[ion]) > reach:
                break
            dim, bright = (ion, other) if side == direction else (other, ion)
            dim_peaks = peaks.between(ions.low[dim], ions.high[dim])
            bright_peaks = peaks.between(ions.low[bright], ions.high[bright])
            if not _are_displaced(bright_peaks, dim_peaks, saturating_height):
                break
            ions.low[dim] = min(ions.low[dim], ions.low[bright])
            ions.high[dim] = max(ions.high[dim], ions.high[bright])
            is_kept[bright] = False
            ion = dim
    return ion


def _stretch_window(ions: IonWindows, is_kept: Flags, ion: int, suspect: _Suspect) -> None:
    """Stretch an ion's window over its displaced peaks that are in no window."""
    direction, reach, peaks, saturating_height = suspect
    near_edges, far_edges = (ions.low, ions.high)[::direction]
    limit = ions.mz[ion] + direction * reach
    other = _next_kept(is_kept, ion, direction)
    if other is not None and direction * (near_edges[other] - limit) < 0:
        limit = near_edges[other]
    own = peaks.between(ions.low[ion], ions.high[ion])
    if not len(own.mz) or direction * (limit - far_edges[ion]) <= 0:
        return
    strays = peaks.between(*sorted([far_edges[ion], limit]))
    strays = strays.above(float(np.median(own.intensity)))
    if _are_displaced(strays, own, saturating_height):
        # Pixels outside the sample reach a little further than those in it.
        furthest = (direction * (strays.mz - far_edges[ion])).max()
        far_edges[ion] += direction * min(1.5 * furthest, abs(limit - far_edges[ion]))


def _next_kept(is_kept: Flags, ion: int, side: int) -> int | None:
    other = ion + side
    while 0 <= other < len(is_kept):
        if is_kept[other]:
            return other
        other += side
    return None


def _are_displaced(peaks: PeakTable, own: PeakTable, saturating_height: float) -> bool:
    """Tell whether `peaks` stand in for an ion's own peaks, in the pixels where it is bright."""
    if min(len(peaks.mz), len(own.mz)) < _MIN_DISPLACED:
        return False
    n_shared = len(np.intersect1d(peaks.pixel, own.pixel))
    n_dimmer = np.searchsorted(np.sort(own.intensity), peaks.intensity)
    is_apart = n_shared <= _MAX_SHARED * min(len(peaks.mz), len(own.mz))
    if not is_apart or n_dimmer.mean() < _MIN_BRIGHTER * len(own.mz):
        return False
    return bool(np.median(peaks.intensity) > saturating_height) or _trend_explains(peaks, own)


def _trend_explains(peaks: PeakTable, own: PeakTable) -> bool:
    """Tell whether the line of the peaks' m/z on log intensity leads back towards the ion's own.

    On a precise instrument most ions have a slight trend, which is far too small to move them so.
    """
    logs = np.log(peaks.intensity, dtype=np.float64)
    slope = np.mean((logs - logs.mean()) * (peaks.mz - peaks.mz.mean())) / (logs.var() + 1e-20)
    move = slope * (logs.mean() - np.log(own.intensity, dtype=np.float64).mean())
    return bool(move / (peaks.mz.mean() - own.mz.mean()) >= _MIN_EXPLAINED)
