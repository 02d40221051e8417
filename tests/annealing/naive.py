"""Section 2 of the paper, written the slow and obvious way: every point meets every centre."""

import numpy as np
from scipy.special import logsumexp


def squared_widths(X, centres, scale, relative):
    widths = np.asarray(scale) + np.asarray(relative) * np.abs(centres)
    return (((X[:, None] - centres) / widths) ** 2).sum(axis=2)


def expect(X, centres, p, temperature, cutoff, scale=1.0, relative=0.0):
    """Return memberships (equation 11, sponge last) and the free energy (9)."""
    cost = squared_widths(X, centres, scale, relative) / 2
    cost = np.c_[cost, np.full(len(X), cutoff**2 / 2)]
    logs = np.log(np.r_[p, 0.1 * p.mean()]) - cost / temperature
    log_partition = logsumexp(logs, axis=1, keepdims=True)
    return np.exp(logs - log_partition), -temperature * log_partition.sum()


def maximise(X, memberships):
    """Return centres (equation 12) and weights (13)."""
    mass = np.maximum(memberships[:, :-1].sum(axis=0), 1e-300)
    return memberships[:, :-1].T @ X / mass[:, None], mass / len(X)


def anneal(X, scale, relative, cutoff, cooling=0.85):
    """Cool one system from one cluster, with small displacements and true-coordinate widths."""
    centres, p = X.mean(axis=0, keepdims=True), np.ones(1)
    temperature = 2 * squared_widths(X, centres, scale, relative).mean()
    while temperature > 0.01:
        reach = cutoff * max(9 * temperature, 1)
        for _ in range(20):
            memberships, _ = expect(X, centres, p, temperature, reach, scale, relative)
            centres, p = maximise(X, memberships)
        children, weights = [], []
        for k in np.argsort(-p):
            width = np.asarray(scale) + np.asarray(relative) * np.abs(centres[k])
            mass = p[k] * len(X)
            close = [(((centres[k] - other) / width) ** 2).sum() < 0.5 for other in children]
            if mass < 0.5 or (temperature < 0.1 and any(close)):
                continue
            offsets = (X - centres[k]) / width
            values, vectors = np.linalg.eigh((offsets.T * memberships[:, k]) @ offsets / mass)
            if temperature > 0.1 and values[-1] > max(
                1.3 * temperature, (1 + 2.3 / mass**0.5) ** 2 / 9
            ):
                step = 0.2 * np.sqrt(values[-1]) * vectors[:, -1] * width
                children += [centres[k] + step, centres[k] - step]
                weights += [p[k] / 2] * 2
            else:
                children.append(centres[k])
                weights.append(p[k])
        centres, p = np.array(children), np.array(weights)
        temperature *= cooling
    return assign(X, centres, np.ones(len(centres)), cutoff, scale, relative)


def assign(X, centres, p, cutoff, scale, relative):
    """Return the likeliest centre within the cutoff, or -1."""
    squared = np.c_[squared_widths(X, centres, scale, relative), np.full(len(X), np.inf)]
    cost = np.where(squared <= cutoff**2, squared / 2 - np.log(np.r_[p, 1]) / 9, np.inf)
    return np.where(np.isfinite(cost.min(axis=1)), cost.argmin(axis=1), -1)


def lloyd_inertia(X, truth):
    """Return the inertia that Lloyd's algorithm reaches from the true centres."""
    labels = np.unique(truth, return_inverse=True)[1]
    while True:
        centres = np.array([X[labels == k].mean(axis=0) for k in range(labels.max() + 1)])
        squared = (X**2).sum(axis=1)[:, None] - 2 * X @ centres.T + (centres**2).sum(axis=1)
        if (squared.argmin(axis=1) == labels).all():
            return ((X - centres[labels]) ** 2).sum()
        labels = squared.argmin(axis=1)
