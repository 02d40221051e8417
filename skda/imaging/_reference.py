"""Report m/z on an absolute scale: that of the pixels' mean error, or that of known masses."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from skda._backend import Backend
from skda._core.messages import subject
from skda._core.typing import Flags, Floats, Records
from skda._core.warn import warn
from skda.imaging._ions import TOLERANCE_SDS
from skda.imaging._mass_width import MassWidth
from skda.imaging._model import IonModel

# Each is in ppm, and is widened for an instrument whose tolerance is coarse.
_MAX_ERROR = 100.0  # between a known mass and its ion: a poorly calibrated TOF is within it
_MAX_DEPARTURE = 20.0  # of one known mass from the shared error: room for a slope
_MIN_RANGE_FOR_SLOPE = 0.2  # of the ions' m/z: over less, a slope would be mostly noise


class _SharedError(NamedTuple):
    """The error, in ppm, that all pixels share: a line in m/z."""

    intercept: float
    slope: float

    def at(self, mz: Floats) -> Floats:
        return self.intercept + self.slope * mz


def check_reference_mz(reference_mz: Any) -> Floats:
    """Return the distinct known masses, of which there may be none."""
    try:
        known = np.unique(np.asarray([] if reference_mz is None else reference_mz, np.float64))
    except (TypeError, ValueError):
        known = np.array([np.nan])
    if not (np.isfinite(known) & (known > 0)).all():
        raise ValueError(subject("reference_mz") + f" must be m/z above 0, got {reference_mz!r}.")
    return known


def to_absolute_scale(
    model: IonModel,
    fits: Records,
    frequency: Floats,
    known: Floats,
    sd: MassWidth,
    backend: Backend,
) -> tuple[Floats, Floats]:
    """Return the ions' m/z, and each pixel's error in ppm at their mean m/z.

    The ions are moved from the anchors' scale to that of the mean pixel. Known masses then take
    out the error that is left.
    """
    errors_ppm = model.calibration.errors_ppm
    mean_coefficients = _mean_of_all_pixels(fits["coefficients"], backend)
    mz = model.ions.mz * (1 + 1e-6 * errors_ppm(mean_coefficients, model.ions.mz)[0])
    shared = _fit_shared_error(known, mz, frequency, TOLERANCE_SDS * sd.at(known))
    mean_mz = model.ions.mz.mean(keepdims=True)
    own_errors = errors_ppm(fits["coefficients"] - mean_coefficients, mean_mz)[:, 0]
    return mz / (1 + 1e-6 * shared.at(mz)), own_errors + shared.at(mean_mz)


def _mean_of_all_pixels(coefficients: Floats, backend: Backend) -> Floats:
    """Return the mean as one row. The first rank adds all up, so it rounds as in one process."""
    parts = backend.collect(coefficients)
    mean = np.concatenate(parts).mean(axis=0, keepdims=True) if backend.rank == 0 else np.empty(0)
    return backend.broadcast(mean)


def _fit_shared_error(
    known: Floats, mz: Floats, frequency: Floats, tolerance: Floats
) -> _SharedError:
    """Match known masses to ions, and fit their errors. `tolerance` is given at each known mass."""
    if not len(known):
        return _SharedError(0.0, 0.0)
    errors = 1e6 * (mz / known[:, None] - 1)  # by known mass and ion
    max_error = np.maximum(_MAX_ERROR, 10 * tolerance)
    max_departure = np.maximum(_MAX_DEPARTURE, 5 * tolerance)
    shared = _SharedError(_vote_for_error(errors, frequency, max_error, max_departure), 0.0)

    is_used = np.zeros(len(known), bool)
    for limit in (max_departure, tolerance):
        nearest = np.abs(errors - shared.at(known)[:, None]).argmin(axis=1)
        nearest_errors = errors[np.arange(len(known)), nearest]
        is_matched = np.abs(nearest_errors - shared.at(known)) <= limit
        if not is_matched.any():
            break
        is_used = is_matched
        shared = _fit_line(known[is_used], nearest_errors[is_used], float(np.ptp(mz)))
    _warn_of_unused(known, is_used)
    return shared


def _vote_for_error(
    errors: Floats, frequency: Floats, max_error: Floats, max_departure: Floats
) -> float:
    """Return the error at which most known masses have a frequent ion, favouring small errors."""
    masses, ions = np.nonzero(np.abs(errors) <= max_error[:, None])
    if not len(masses):
        message = f"No ion lies within {max_error.min():.0f} ppm of any mass in "
        advice = ". Give the m/z of ions, with their adducts, and not neutral masses."
        raise ValueError(message + subject("reference_mz") + advice)
    candidates = errors[masses, ions]

    def support(error: float) -> float:
        closeness = np.exp(-2 * ((candidates - error) / max_departure[masses]) ** 2)
        best_votes = np.zeros(len(errors))
        np.maximum.at(best_votes, masses, closeness * (1 + frequency[ions]))
        return best_votes.sum() * np.exp(-abs(error) / max_error.min())

    return float(max(candidates, key=support))


def _fit_line(known: Floats, errors: Floats, range_of_ions: float) -> _SharedError:
    """Return Siegel's line of repeated medians, or the median error if the masses lie close."""
    if np.ptp(known) <= _MIN_RANGE_FOR_SLOPE * range_of_ions:
        return _SharedError(float(np.median(errors)), 0.0)
    line = stats.siegelslopes(errors, known)
    return _SharedError(float(line.intercept), float(line.slope))


def _warn_of_unused(known: Floats, is_used: Flags) -> None:
    unused = known[~is_used]
    if len(unused):
        listed = ", ".join(f"{mass:.10g}" for mass in unused[:10])
        message = f"{len(unused)} of the {len(known)} masses in " + subject("reference_mz")
        warn(message + f" fit no ion, and were not used: {listed}.")
