import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from skda.metrics import normalized_cut_score
from tests.metrics import naive

rng = np.random.default_rng(0)
X, LABELS = 5 * rng.normal(size=(80, 4)), rng.integers(-1, 5, 80)
AFFINITIES = {
    "cosine": 2 - cdist(X, X, "cosine"),
    "euclidean": 1 / (1 + cdist(X, X)),
    "rbf": np.exp(-0.01 * cdist(X, X) ** 2),
}


@pytest.mark.parametrize("affinity", AFFINITIES)
@pytest.mark.parametrize("layout", [np.asarray, sparse.csr_matrix])
def test_equals_the_definition(affinity, layout):
    expected = pytest.approx(naive.normalized_cut(AFFINITIES[affinity], LABELS))
    assert normalized_cut_score(layout(X), LABELS, affinity=affinity, gamma=0.01) == expected
    given = layout(AFFINITIES[affinity])
    assert normalized_cut_score(given, LABELS, affinity="precomputed") == expected


def test_zero_rows_are_left_out_under_cosine():
    padded = normalized_cut_score(np.r_[X, np.zeros((2, 4))], [*LABELS, -1, 0])
    assert padded == pytest.approx(normalized_cut_score(X, LABELS))


@pytest.mark.parametrize(
    ("affinity", "message"), [("rbf", "gamma"), ("cos", "affinity"), ("precomputed", "negative")]
)
def test_bad_input(affinity, message):
    with pytest.raises(ValueError, match=message):
        normalized_cut_score(-np.ones((2, 2)), [0, 1], affinity=affinity)
