import numpy as np
from numpy.testing import assert_array_equal

from skda.datasets import make_centroided, make_profile
from skda.imaging import IonExtractor
from tests.imaging.raw_troubles import detector_steps, saturating, small_region
from tests.mpi.launch import error_of, run_on_ranks


def images():
    centroids = make_centroided(300, n_molecules=60, n_noise_peaks=50).spectra
    centroids[100] = ([], [])  # it borrows from two ranks
    centroids[90:92] = small_region(centroids[90:92], np.zeros((2, 2)))[0]
    profiles = make_profile(120, n_points=9000, n_molecules=20, resolution=2000).spectra
    return centroids, profiles, detector_steps(centroids[110:230]), saturating(150)[0]


def extract(spectra, backend):
    extractor = IonExtractor(backend=backend)
    return extractor.fit_transform(spectra), extractor.shift_ppm_, extractor.mz_


def short_runs():
    """Return spectra, and where to cut them so that a rank has few confident pixels or none."""
    spectra = make_centroided(80, n_molecules=60, n_noise_peaks=50, drift_ppm=30).spectra
    faint = [(mz[-2:], intensity[-2:]) for mz, intensity in spectra]
    mixed = [(faint if row in (0, 1, 39, 41, 42, 79) else spectra)[row] for row in range(80)]
    return [(mixed, 40, 42), (mixed, 2, 79), (spectra[40:42], 1, 1)]


def extract_a_stretch(comm):
    rows = [slice(100), slice(0), slice(100, None)][comm.rank]
    stretches = [spectra[rows] for spectra in images()]
    damaged = stretches[0] + [([np.nan], [1])] * (comm.rank == 2)
    results = [extract(spectra, comm) for spectra in stretches]
    for spectra, first, second in short_runs():
        shares = spectra[:first], spectra[first:second], spectra[second:]
        results.append(extract(shares[comm.rank], comm))
    return results, error_of(IonExtractor(backend=comm).fit, damaged)


def test_ranks_agree_exactly_with_one_process():
    alone = [extract(spectra, None) for spectra in images()]
    alone += [extract(spectra, None) for spectra, _, _ in short_runs()]
    results, errors = zip(*run_on_ranks(extract_a_stretch, 3), strict=True)
    for (X, shifts, mz), *by_rank in zip(alone, *results, strict=True):
        assert_array_equal(np.concatenate([part[0] for part in by_rank]), X)
        assert_array_equal(np.concatenate([part[1] for part in by_rank]), shifts)
        assert_array_equal([part[2] for part in by_rank], [mz] * 3)
    assert all("NaN" in error for error in errors)
