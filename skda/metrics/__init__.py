"""Scores of a clustering, and scorers for `GridSearchCV`.

`calinski_harabasz_scorer`, `davies_bouldin_scorer`, `silhouette_scorer` and `adjusted_rand_scorer`
are called as ``scorer(estimator, X, y=None)``, and greater is better.
"""

from skda.metrics._agreement import clustering_error, matched_confusion_matrix, pair_f1_score
from skda.metrics._cut import normalized_cut_score
from skda.metrics._scorers import (
    adjusted_rand_scorer,
    calinski_harabasz_scorer,
    davies_bouldin_scorer,
    make_cluster_scorer,
    silhouette_scorer,
)
from skda.metrics._silhouette import silhouette_score

__all__ = [
    "adjusted_rand_scorer",
    "calinski_harabasz_scorer",
    "clustering_error",
    "davies_bouldin_scorer",
    "make_cluster_scorer",
    "matched_confusion_matrix",
    "normalized_cut_score",
    "pair_f1_score",
    "silhouette_score",
    "silhouette_scorer",
]
