import joblib
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import MaxAbsScaler

from skda import metrics
from skda.model_selection import FullData
from tests.integration.jobs import jobs

SCORERS = ["calinski_harabasz", "davies_bouldin", "silhouette", "adjusted_rand"]
# A parameter, its candidates, and the one that gives the three true groups.
GRIDS = {
    "annealing": ("scale", [0.02, 0.5, 50], 0.5),
    "annealing_count": ("n_clusters", [2, 3, 6], 3),
    "patterns": ("thresholds", [0.01, 0.2, 50], 0.2),
    "spherical": ("n_clusters", [2, 3, 6], 3),
    "spectral": ("n_clusters", [2, 3, 6], 3),
}


@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("parallel", ["loky", "threading"])
@pytest.mark.parametrize("cv", [FullData(), 2], ids=["full", "folds"])
def test_every_scorer_finds_the_true_setting(name, parallel, cv):
    estimator, X, truth = jobs()[name]
    parameter, candidates, true_setting = GRIDS[name]
    search = GridSearchCV(
        Pipeline([("scale", MaxAbsScaler()), ("cluster", estimator)]),
        {f"cluster__{parameter}": candidates},
        scoring={scorer: getattr(metrics, f"{scorer}_scorer") for scorer in SCORERS},
        refit="silhouette",
        cv=cv,
        n_jobs=2,
        error_score="raise",
    )
    with joblib.parallel_config(backend=parallel):
        search.fit(X, truth)
    for scorer in SCORERS:
        ranks = search.cv_results_[f"rank_test_{scorer}"]
        assert [candidates[i] for i in (ranks == 1).nonzero()[0]] == [true_setting], scorer
    assert metrics.clustering_error(truth, search.predict(X)) == 0
