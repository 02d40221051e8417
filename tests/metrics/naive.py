"""Slow, obvious versions of the scores."""

from itertools import combinations, permutations

import numpy as np


def pairs(labels):
    everyone = combinations(range(len(labels)), 2)
    return {(i, j) for i, j in everyone if labels[i] == labels[j] != -1}


def pair_f1(true, predicted):
    due, claimed = pairs(true), pairs(predicted)
    return 2 * len(due & claimed) / (len(due) + len(claimed)) if due or claimed else 1.0


def clustering_error(true, predicted):
    names = range(max(*true, *predicted) + 1)
    renamings = ([*order, -1] for order in permutations(names))
    return min(np.mean(np.take(renaming, predicted) != true) for renaming in renamings)


def normalized_cut(affinity, labels):
    affinity = affinity - np.diag(np.diag(affinity))
    labels = np.where(labels < 0, -1 - np.arange(len(labels)), labels)
    insides = (labels == name for name in set(labels))
    return sum(affinity[inside][:, ~inside].sum() / affinity[inside].sum() for inside in insides)


def complete(X, labels, place):
    """Put each -1 in the cluster whose mean is nearest (place 0) or second nearest (1)."""
    names = np.unique(labels[labels >= 0])
    means = np.array([X[labels == name].mean(axis=0) for name in names])
    chosen = np.linalg.norm(X[:, None] - means, axis=2).argsort(axis=1)[:, place]
    return np.where(labels < 0, names[chosen], labels)
