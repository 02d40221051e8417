"""The passes over the spectra: to sample peaks, to pool or collect them, and to measure the ions.

Each reads a block at a time, so the spectra may be far larger than memory.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from skda._backend import Backend
from skda._core.sampling import sample_rows
from skda._core.typing import Flags, Floats, Indices, Records
from skda.imaging._calibration import PIXEL_FIT, MassCalibration, is_confident, strongest_mz
from skda.imaging._centroids import CentroidPicker, PickedBlock
from skda.imaging._histogram import PeakHistogram, add_histograms, add_over_ranks
from skda.imaging._mass_width import MassWidth
from skda.imaging._model import IonModel, picker_for
from skda.imaging._spectra import PeakLists, Spectra, Spectrum, read_blocks, starts_of

_Result = TypeVar("_Result")

_PIXELS_FOR_ANCHORS = 256  # an ion of 2% of the pixels is in five of them
_PIXELS_FOR_SCATTER = 32  # with all their peaks, which make thousands of pairs
_MAX_PEAKS_FOR_SCATTER = 4000  # of each, which bounds the time
_FEW_PIXELS = 32  # so few cannot show that a rare peak recurs
_SURE_PEAK = 10.0  # times its spectrum's median peak, which noise never is
_TALL_SHARE = 0.002  # of the sum of a usual pixel's peaks, which a tall peak reaches
_TALL_OVER_MEDIAN = 3.0  # and times the median peak, since in a short list any has that share


class PeakHeights(NamedTuple):
    """Two intensities by which an image's peaks are judged."""

    sure: float  # from here on, a peak is no noise
    tall: float  # from here on, it is a real part of a usual pixel's signal


class PeakTable(NamedTuple):
    """Corrected peaks of many pixels."""

    mz: Floats
    intensity: Floats
    pixel: Indices  # counted over all ranks

    @classmethod
    def of(cls, peaks: PeakLists, pixels: Indices, is_wanted: Flags) -> "PeakTable":
        """Return some peaks of a block."""
        wanted = np.flatnonzero(is_wanted)
        rows = np.searchsorted(peaks.starts, wanted, side="right") - 1
        return cls(peaks.mz[wanted], peaks.intensity[wanted], pixels[rows])

    @classmethod
    def join(cls, parts: list["PeakTable"]) -> "PeakTable":
        """Return the parts end to end. A rank may have none."""
        nothing = cls(np.empty(0), np.empty(0, np.float32), np.empty(0, np.int64))
        return cls(*map(np.concatenate, zip(nothing, *parts, strict=True)))

    def sorted_with_other_ranks(self, backend: Backend) -> "PeakTable":
        """Return all ranks' peaks by rising m/z, in an order that does not depend on the shares."""
        mz, intensity, pixel = PeakTable.join(backend.gather(self))
        order = np.argsort(pixel, kind="stable")
        order = order[np.argsort(mz[order])]
        return PeakTable(mz[order], intensity[order], pixel[order])

    def above(self, height: float) -> "PeakTable":
        is_above = self.intensity >= np.float64(height)
        return PeakTable(self.mz[is_above], self.intensity[is_above], self.pixel[is_above])

    def between(self, low: float, high: float) -> "PeakTable":
        """Return a range of a sorted table."""
        part = slice(*np.searchsorted(self.mz, [low, high]))
        return PeakTable(self.mz[part], self.intensity[part], self.pixel[part])


class PixelSample(NamedTuple):
    """The peaks of a sample of pixels, the same on every rank."""

    strong_mz: Floats  # a row for each pixel
    detailed_rows: list[int]  # the few of those rows whose weak peaks were kept too
    detailed_peaks: PeakLists  # their peaks, without intensities
    heights: PeakHeights


class PooledPeaks(NamedTuple):
    """The corrected peaks of a sample of pixels."""

    histogram: PeakHistogram  # of all ranks
    n_pixels: int  # of all ranks
    high: PeakTable  # this rank's peaks above a given height, in no order of m/z


class IonSurvey(NamedTuple):
    """What a pass over all of this rank's spectra saw."""

    fits: Records  # of each pixel
    signal: Floats  # of each pixel
    residual_ppm: Floats  # of each pixel
    n_detected: Indices  # for each ion, the pixels in which it has a peak
    totals: Floats  # of each ion


class CalibratedReader(NamedTuple):
    """Spectra, and the means to pick and calibrate them."""

    spectra: Spectra
    picker: CentroidPicker
    calibration: MassCalibration
    backend: Backend

    def map(
        self, use: Callable[[Indices, PickedBlock, Floats], _Result], rows: Indices, fits: Records
    ) -> Iterator[_Result]:
        """Yield `use(rows, block, coefficients)` for blocks that cover `rows`, and fill in `fits`.

        A pixel whose fit is not confident waits until all others are done, on every rank. It is
        then read again, and fitted under a prior from its neighbours in time.
        """

        def read(indices: Indices, *, is_final: bool) -> Iterator[_Result]:
            def work(task: tuple[slice, list[Spectrum]]) -> _Result:
                part, spectra = task
                own = indices[part]
                block = self.picker.pick(rows[own], spectra)
                own_fits = self.calibration.fit_pixels(strongest_mz(block.peaks), fits[own])
                fits[own] = own_fits
                is_done = is_confident(own_fits) | is_final
                coefficients = own_fits["coefficients"][is_done]
                return use(rows[own[is_done]], block.take(is_done), coefficients)

            return self.backend.imap(work, _blocks(self.spectra, rows[indices], self.picker))

        fits[:] = self.calibration.wide_priors(len(rows))
        yield from read(np.arange(len(rows)), is_final=False)

        waiting = np.flatnonzero(~is_confident(fits))
        fits[waiting] = self.calibration.neighbour_priors(fits, waiting, self.backend)
        yield from read(waiting, is_final=True)


def _blocks(
    spectra: Spectra, rows: Indices, picker: CentroidPicker
) -> Iterator[tuple[slice, list[Spectrum]]]:
    return read_blocks(spectra, rows, picker.max_rows, picker.max_points)


def sample_peaks(spectra: Spectra, picker: CentroidPicker, backend: Backend) -> PixelSample:
    """Return the strong peaks of a sample of pixels, and all the peaks of a few of them."""
    rows = sample_rows(len(spectra), _PIXELS_FOR_ANCHORS, backend)
    first, n_sampled = backend.row_range(len(rows))
    stride = max(n_sampled // _PIXELS_FOR_SCATTER, 1)

    def work(task: tuple[slice, list[Spectrum]]) -> tuple[Floats, list[Spectrum]]:
        part, block = task
        peaks = picker.pick(rows[part], block).peaks
        is_detailed = (first + np.arange(part.start, part.stop)) % stride == 0
        detailed = map(peaks.of, np.flatnonzero(is_detailed).tolist())
        copies = [(peaks.mz[own].copy(), peaks.intensity[own].copy()) for own in detailed]
        return strongest_mz(peaks), copies

    own_blocks = list(backend.imap(work, _blocks(spectra, rows, picker)))
    blocks = [block for of_rank in backend.gather(own_blocks) for block in of_rank]
    strong_mz = np.concatenate([strong for strong, _ in blocks])
    detailed = [spectrum for _, of_block in blocks for spectrum in of_block]
    detailed_mz = _thin_to_bands([mz for mz, _ in detailed])
    starts = starts_of([len(mz) for mz in detailed_mz])
    peaks = PeakLists(np.concatenate(detailed_mz), np.empty(0, np.float32), starts)
    heights = _choose_heights([intensity for _, intensity in detailed if len(intensity)])
    return PixelSample(strong_mz, list(range(0, n_sampled, stride)), peaks, heights)


def _choose_heights(heights_by_pixel: list[Floats]) -> PeakHeights:
    if not heights_by_pixel:
        return PeakHeights(0.0, 0.0)
    heights = np.concatenate(heights_by_pixel, dtype=np.float64)
    usual_sum = heights.sum() / len(heights_by_pixel)
    median = float(np.median(heights))
    tall = max(_TALL_SHARE * usual_sum, _TALL_OVER_MEDIAN * median)
    return PeakHeights(_SURE_PEAK * median, tall)


def _thin_to_bands(mz_lists: list[Floats]) -> list[Floats]:
    """Cut long lists down to narrow bands, spread over m/z and the same in every pixel."""
    longest = max(len(mz) for mz in mz_lists)
    if longest <= _MAX_PEAKS_FOR_SCATTER:
        return mz_lists
    share = _MAX_PEAKS_FOR_SCATTER / longest
    return [mz[(10 * np.log(mz)) % 1 < share] for mz in mz_lists]  # a band every 10% of m/z


def pool_peaks(
    reader: CalibratedReader, rows: Indices, sd: MassWidth, least_height: float
) -> PooledPeaks:
    """Count the corrected peaks of all ranks' `rows` along m/z, and keep this one's high peaks."""
    backend = reader.backend
    n_pixels = backend.sum(len(rows))
    first, _ = backend.row_range(len(reader.spectra))
    high_by_block: dict[int, PeakTable] = {}  # by its first row, since threads finish in any order

    def count(own_rows: Indices, block: PickedBlock, coefficients: Floats) -> PeakHistogram:
        peaks = reader.calibration.correct(block.peaks, coefficients)
        is_high = peaks.intensity >= np.float64(least_height)
        if len(own_rows):
            high_by_block[own_rows[0]] = PeakTable.of(peaks, first + own_rows, is_high)
        mz = _repeat_sure_peaks(peaks, n_pixels) if n_pixels <= _FEW_PIXELS else peaks.mz
        return PeakHistogram.of(mz, sd)

    own = add_histograms(reader.map(count, rows, np.zeros(len(rows), PIXEL_FIT)))
    histogram = add_over_ranks(own, backend)
    high = PeakTable.join([high_by_block[row] for row in sorted(high_by_block)])
    return PooledPeaks(histogram, n_pixels, high)


def collect_peaks(
    reader: CalibratedReader, rows: Indices, lows: Floats, highs: Floats
) -> PeakTable:
    """Return the corrected peaks of all ranks' `rows` that lie in any of some ascending ranges."""
    first, _ = reader.backend.row_range(len(reader.spectra))
    lows = np.append(lows, np.inf)

    def collect(own_rows: Indices, block: PickedBlock, coefficients: Floats) -> PeakTable:
        peaks = reader.calibration.correct(block.peaks, coefficients)
        is_in_range = peaks.mz >= lows[np.searchsorted(highs, peaks.mz)]
        return PeakTable.of(peaks, first + own_rows, is_in_range)

    parts = list(reader.map(collect, rows, np.zeros(len(rows), PIXEL_FIT)))
    return PeakTable.join(parts).sorted_with_other_ranks(reader.backend)


def _repeat_sure_peaks(peaks: PeakLists, n_pixels: int) -> Floats:
    """Return the m/z values with those far above the noise repeated, as if all had them."""
    repeats = np.ones(len(peaks.mz), np.int64)
    for row in range(peaks.n_spectra):
        heights = peaks.intensity[peaks.of(row)]
        if len(heights):
            is_sure = heights > _SURE_PEAK * np.median(heights)
            repeats[peaks.of(row)] = np.where(is_sure, max(n_pixels, 2), 1)
    return peaks.mz.repeat(repeats)


def measure_ions(
    model: IonModel,
    spectra: Spectra,
    backend: Backend,
    out: Floats | None,
    progress: Callable[[float], None],
) -> IonSurvey:
    """Measure the ions in all spectra, and write the rows to `out` if there is one."""
    picker = picker_for(model.peak_width, model.detector_step)
    n_pixels = len(spectra)
    fits = np.zeros(n_pixels, PIXEL_FIT)
    signal = np.zeros(n_pixels)
    residual_ppm = np.zeros(n_pixels)

    def measure(
        rows: Indices, block: PickedBlock, coefficients: Floats
    ) -> tuple[int, Indices, Floats]:
        measured = picker.measure(block, model.calibration, coefficients, model.ions)
        signal[rows] = block.signal
        residual_ppm[rows] = measured.residual_ppm
        if out is not None:
            out[rows] = measured.values
        return len(rows), measured.n_detected, measured.values.sum(axis=0)

    reader = CalibratedReader(spectra, picker, model.calibration, backend)
    n_done = 0
    n_detected = np.zeros(len(model.ions.mz), np.int64)
    totals = np.zeros(len(model.ions.mz))
    for n_rows, block_detected, block_totals in reader.map(measure, np.arange(n_pixels), fits):
        n_done += n_rows
        n_detected += block_detected
        totals += block_totals
        progress(n_done / n_pixels)
    return IonSurvey(fits, signal, residual_ppm, n_detected, totals)
