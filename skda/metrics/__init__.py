"""Scores of a clustering, and scorers for `GridSearchCV`."""

from skda.metrics._agreement import pair_f1_score

__all__ = ["pair_f1_score"]
