"""How many matches are kept at each q-value."""

from typing import Any

import numpy as np

from skda._core.typing import Axes, Series
from skda.plot._style import BLUE, VERMILION, axes_or_new, fitted

_USUAL_Q = 0.01  # the threshold that most studies take, which the axis always reaches


def match_counts(
    matcher: Any,
    *,
    max_q: float | None = None,
    ax: Axes | None = None,
    counts: Series | None = None,
) -> Axes:
    """Draw the number of matched peaks that each threshold on their q-values would keep.

    Parameters
    ----------
    matcher : PeakMatcher
        A fitted matcher.
    max_q : float, optional
        A threshold to mark, with the number that it keeps.
    ax : matplotlib Axes, optional
        Where to draw. By default, in a new figure.
    counts : Series, optional
        The number of peaks that have each q-value, as `value_counts` gives it. By default the
        matcher's are counted, which under MPI are only those of this rank.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from skda import plot
    >>> from skda.datasets import make_lcms_peaks
    >>> from skda.lcms import PeakMatcher
    >>> X, _, run = make_lcms_peaks(4000, n_runs=4, drift=3)
    >>> matcher = PeakMatcher().fit({"mz": X[:, 0], "rt": X[:, 1], "run": run})
    >>> counts = plot.match_counts(matcher).lines[0].get_ydata()
    >>> bool(counts[-1] == (matcher.labels_ >= 0).sum())
    True
    """
    q_values = fitted(matcher, "q_values_")
    if counts is None:
        q_values, n_peaks = np.unique(q_values[~np.isnan(q_values)], return_counts=True)
    else:
        counts = counts.sort_index()
        q_values = counts.index.to_numpy()
        n_peaks = counts.to_numpy()
    totals = np.append(0, np.cumsum(n_peaks))
    marked = _USUAL_Q if max_q is None else max_q
    end = 1.1 * max(q_values.max(initial=0), marked, _USUAL_Q)
    thresholds = np.unique(np.r_[0, q_values, end])
    ax = axes_or_new(ax)
    kept = totals[np.searchsorted(q_values, thresholds, "right")]
    ax.plot(thresholds, kept, color=BLUE, drawstyle="steps-post")
    n_kept = totals[np.searchsorted(q_values, marked, "right")]
    name = f"q = {marked:g}: {n_kept:,} of {totals[-1]:,} peaks"
    ax.axvline(marked, color=VERMILION, linestyle="--", label=name)
    ax.set(xlim=(-0.02 * end, end), ylim=(0, 1.05 * max(totals[-1], 1)))
    ax.set(xlabel="q-value", ylabel="matched peaks at or under it")
    ax.locator_params("y", integer=True)
    ax.legend(loc="lower right", framealpha=1)
    return ax
