"""Choose the number of clusters when neither it nor a width is given."""

import math
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._typing import Array
from skda.annealing._fixed_count import cool, lloyd, shrink
from skda.annealing._mixture import Mixture, Snapshot

_FIRST_CEILING = 160
_COARSE = 8  # a coarse step removes one centre in this many


class _State(NamedTuple):
    n_clusters: int
    inertia: float
    entropy: float  # of the cluster weights


def choose_count(position: Array, weight: Array, backend: Backend) -> int:
    """Anneal past any likely count, retrace the path to one cluster, and take the best state."""
    n_points = backend.sum(np.maximum(weight, 1).sum())
    most = int(min(max(math.sqrt(2 * n_points), n_points / 5), backend.sum(len(weight))))
    low, high = position.min(axis=0, initial=np.inf), position.max(axis=0, initial=-np.inf)
    n_features = int(np.count_nonzero(backend.max(high) > backend.min(low)))
    if most < 2 or n_features == 0:
        return 1
    ceiling = min(most, _FIRST_CEILING)
    while True:
        mixture = Mixture(position, weight, ceiling, backend)
        cool(mixture, ceiling, math.inf, lambda _: None)
        best, single = _search_path(mixture, n_points, n_features)
        if ceiling == most or best.n_clusters < 0.75 * ceiling:
            break
        ceiling = min(most, 4 * ceiling)
    return (
        best.n_clusters
        if _bic(best, n_points, n_features) < _bic(single, n_points, n_features)
        else 1
    )


def _search_path(mixture: Mixture, n_points: float, n_features: int) -> tuple[_State, _State]:
    """Return the state of best Calinski-Harabasz score, and the state with one cluster."""
    top = mixture.snapshot(lloyd(mixture, math.inf))
    coarse = _retrace(mixture, top, 1, _COARSE)
    single = coarse[-1]

    def score(state: _State) -> float:
        if state.n_clusters == 1:
            return -math.inf
        if state.inertia <= 1e-24 * single.inertia:
            return 1e300 / state.n_clusters
        # Cutting a line into k parts leaves 1 / k**2 of its inertia, which is no sign of clusters.
        parts = state.n_clusters**2 if n_features == 1 else state.n_clusters
        return (single.inertia / state.inertia - 1) / (parts - 1) * (n_points - state.n_clusters)

    peak = int(np.argmax([score(state) for state in coarse]))
    above, below = (
        coarse[max(peak - 1, 0)].n_clusters,
        coarse[min(peak + 1, len(coarse) - 1)].n_clusters,
    )
    if above - below <= 2:
        return coarse[peak], single
    start = mixture.snapshot(_retrace(mixture, top, above, _COARSE)[-1].inertia)
    return max([coarse[peak], *_retrace(mixture, start, below, above)], key=score), single


def _retrace(mixture: Mixture, start: Snapshot, fewest: int, one_in: int) -> list[_State]:
    """Remove centres step by step, from `start` down to `fewest`, and return the states."""
    mixture.restore(start)
    inertia, states = lloyd(mixture, math.inf), []
    while True:
        part = mixture.mass[mixture.mass > 0] / mixture.total_weight
        states.append(_State(mixture.count, inertia, -float(part @ np.log(part))))
        if mixture.count <= fewest:
            return states
        inertia = shrink(mixture, mixture.count - max(mixture.count // one_in, 1), math.inf)


def _bic(state: _State, n_points: float, n_features: int) -> float:
    """Return the criterion for round Gaussians of one size, each point in one. Less is better."""
    fit = n_features * math.log(max(state.inertia, 1e-300)) + 2 * state.entropy
    return n_points * fit + state.n_clusters * (n_features + 1) * math.log(n_points)
