"""Tell profiles, centroids and detector steps apart, and measure the peaks of profiles."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import signal

from skda._backend import Backend
from skda._core.sampling import sample_rows
from skda._core.typing import Floats, Indices
from skda.imaging._detector_steps import find_detector_step
from skda.imaging._mass_width import MassWidth
from skda.imaging._spectra import Spectra, Spectrum, check_spectra, check_values, read
from skda.imaging._warnings import NOTHING_RECURS

_N_SPECTRA = 24  # spread along the run, so that some are on the tissue
_MIN_RAW_POINTS = 100  # in all spectra together: fewer cannot show that a peak recurs
_MIN_SHARED_PROFILE_POINTS = 500  # a shared axis with fewer holds bins, however smooth they are
_MIN_FEATURELESS_POINTS = 2000  # for an even axis with no broad peak to count as a profile
_N_STRETCHES = 64  # each offers its tallest peak, so that widths are measured all along m/z
_NOISE_POINTS = 200  # round a peak: they hold many times its width
_QUARTILE_OF_CURVATURE = 0.78  # the lower one of normal noise's second differences, in deviations
_MIN_SIGNAL_TO_NOISE = 10.0  # no spike of noise is so prominent
_FAINT_SHARE = 0.02  # of the tallest peak: below it may lie the spikes of single ions
_N_NEVER_FAINT = 8  # of the tallest peaks, so that one giant does not leave a single width
_MAX_STEP_RATIO = 1.25  # of neighbouring steps on an instrument's axis, with room for rounding
_MIN_ISOTOPE_STEP = 0.2  # Da: centroids this far apart can be the isotopes of one molecule
_MIN_PROFILE_WIDTH = 1.45  # points at half height. A lone point has 1, and an isotope adds less.
_MIN_PEAK_WIDTH = 0.01  # ppm, which is finer than any instrument resolves


class ProfileShape(NamedTuple):
    """What the tallest peaks of profiles show."""

    peak_width: MassWidth  # at half height
    is_clear: bool  # whether any peak stands well above the noise


class _TallPeaks(NamedTuple):
    """The tallest peaks of some spectra."""

    mz: Floats
    width_ppm: Floats  # the full width at half the prominence
    width_points: Floats
    signal_to_noise: Floats  # the prominence, in standard deviations of the noise

    @property
    def are_clear(self) -> bool:
        """Whether any is surely no noise. The margin is for the error of the noise itself."""
        return bool((self.signal_to_noise > 1.5 * _MIN_SIGNAL_TO_NOISE).any())


def find_shape(
    spectra: Spectra, profile: bool | None, backend: Backend
) -> tuple[ProfileShape | None, float | None]:
    """Return the shape of a profile's peaks, and the step of spectra that list a detector's.

    At most one of them applies, and neither does to centroids. `profile` is the user's word.
    """
    sample = _sample_with_signal(spectra, backend)
    declared = backend.broadcast(getattr(spectra, "profile", None))
    shape = None if profile is False else _find_profile_shape(sample, profile, declared, backend)
    return shape, find_detector_step(sample) if shape is None else None


def _find_profile_shape(
    sample: list[Spectrum], profile: bool | None, declared: bool | None, backend: Backend
) -> ProfileShape | None:
    peaks = _measure_tall_peaks(sample, backend)
    if not (profile or _is_profile(sample, peaks, declared)):
        return None
    if not len(peaks.mz):
        raise ValueError(NOTHING_RECURS)
    # A peak is taken to span at least two points.
    width_ppm = peaks.width_ppm * np.maximum(2 / peaks.width_points, 1)
    return ProfileShape(MassWidth.fit(peaks.mz, width_ppm, _MIN_PEAK_WIDTH), peaks.are_clear)


def _measure_tall_peaks(spectra: list[Spectrum], backend: Backend) -> _TallPeaks:
    """Return the peaks that stand above the noise, or all if none does."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # scipy's, of a plateau that is wider than the window
        fields = np.hstack([np.empty((4, 0)), *backend.divide(_tall_peaks_of, spectra)])
    is_signal = _TallPeaks(*fields).signal_to_noise > _MIN_SIGNAL_TO_NOISE
    return _TallPeaks(*(fields[:, is_signal] if is_signal.any() else fields))


def _tall_peaks_of(spectrum: Spectrum) -> Floats:
    """Return the fields of `_TallPeaks`, as rows, for the tallest peak of each stretch."""
    mz = spectrum[0]
    heights = spectrum[1].astype(np.float64)
    tops, _ = signal.find_peaks(heights)
    if not len(tops):
        return np.empty((4, 0))
    stretches = np.array_split(tops, np.searchsorted(tops, np.linspace(0, len(mz), _N_STRETCHES)))
    tops = np.array([part[heights[part].argmax()] for part in stretches if len(part)])
    with_bases = signal.peak_prominences(heights, tops, max(len(mz) // 16, _NOISE_POINTS))
    width_points = signal.peak_widths(heights, tops, prominence_data=with_bases)[0]
    prominences = with_bases[0]

    # Where zeros hide the noise, the spikes of single ions would pass for narrow peaks.
    faint = min(_FAINT_SHARE * prominences.max(), np.sort(prominences)[-_N_NEVER_FAINT:][0] / 2)
    noise = np.maximum(_noise_round(heights, tops), faint / _MIN_SIGNAL_TO_NOISE + 1e-300)
    # The step is taken at the top, since a flank may end at a gap where zeros were left out.
    steps = np.minimum(mz[tops + 1] - mz[tops], mz[tops] - mz[tops - 1])
    width_ppm = 1e6 * width_points * steps / mz[tops]
    return np.array([mz[tops], width_ppm, width_points, prominences / noise])[:, width_ppm > 0]


def _noise_round(heights: Floats, tops: Indices) -> Floats:
    """Return the standard deviation of the noise round each top, from second differences."""
    size = min(_NOISE_POINTS, len(heights))
    starts = np.clip(tops - _NOISE_POINTS // 2, 0, len(heights) - size)
    curvatures = np.abs(np.diff(heights[starts[:, None] + np.arange(size)], 2))
    return np.quantile(curvatures, 0.25, axis=1) / _QUARTILE_OF_CURVATURE


def _is_profile(spectra: list[Spectrum], peaks: _TallPeaks, declared: bool | None) -> bool:
    """Tell whether the points sample peaks along an axis. The file's label only breaks a tie."""
    steps = [np.diff(mz) for mz, _ in spectra if len(mz) > 2]
    if not steps or not _are_evenly_spaced(steps):
        return False
    if peaks.are_clear and np.median(peaks.width_points) > _MIN_PROFILE_WIDTH:
        return True
    # Lone points on an even axis are bins, unless the axis is each spectrum's own.
    is_binned = peaks.are_clear and not declared and _share_an_axis(spectra)
    return max(map(len, steps)) >= _MIN_FEATURELESS_POINTS and not is_binned


def _are_evenly_spaced(steps: list[Floats]) -> bool:
    """Tell whether nearly all steps equal the next, or many fine ones do, as without the zeros."""
    before = np.concatenate([own[:-1] for own in steps])
    after = np.concatenate([own[1:] for own in steps])
    is_even = (before < _MAX_STEP_RATIO * after) & (after < _MAX_STEP_RATIO * before)
    is_fine = is_even & (before < _MIN_ISOTOPE_STEP)
    return bool(is_even.mean() >= 0.9 or is_fine.mean() >= 0.4)


def _share_an_axis(spectra: list[Spectrum]) -> bool:
    return all(np.array_equal(mz, spectra[0][0]) for mz, _ in spectra)


def spectrum_kind(spectra: Any) -> str:
    """Tell raw spectra from a ready matrix of peaks, by looking at a sample.

    Parameters
    ----------
    spectra : sequence of (mz, intensity)
        Such as `skda.io.open_imzml` returns.

    Returns
    -------
    {"profile", "centroid", "matrix"}
        "matrix" is one list of m/z that all spectra share, and that is no profile. So are spectra
        with under 100 points in all, which are too few to extract ions from.

    Examples
    --------
    >>> from skda.datasets import make_profile
    >>> from skda.imaging import spectrum_kind
    >>> spectrum_kind(make_profile(20).spectra)
    'profile'
    """
    spectra = check_spectra(spectra)
    sample = _sample_with_signal(spectra, Backend())
    is_shared = _share_an_axis(sample)
    n_points = [len(mz) for mz, _ in sample]
    is_short_list = is_shared and max(n_points, default=0) < _MIN_SHARED_PROFILE_POINTS
    is_tiny = len(spectra) <= _N_SPECTRA and sum(n_points) < _MIN_RAW_POINTS
    if is_short_list or is_tiny:
        return "matrix"
    peaks = _measure_tall_peaks(sample, Backend())
    if _is_profile(sample, peaks, getattr(spectra, "profile", None)):
        return "profile"
    return "matrix" if is_shared else "centroid"


def _sample_with_signal(spectra: Spectra, backend: Backend) -> list[Spectrum]:
    """Return a few spectra that are not blank, the same on every rank."""
    sample: list[Spectrum] = []
    for size in (_N_SPECTRA, 8 * _N_SPECTRA, 64 * _N_SPECTRA):  # more, if most are blank
        rows = sample_rows(len(spectra), size, backend).tolist()
        checked = (check_values(row, *read(spectra, [row])) for row in rows)
        own = [spectrum for spectrum in checked if spectrum[1].any()]
        sample = [spectrum for part in backend.gather(own) for spectrum in part]
        if 4 * len(sample) >= _N_SPECTRA:
            break
    stride = len(sample) // (2 * _N_SPECTRA) + 1
    return sample[::stride]
