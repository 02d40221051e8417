"""What a fit tells the user when the graph is not what was hoped for."""

import warnings

from sklearn.exceptions import ConvergenceWarning

from skda.spectral._clustering import Result

_TO_LINK = {
    "rbf": "lower gamma",
    "nearest_neighbors": "raise n_neighbors",
    "precomputed": "give weakly similar rows a small affinity above zero",
}


def warn_about(result: Result, n_clusters: int) -> None:
    """Tell the user where the graph kept the fit from doing what was asked."""
    model = result.model
    remedy = _TO_LINK.get(model.affinity, "try another affinity")
    if (n_pieces := max([0, *(each["n_pieces"] for each in model.solutions)])) > 1:
        outcome = (
            "so some unrelated groups had to share a cluster. Raise n_clusters, or"
            if n_pieces > model.width
            else "and each takes a cluster, however small it is. If they are not real regions,"
        )
        warnings.warn(
            f"The graph is disconnected: the rows fall into at least {n_pieces} groups with no "
            f"similarity between them, {outcome} {remedy} to link them.",
            UserWarning,
            stacklevel=4,
        )
    if result.n_unlinked:
        warnings.warn(
            f"The graph is disconnected: {result.n_unlinked} of the rows resemble no other, and "
            f"are labelled -1. They may be outliers. To cluster them too, {remedy}.",
            UserWarning,
            stacklevel=4,
        )
    if n_clusters < model.width:
        advice = f" To link more rows, {remedy}." if model.affinity in _TO_LINK else ""
        warnings.warn(
            f"Only {n_clusters} of {model.width} clusters were found, since this affinity tells "
            f"no more kinds of row apart.{advice}",
            ConvergenceWarning,
            stacklevel=4,
        )
    if not all(each["converged"] for each in model.solutions):
        warnings.warn(
            f"The eigenvectors did not settle, so the clusters are approximate. The graph may be "
            f"almost disconnected: {remedy}.",
            ConvergenceWarning,
            stacklevel=4,
        )
