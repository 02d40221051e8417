"""Tolerances for runs that are too small or too unlike to be calibrated."""

import numpy as np

from skda._kernels.lcms.errors import MZ, RT
from skda._typing import Array
from skda.lcms._links import Links
from skda.lcms._sample import Sample

# Only where no two runs have a mass in common: in ppm, and in the unit of the times.
LAST_RESORT = np.array([10.0, 30.0])
_MOST_LINKS = 32
_LIMITS = 2.0 ** np.arange(-14, 1.5, 0.5)  # in Da, from the best Orbitrap to the worst ion trap
_DECOY_SHIFTS = 1.0005 * np.array([-7, -5, 5, 7])  # whole masses of organic ions, past isotopes
_CONVINCING = 4.0  # a log likelihood ratio
_WIDEST_RT = 0.1  # of the gradient: a few pairs further apart are likelier isomers than drift


def nearest_mass_tolerances(sample: Sample, tried: Links) -> Array | None:
    """Return tolerances from peaks whose nearest mass in another run beats chance, if any do.

    They are in the units of the sample, and are widened where such pairs are few.
    """
    gaps, errors, expected = [], [], np.zeros(len(_LIMITS))
    for first, second in tried.runs[np.argsort(-tried.significance, kind="stable")[:_MOST_LINKS]]:
        mz, other = sample.mz[sample.of(first)], sample.mz[sample.of(second)]
        nearest = _nearest(other, mz)
        gaps.append(np.abs(other[nearest] - mz))
        errors.append(
            sample.X[sample.of(first), : RT + 1] - sample.X[sample.of(second)][nearest, : RT + 1]
        )
        decoys = (mz[:, None] + _DECOY_SHIFTS).ravel()
        by_decoys = _count_within(np.abs(other[_nearest(other, decoys)] - decoys)) / len(
            _DECOY_SHIFTS
        )
        # A few decoys may all miss, so chance is at least that of evenly spread masses.
        expected += np.maximum(
            by_decoys, -len(mz) * np.expm1(-2 * _LIMITS * len(other) / other[-1])
        )
    if not gaps:
        return None
    gap = np.concatenate(gaps)
    found = np.maximum(_count_within(gap), expected)
    evidence = found * np.log(found / expected) - (found - expected)
    if evidence.max() < _CONVINCING:
        return None
    # The best limit cuts off the far half of a few true pairs, so take some more.
    error = np.abs(np.concatenate(errors)[gap <= 2 * _LIMITS[evidence.argmax()]])
    # Three deviations of one peak are about three times the median difference of two.
    tolerances = 3 * np.median(error, axis=0) * (1 + 1 / np.sqrt(len(error)))
    widest = max(_WIDEST_RT * np.ptp(sample.X[:, RT]), LAST_RESORT[RT])
    return np.array([tolerances[MZ], min(tolerances[RT], widest)])


def _nearest(values: Array, wanted: Array) -> Array:
    """Return the index in sorted `values` of the nearest to each of `wanted`."""
    return np.searchsorted((values[1:] + values[:-1]) / 2, wanted)


def _count_within(gaps: Array) -> Array:
    return np.searchsorted(np.sort(gaps), _LIMITS, "right")
