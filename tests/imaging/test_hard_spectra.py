"""Spectra on which a plainer extractor fails. Each test shows the worth of one rule."""

import numpy as np
import pytest

from skda._backend import Backend
from skda.datasets import make_profile
from skda.imaging import IonExtractor
from skda.imaging._histogram import PeakHistogram
from skda.imaging._ions import IonCriteria, find_ions
from skda.imaging._mass_width import MassWidth
from skda.io import open_imzml

pytestmark = pytest.mark.filterwarnings("error", "ignore:The ions hold only")


def ions_at(count, low=200, high=1000, seed=1):
    return np.sort(np.random.default_rng(seed).uniform(low, high, count))


def image(n_pixels, ions, *, sd=1.0, drift=10.0, share=1.0, n_noise=0, span=(200, 1000), seed=0):
    """Return spectra whose ions and noise peaks are equally strong, and each one's error."""
    rng = np.random.default_rng(seed)
    shifts = rng.normal(0, drift, n_pixels)
    spectra = []
    for shift in shifts:
        mz = ions * (1 + 1e-6 * (shift + sd * rng.normal(size=len(ions))))
        mz = np.append(mz[rng.random(len(ions)) < share], rng.uniform(*span, n_noise))
        spectra.append((mz, rng.uniform(1, 2, len(mz))))
    return spectra, shifts


def n_found(extractor, ions, ppm):
    return np.sum(1e6 * np.abs(extractor.mz_ / ions[:, None] - 1).min(axis=1) < ppm)


def test_two_ions_calibrate_a_pixel_if_they_are_most_of_its_peaks():
    spectra, shifts = image(40, ions_at(2), drift=30)
    extractor = IonExtractor().fit(spectra)
    assert len(extractor.mz_) == 2
    assert np.std(extractor.shift_ppm_ - shifts) < 2


def test_the_scatter_allows_for_what_the_fit_took_up():
    extractor = IonExtractor().fit(image(40, ions_at(4), sd=5, drift=30)[0])
    assert len(extractor.mz_) == 4
    assert 8 < extractor.tolerance_ppm_ < 22


def test_noise_peaks_that_meet_by_chance_make_no_anchor():
    ions = ions_at(40, 500, 700)
    spectra, shifts = image(60, ions, sd=40, drift=40, n_noise=110, span=(500, 700))
    assert np.std(IonExtractor().fit(spectra).shift_ppm_ - shifts) < 12


def test_pixels_with_other_ions_bring_their_own_anchors():
    first, _ = image(40, ions_at(40), drift=6)
    second, _ = image(40, ions_at(40, seed=2), drift=6, seed=1)
    assert IonExtractor().fit(first + second).tolerance_ppm_ < 4


def test_a_crowd_does_not_widen_the_tolerance_without_end():
    ions = ions_at(150, 500, 600)
    spectra, _ = image(40, ions, sd=300, drift=600, n_noise=100, span=(500, 600))
    assert IonExtractor().fit(spectra).tolerance_ppm_ < 5000


def test_decoys_keep_unit_masses_from_passing_for_a_crowd():
    spectra, _ = image(40, np.arange(300.0, 450), sd=400, drift=100)
    assert len(IonExtractor().fit(spectra).mz_) == 150


@pytest.mark.parametrize("high", [510, 550])
def test_anchors_that_match_anything_are_no_evidence(high):
    spectra, _ = image(40, ions_at(0), n_noise=150, span=(500, high))
    with pytest.raises(ValueError, match="No peak recurs"):
        IonExtractor().fit(spectra)


def test_the_tolerance_is_that_of_the_weak_peaks():
    is_strong = np.arange(450) % 3 == 0
    spectra, _ = image(40, ions_at(450), sd=np.where(is_strong, 1, 3))
    spectra = [(mz, np.where(is_strong, 9, 1)) for mz, _ in spectra]
    assert 6 < IonExtractor().fit(spectra).tolerance_ppm_ < 10


def test_an_ion_that_scatters_more_gets_a_wider_window():
    spectra, _ = image(200, ions_at(40), sd=np.where(np.arange(40) == 20, 2.5, 1))
    assert IonExtractor().fit(spectra).frequency_.min() > 0.95


def test_a_peak_in_every_one_of_three_pixels_needs_no_test():
    ions = ions_at(40)
    spectra, _ = image(3, ions, sd=2, drift=0, n_noise=2000)
    extractor = IonExtractor(tolerance_ppm=8, recalibrate=False).fit(spectra)
    assert n_found(extractor, ions, 8) >= 35


def test_ten_pixels_are_allowed_more_false_discoveries():
    ions = ions_at(200)
    spectra, _ = image(10, ions, drift=0, share=0.3, n_noise=1000)
    extractor = IonExtractor(tolerance_ppm=4, recalibrate=False).fit(spectra)
    assert n_found(extractor, ions, 4) >= 70
    assert len(extractor.mz_) <= 1.15 * n_found(extractor, ions, 4)


def test_a_tall_peak_in_one_of_a_few_pixels_is_an_ion():
    spectra, _ = image(5, ions_at(40))
    mz, intensity = spectra[2]
    spectra[2] = (np.append(mz, [333.3, 444.4]), np.append(intensity, [100, 2]))
    extractor = IonExtractor().fit(spectra)
    assert n_found(extractor, np.array([333.3]), 30) == 1
    assert len(extractor.mz_) == 41


def test_a_profiles_tolerance_allows_for_its_weakest_tops():
    spectra = make_profile(20, n_points=12_000, n_molecules=25, resolution=2500).spectra
    peak_width = 1e6 / 2500
    assert IonExtractor().fit(spectra).tolerance_ppm_ > peak_width / 3


AXIS = np.geomspace(500, 700, 20_000)
CENTRES = np.linspace(510, 690, 12)


def profile(centres, heights):
    """Return normal peaks on `AXIS` that are 500 ppm wide at half height."""
    return 16.0 ** -((2e3 * (AXIS[:, None] / centres - 1)) ** 2) @ heights


def test_a_top_that_moves_within_its_peak_is_one_ion():
    spectra = []
    for row in range(60):
        centres = CENTRES.copy()
        centres[5] *= 1 + 300e-6 * (row % 2)
        spectra.append((AXIS, profile(centres, np.full(12, 1000))))
    assert len(IonExtractor().fit(spectra).mz_) == 12


def test_spikes_of_single_ions_do_not_pass_for_narrow_peaks():
    rng = np.random.default_rng(0)
    peaks = profile(CENTRES, np.full(12, 1000)).round()
    extractor = IonExtractor(0.5).fit(
        [(AXIS, peaks + rng.poisson(0.01, 20_000)) for _ in range(20)]
    )
    assert len(extractor.mz_) == 12
    assert extractor.tolerance_ppm_ > 500 / 3


def test_a_ripple_on_a_broad_ion_is_no_valley_however_many_pixels_show_it():
    rng = np.random.default_rng(0)
    ppm = rng.normal(np.where(np.arange(20_000) % 2, 1.3, -1.3))
    histogram = PeakHistogram.of(500 * (1 + 1e-6 * ppm), MassWidth.constant(0.7))
    criteria = IonCriteria(20_000, 100, smoothing_sds=0.5, may_widen=True)
    assert len(find_ions(histogram, MassWidth.constant(0.7), criteria, Backend()).mz) == 1


def test_real_sparse_profiles_scatter_no_more_than_their_peaks_are_wide(data_dir):
    spectra = open_imzml(data_dir / "imaging/imzml/Example_Continuous.imzML")
    assert len(IonExtractor().fit(spectra).mz_) >= 15


def test_a_crowd_of_small_peaks_is_not_taken_for_noise():
    rng = np.random.default_rng(0)
    centres = np.geomspace(510, 690, 200)  # three peak widths apart
    peaks = profile(centres, np.full(200, 100))
    spectra = [(AXIS, 100 + peaks + rng.normal(size=20_000)) for _ in range(10)]
    assert n_found(IonExtractor().fit(spectra), centres, 100) == 200
