import numpy as np
import pytest
from scipy import sparse
from sklearn.metrics import adjusted_rand_score

from tests.mpi.launch import error_of, reassemble, run_on_ranks, share
from tests.spectral.cases import spectra, spectral

CASES = {
    "exact": (np.asarray, {}),
    "exact, sparse": (sparse.csr_array, {}),
    "exact, wide": (lambda X: np.tile(X, 20), {}),
    "eigengap, refined": (np.asarray, {"n_clusters": "auto", "refine": True}),
    "cosine landmarks": (np.asarray, {"method": "landmarks"}),
    "rbf landmarks": (np.asarray, {"affinity": "rbf", "method": "landmarks"}),
    "euclidean landmarks": (sparse.csr_array, {"affinity": "euclidean", "method": "landmarks"}),
    "neighbour landmarks": (np.asarray, {"affinity": "nearest_neighbors", "method": "landmarks"}),
}
REFUSED = [("rbf", "exact"), ("cosine", "subsets"), ("precomputed", "auto")]


def data():
    X = spectra(2500, noise=1.0)[0].copy()
    X[::100] = 0
    X[1::10] = X[1]
    return X


def fit_shares(comm):
    mine = data()[share(2500, comm.rank, comm.size)]
    models = {
        name: spectral(**settings, backend=comm, n_jobs=1).fit(layout(mine))
        for name, (layout, settings) in CASES.items()
    }
    spoilt = np.where(comm.rank == comm.size - 1, np.nan, mine)
    return {
        "models": models,
        "auto": spectral(4, "rbf", "auto", n_landmarks=50, backend=comm).fit(mine).method_,
        "refusals": [error_of(spectral(4, *case, backend=comm).fit, mine) for case in REFUSED],
        "nan": error_of(spectral(backend=comm).fit, spoilt),
        "budget": error_of(spectral(backend=comm, max_memory=9).fit, mine),
    }


@pytest.fixture(scope="module", params=[2, 3, 4])
def ranks(request):
    return run_on_ranks(fit_shares, request.param)


@pytest.mark.parametrize("name", CASES)
def test_ranks_agree_with_one_process(ranks, name):
    layout, settings = CASES[name]
    X, models = layout(data()), [rank["models"][name] for rank in ranks]
    alone, labels = spectral(**settings).fit(X), reassemble([model.labels_ for model in models])
    assert adjusted_rand_score(alone.labels_, labels) >= 0.999
    for model in models:
        np.testing.assert_allclose(model.eigenvalues_, alone.eigenvalues_, atol=1e-6)
        np.testing.assert_array_equal(model.predict(X), labels)


def test_auto_chooses_what_can_be_distributed(ranks):
    assert {rank["auto"] for rank in ranks} == {"landmarks"}


def test_refusals_and_faults_reach_every_rank(ranks):
    for rank in ranks:
        for (affinity, method), error in zip(REFUSED, rank["refusals"], strict=True):
            assert f"method={method!r} with affinity={affinity!r} cannot be distributed" in error
        assert f"On rank {len(ranks) - 1}: Input X contains NaN" in rank["nan"]
        assert "max_memory is too small" in rank["budget"]
