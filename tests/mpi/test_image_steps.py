import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline

from skda import MemoryConstrainedSpectral, SphericalKMeans
from skda.datasets import make_centroided, make_spiked_mixture
from skda.imaging import IonExtractor, pixel_weights
from skda.preprocessing import (
    IntensityTransformer,
    SectionScaler,
    SpatialSmoother,
    TICNormalizer,
    append_coords,
)
from tests.mpi.launch import error_of, reassemble, run_on_ranks, share


def image():
    X, _, coords = make_spiked_mixture(900, n_bins=30, n_regions=3, noise=2)
    return np.maximum(X, 0), coords


def layouts():
    """Return the pixels' positions, and the smoother's settings for them."""
    _, coords = image()
    scattered = np.random.default_rng(0).uniform(0, 1000, coords.shape)
    layers = np.arange(len(coords)) % 2
    return [
        (coords, {"sigma": 1.5}),
        (np.c_[coords, layers], {"sigma": (1, 2, 1), "method": "bilateral"}),
        (coords * [25.0, 50.0], {"positions": "any", "method": "bilateral"}),
        (np.c_[scattered, layers], {"positions": "any", "method": "bilateral"}),
    ]


def smooth_all(rows, backend):
    X, _ = image()
    return [
        SpatialSmoother(**settings, backend=backend).fit_transform(X[rows], coords=coords[rows])
        for coords, settings in layouts()
    ]


def segment(rows, backend):
    X, coords = image()
    pipeline = make_pipeline(
        TICNormalizer(n_coords=2, backend=backend),
        IntensityTransformer(n_coords=2, backend=backend),
        SpatialSmoother(1.5, method="bilateral", backend=backend),
        SphericalKMeans(3, random_state=0, backend=backend),
    )
    labels = pipeline.fit_predict(append_coords(X[rows], coords[rows]))
    return labels, pipeline[1].scale_


def segment_raw_spectra(rows, backend):
    raw = make_centroided(500, n_molecules=60, n_noise_peaks=50)
    labels = []
    for clusterer in (SphericalKMeans, MemoryConstrainedSpectral):
        pipeline = make_pipeline(
            IonExtractor(backend=backend),
            TICNormalizer(backend=backend),
            IntensityTransformer(backend=backend),
            SpatialSmoother(backend=backend),
            clusterer(4, random_state=0, backend=backend),
        )
        pipeline.fit(raw.spectra[rows], spatialsmoother__coords=raw.coords[rows])
        labels.append(pipeline[-1].labels_)
    return labels


def weigh_and_scale(rows, backend):
    """Return the pixels' weights, and their spectra with two sections that the fit did not see."""
    X, _ = image()
    rng = np.random.default_rng(2)
    sections = rng.choice(["first", "new", "newer"], len(X))
    X = X * rng.lognormal(0, 1, (len(X), 1))
    X[sections == "new"] *= np.linspace(0.5, 2, X.shape[1])
    X, sections = X[rows], sections[rows]
    scaler = SectionScaler(backend=backend)
    scaler.fit(X[sections == "first"], sections=sections[sections == "first"])
    weights = pixel_weights(X, sections=sections.tolist(), backend=backend)
    return weights, scaler.transform(X, sections)


def medians(rows, backend):
    values = np.random.default_rng(1).lognormal(0, 20, (900, 3))
    tables = [values, values.astype(np.float32), values.round(), 0 * values]
    return [IntensityTransformer(backend=backend).fit(table[rows]).scale_ for table in tables]


def run_steps(comm):
    rows = share(900, comm.rank, comm.size)
    X, coords = image()
    strip = np.array_split(np.argsort(coords[:, 1], kind="stable"), comm.size)[comm.rank]
    first_pixel = SpatialSmoother(backend=comm).fit_transform
    stretch = [slice(170), slice(0), slice(170, None)][comm.rank]
    spoilt = np.where(comm.rank == 2, np.nan, X[rows])
    smoother = SpatialSmoother(backend=comm).fit(X[rows], coords=coords[rows])
    return {
        "raw": segment_raw_spectra(stretch, comm),
        "sections": weigh_and_scale(rows, comm),
        "nan": error_of(TICNormalizer(backend=comm).fit_transform, spoilt),
        "no coords": error_of(smoother.transform, X[rows], coords[rows] if comm.rank else None),
        "smoothed": smooth_all(rows, comm),
        "strips": (strip, smooth_all(strip, comm)),
        "segments": segment(rows, comm),
        "medians": medians(rows, comm),
        "repeated": error_of(first_pixel, X[:1], coords=coords[:1]),
    }


@pytest.fixture(scope="module")
def by_rank():
    return run_on_ranks(run_steps, 3)


def test_a_pipeline_from_raw_spectra_equals_one_process(by_rank):
    for case, expected in enumerate(segment_raw_spectra(slice(None), None)):
        labels = np.concatenate([rank["raw"][case] for rank in by_rank])
        assert len(set(expected)) == 4
        assert adjusted_rand_score(expected, labels) == 1


def test_weights_and_new_sections_are_judged_by_all_their_pixels(by_rank):
    weights, scaled = weigh_and_scale(slice(None), None)
    assert weights.min() < 0.1
    assert_array_equal(reassemble([rank["sections"][0] for rank in by_rank]), weights)
    assert_allclose(reassemble([rank["sections"][1] for rank in by_rank]), scaled)


def test_every_rank_hears_of_a_mistake_on_one(by_rank):
    for rank in by_rank:
        assert "On rank 2: Input X contains NaN" in rank["nan"]
        assert "On rank 0: Pass coords" in rank["no coords"]


def test_an_image_pipeline_on_ranks_equals_one_process(by_rank):
    everything = slice(None)
    for case, expected in enumerate(smooth_all(everything, None)):
        assert_array_equal(reassemble([rank["smoothed"][case] for rank in by_rank]), expected)
        for rank in by_rank:
            strip, smoothed = rank["strips"]
            assert_array_equal(smoothed[case], expected[strip])
    labels, scale = segment(everything, None)
    assert_array_equal(reassemble([rank["segments"][0] for rank in by_rank]), labels)
    for rank in by_rank:
        assert rank["segments"][1] == scale
        assert rank["medians"] == medians(everything, None)
        assert "same coordinates" in rank["repeated"]
