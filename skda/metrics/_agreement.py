"""How well a labelling agrees with the truth."""

from typing import Any

from skda.metrics._labels import count_pairs, cross, encode_both, sizes_of


def pair_f1_score(labels_true: Any, labels_pred: Any) -> float:
    """Return the F1 score over pairs of rows: were they put together when they belong together?

    Each -1, in either labelling, is a cluster of its own. Where -1 in the truth means
    "unknown", leave those rows out first.

    Parameters
    ----------
    labels_true, labels_pred : array-like of shape (n_samples,)
        The two labellings. The score is symmetric.

    Returns
    -------
    float
        From 0 to 1. It is 1 if neither labelling pairs any rows.

    Examples
    --------
    >>> from skda.metrics import pair_f1_score
    >>> pair_f1_score([0, 0, 0, 1, 1], [5, 5, -1, -1, -1])
    0.4
    """
    true, predicted = encode_both(labels_true, labels_pred)
    claimed = count_pairs(sizes_of(true)) + count_pairs(sizes_of(predicted))
    return 2 * count_pairs(cross(true, predicted).counts) / claimed if claimed else 1.0
