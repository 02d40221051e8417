"""Learn an image's ions from samples of its pixels, and measure them in all.

`extract_ions` lists the steps. docs/ions_model.md has their equations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.messages import option
from skda._core.typing import Flags, Floats
from skda.imaging._anchors import learn_calibration
from skda.imaging._calibration import MassCalibration
from skda.imaging._ion_search import IonSearch, learn_ions
from skda.imaging._ions import TOLERANCE_SDS, IonWindows
from skda.imaging._mass_width import MassWidth
from skda.imaging._model import IonModel, picker_for
from skda.imaging._passes import (
    CalibratedReader,
    IonSurvey,
    PixelSample,
    measure_ions,
    sample_peaks,
)
from skda.imaging._precision import MIN_SD, sd_limits, sd_of_profile_tops, sd_of_usual_peak
from skda.imaging._reference import to_absolute_scale
from skda.imaging._spectra import Spectra
from skda.imaging._spectrum_kind import ProfileShape, find_shape
from skda.imaging._warnings import (
    NOTHING_RECURS,
    warn_of_little_signal,
    warn_of_uncalibrated_pixels,
    warn_of_unsuited_tolerance,
)


class ExtractionSettings(NamedTuple):
    """What the user asked for. None leaves a setting to the data."""

    min_frequency: float
    keep_tall_ions: bool  # whether an ion that is tall where it occurs may be rarer than that
    tolerance_ppm: float | None
    recalibrate: bool
    profile: bool | None
    reference_mz: Floats


class Extraction(NamedTuple):
    """The result of a fit. `IonExtractor` describes the fields."""

    model: IonModel
    mz: Floats
    frequency: Floats
    shift_ppm: Floats
    residual_ppm: Floats
    tolerance_ppm: float
    signal_share: float
    values: Floats | None  # by pixel and ion, if they were asked for


def extract_ions(
    spectra: Spectra,
    settings: ExtractionSettings,
    backend: Backend,
    progress: Callable[[float], None],
    *,
    keep_values: bool,
) -> Extraction:
    """Calibrate the spectra, find the ions that recur in them, and measure those in each."""
    n_pixels = backend.sum(len(spectra))
    if n_pixels == 0:
        raise ValueError("There are no spectra to fit.")

    # Learn from samples of the pixels.
    shape, detector_step = find_shape(spectra, settings.profile, backend)
    peak_width = None if shape is None else shape.peak_width
    picker = picker_for(peak_width, detector_step)
    sample = sample_peaks(spectra, picker, backend)
    calibration, measured_sd = _calibrate(
        sample, shape, detector_step, settings.recalibrate, backend
    )
    sd = _choose_sd(settings.tolerance_ppm, measured_sd)
    search = IonSearch(
        sd=sd,
        is_tolerance_given=settings.tolerance_ppm is not None,
        heights=sample.heights,
        peak_width=peak_width,
        has_single_counts=detector_step is not None,
        min_frequency=settings.min_frequency,
        keep_tall_ions=settings.keep_tall_ions,
    )
    ions, may_be_rare = learn_ions(CalibratedReader(spectra, picker, calibration, backend), search)
    model = IonModel(calibration, ions, peak_width, detector_step)

    # Measure all pixels, and drop the ions that turn out too rare.
    values = np.empty((len(spectra), len(ions.mz)), np.float32) if keep_values else None
    survey = measure_ions(model, spectra, backend, values, progress)
    frequency = backend.sum(survey.n_detected) / n_pixels
    is_kept = _choose_kept(frequency, settings.min_frequency, may_be_rare)
    model = model._replace(ions=ions.take(is_kept))
    signal_share = _signal_share(survey, is_kept, backend)
    mz, shift_ppm = to_absolute_scale(
        model, survey.fits, frequency[is_kept], settings.reference_mz, sd, backend
    )

    # Check the result against the data.
    if settings.recalibrate:
        warn_of_uncalibrated_pixels(survey.fits, survey.signal, backend)
    if settings.tolerance_ppm is not None and measured_sd is not None:
        warn_of_unsuited_tolerance(settings.tolerance_ppm, _tolerance(measured_sd, model.ions))
    if shape is None:  # the share of a profile's signal depends too much on its baseline
        warn_of_little_signal(signal_share)

    return Extraction(
        model=model,
        mz=mz,
        frequency=frequency[is_kept],
        shift_ppm=shift_ppm,
        residual_ppm=survey.residual_ppm,
        tolerance_ppm=_tolerance(sd, model.ions),
        signal_share=signal_share,
        values=None if values is None else _keep_columns(values, is_kept),
    )


def _calibrate(
    sample: PixelSample,
    shape: ProfileShape | None,
    detector_step: float | None,
    recalibrate: bool,
    backend: Backend,
) -> tuple[MassCalibration, MassWidth | None]:
    """Return the calibration, and the standard deviation of a usual peak if it can be measured."""
    peak_width = None if shape is None else shape.peak_width
    limits = sd_limits(sample.detailed_peaks, peak_width, detector_step, recalibrate)
    learned = learn_calibration(sample.strong_mz, limits, recalibrate, backend)
    calibration = MassCalibration.identity()
    sd = None
    if learned is not None:
        calibration = learned.calibration
        coefficients = learned.fits["coefficients"][sample.detailed_rows]
        corrected = calibration.correct(sample.detailed_peaks, coefficients)
        sd = sd_of_usual_peak(corrected, learned.strong_sd, backend)
    if shape is not None and (sd is not None or shape.is_clear):
        sd = sd_of_profile_tops(sd, shape.peak_width, limits)
    return calibration, sd


def _choose_sd(tolerance_ppm: float | None, measured_sd: MassWidth | None) -> MassWidth:
    """Return the standard deviation that the user's tolerance implies, or else the measured one."""
    if tolerance_ppm is not None:
        return MassWidth.constant(max(tolerance_ppm / TOLERANCE_SDS, MIN_SD))
    if measured_sd is None:
        advice = " If only weak peaks recur, give " + option("tolerance_ppm") + "."
        raise ValueError(NOTHING_RECURS + advice)
    return measured_sd


def _choose_kept(frequency: Floats, min_frequency: float, may_be_rare: Flags) -> Flags:
    is_kept = (frequency >= min_frequency) | may_be_rare
    if not is_kept.any():
        raise ValueError(
            f"No peak recurs in enough pixels: the commonest is in {frequency.max():.1%} of them. "
            "Lower " + option("min_frequency") + "."
        )
    return is_kept


def _signal_share(survey: IonSurvey, is_kept: Flags, backend: Backend) -> float:
    """Return the share of all ranks' signal that is in the kept ions."""
    in_ions, whole = backend.sum(np.array([survey.totals[is_kept].sum(), survey.signal.sum()]))
    return float(in_ions / max(whole, in_ions))


def _tolerance(sd: MassWidth, ions: IonWindows) -> float:
    """Return the tolerance in ppm at the ions' median m/z."""
    return TOLERANCE_SDS * float(sd.at(np.median(ions.mz)))


def _keep_columns(values: Floats, is_kept: Flags) -> Floats:
    """Move the kept columns to the front of the same memory, a few rows at a time."""
    if is_kept.all():
        return values
    n_rows = len(values)
    n_kept = np.count_nonzero(is_kept)
    packed = values.reshape(-1)[: n_rows * n_kept].reshape(n_rows, n_kept)
    for start in range(0, n_rows, 256):
        packed[start : start + 256] = values[start : start + 256].compress(is_kept, axis=1)
    return packed
