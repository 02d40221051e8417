"""Two ways to cut the rows into subsets, and to join the subsets' embeddings into one."""

from typing import Any

import numpy as np
from scipy import linalg

from skda._typing import Array
from skda.spectral._cosine import CosineSpace, Solution
from skda.spectral._graph import GraphSpace
from skda.spectral._workers import Workers

Space = CosineSpace | GraphSpace

PROBE_ROWS = 1024


def _shuffled(space: Space, seed: int) -> Array:
    """Return the rows in a random order that ignores the order they came in."""
    by_content = space.members[np.argsort(space.positions[space.members], kind="stable")]
    return np.random.default_rng(seed).permutation(by_content)


def spread_subsets(space: Space, n_subsets: int, seed: int) -> list[Array]:
    """Deal the rows out like cards, so that each subset holds a likeness of every region."""
    order = _shuffled(space, seed)
    return [np.sort(order[first::n_subsets]) for first in range(n_subsets)]


def reconcile(space: Space, solutions: list[Solution], seed: int, workers: Workers) -> None:
    """Give each subset a "map" that turns its embedding to agree with the others'.

    Eigenvectors are fixed only up to rotation. All subsets embed the same few rows, and each is
    rotated onto the mean of those embeddings (generalised Procrustes analysis).
    """
    probe = _shuffled(space, seed)[:PROBE_ROWS]
    views = [space.embed(solution, probe, workers) for solution in solutions]
    # Equal lengths keep a few rows with extreme coordinates from deciding the rotation.
    views = [view / np.maximum(np.linalg.norm(view, axis=1, keepdims=True), 1) for view in views]
    target = max(views, key=lambda view: view.shape[1])
    for _ in range(3):
        maps = [linalg.polar(view.T @ target)[0] for view in views]
        target = sum(view @ turn for view, turn in zip(views, maps, strict=True))
    for solution, turn in zip(solutions, maps, strict=True):
        solution["map"] = turn


def seeded_subsets(
    space: Space, n_subsets: int, seed: int, workers: Workers
) -> tuple[list[Array], list[tuple[Any, float]]]:
    """Cut as Algorithm 2 does: each subset is a random row and the rows left most like it.

    Also returns the borders: each seed but the last, with the closeness at which its subset ends.
    """
    pool, subsets, borders = _shuffled(space, seed), [], []
    size = len(pool) // n_subsets
    for _ in range(n_subsets - 1):
        anchor = space.anchor(pool[0], workers)
        closeness = space.closeness(anchor, pool, workers)
        order = np.argsort(-closeness, kind="stable")
        borders.append((anchor, float(closeness[order[size - 1 : size + 1]].mean())))
        subsets.append(np.sort(pool[order[:size]]))
        pool = pool[np.sort(order[size:])]
    return [*subsets, np.sort(pool)], borders


def route(space: Space, borders: list[tuple[Any, float]], workers: Workers) -> list[Array]:
    """Return the rows that fall to each seeded subset, be they training rows or new ones."""
    pool, subsets = space.members, []
    for anchor, least in borders:
        inside = space.closeness(anchor, pool, workers) >= least
        subsets.append(pool[inside])
        pool = pool[~inside]
    return [*subsets, pool]
