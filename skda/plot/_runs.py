"""How well each run of a study was aligned and matched, and how alike the runs are."""

from typing import Any

import numpy as np

from skda._core.correlated import MOST_FEATURES, correlated_features, correlated_runs
from skda._core.extras import require
from skda._core.typing import ArrayLike, Axes, DataFrame, Figure, Floats
from skda.plot._style import BLUE, UNASSIGNED, VERMILION, fitted, shorten

_MOST_NAMED = 50  # runs whose names fit down one figure
_MOST_BARS = 200  # runs. More are drawn as one outline, which is much faster.
_FEWEST_SHARED = 5  # features, below which a correlation is mostly chance
_ABOVE = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "fontsize": "small"}


def run_quality(
    matcher: Any, *, figure: Figure | None = None, intensities: ArrayLike = None
) -> Figure:
    """Draw how well each run was matched and aligned, and how it correlates with the others.

    The panels show each run's share of matched peaks, its spread in time and in m/z before and
    after alignment, and the correlations. A correlation is of log intensities, over the features
    that two runs share. It is grey where they share fewer than five. Up to fifty runs are named.
    At most 5,000 features and 500 runs are correlated, and the picture says if there are more.

    Parameters
    ----------
    matcher : PeakMatcher
        A fitted matcher.
    figure : matplotlib Figure or SubFigure, optional
        Where to draw. By default, a new figure.
    intensities : DataFrame, optional
        The matcher's `intensities_`, if they are at hand: they take time to build.

    Returns
    -------
    matplotlib Figure

    Examples
    --------
    >>> from skda import plot
    >>> from skda.datasets import make_lcms_peaks
    >>> from skda.lcms import PeakMatcher
    >>> X, _, run = make_lcms_peaks(20_000, n_runs=4, drift=10)
    >>> matcher = PeakMatcher().fit({"mz": X[:, 0], "rt": X[:, 1], "run": run})
    >>> plot.run_quality(matcher).axes[0].get_xlabel()
    'share of peaks matched'
    """
    runs = fitted(matcher, "runs_")
    if figure is None:
        pyplot = require("matplotlib.pyplot", "plot")
        figure = pyplot.figure(figsize=(14, 6), layout="constrained")
    matched, in_time, in_mz, alike = figure.subplots(1, 4, width_ratios=[1, 1, 1, 2])
    place = np.arange(len(runs))
    _draw_shares(matched, runs)
    unit = "Da" if matcher.mz_ppm_ is None else "ppm"
    _draw_spreads(in_time, runs, "rt", "spread in retention time")
    _draw_spreads(in_mz, runs, "mz", f"spread in m/z ({unit})")
    in_time.legend(ncols=2, **_ABOVE)

    intensities = matcher.intensities_ if intensities is None else intensities
    _draw_correlations(alike, intensities, len(runs), matcher.n_clusters_)
    if len(runs) <= _MOST_NAMED:
        names = [shorten(str(name)) for name in runs.index]
        size = "small" if len(runs) <= _MOST_NAMED / 2 else "x-small"
        matched.set_yticks(place, names, parse_math=False, usetex=False, fontsize=size)
    else:
        matched.set_ylabel("run, counted from 0")
    # Shared axes would each lay out a tick for every run.
    for ax in (matched, in_time, in_mz):
        ax.set_ylim(alike.get_ylim())
    for ax in (in_time, in_mz, alike):
        ax.set_yticks([])
    return figure


def _draw_shares(ax: Axes, runs: DataFrame) -> None:
    place = np.arange(len(runs))
    shares = runs["share_matched"].to_numpy()
    is_aligned = runs["aligned"].to_numpy()
    # Where no run was aligned, none stands out for that.
    is_odd = ~is_aligned & is_aligned.any()
    thickness = 0.8 if len(runs) <= _MOST_NAMED else 1
    if len(runs) <= _MOST_BARS:
        ax.barh(place[~is_odd], shares[~is_odd], thickness, color=BLUE)
    else:
        edges = np.arange(len(runs) + 1) - 0.5
        ax.stairs(np.nan_to_num(shares), edges, orientation="horizontal", fill=True, color=BLUE)
    ax.barh(place[is_odd], shares[is_odd], thickness, color=VERMILION, label="left as measured")
    ax.set(xlim=(0, 1), xlabel="share of peaks matched")
    if is_odd.any():
        ax.legend(**_ABOVE)


def _draw_spreads(ax: Axes, runs: DataFrame, axis: str, title: str) -> None:
    place = np.arange(len(runs))
    size = float(np.clip(2000 / len(runs), 4, 36))
    before = runs[f"{axis}_spread_before"].to_numpy()
    after = runs[f"{axis}_spread_after"].to_numpy()
    ax.hlines(place, before, after, "0.8", linewidth=1, zorder=1)
    ax.scatter(before, place, size, "white", edgecolors="0.3", label="as measured")
    ax.scatter(after, place, size, BLUE, linewidths=0, label="aligned")
    both = np.concatenate([before, after])
    both = both[both > 0]
    if len(both) and both.max() > 30 * both.min():
        ax.set_xscale("log")
    else:
        ax.set_xlim(0, 1.1 * both.max(initial=0) or 1)
    ax.set_xlabel(title)


def _draw_correlations(ax: Axes, intensities: DataFrame, n_runs: int, n_features: int) -> None:
    """Draw them for a study of this size, of which `intensities` may already be a sample."""
    rows = correlated_features(len(intensities))
    columns = correlated_runs(intensities.shape[1])
    correlation = _correlations(intensities.to_numpy()[np.ix_(rows, columns)])
    colours = require("matplotlib", "plot").colormaps["viridis"].with_extremes(bad=UNASSIGNED)
    limits = {"vmin": np.nanmin(correlation, initial=0.9), "vmax": 1}
    image = ax.imshow(correlation, colours, aspect="auto", interpolation="nearest", **limits)
    image.set_extent((-0.5, n_runs - 0.5, n_runs - 0.5, -0.5))
    label = "the same runs, in the same order"
    if len(columns) < n_runs:
        label = f"{len(columns):,} of the same runs, at even steps"
    if len(rows) == MOST_FEATURES < n_features:
        label += f"\nover a random sample of {MOST_FEATURES:,} features"
    ax.set(xlabel=label, xticks=[])
    if np.isnan(correlation).all():
        ax.text(0.5, 0.5, "no intensities to correlate", ha="center", transform=ax.transAxes)
    else:
        ax.figure.colorbar(image, ax=ax, label="correlation of log intensities")


def _correlations(values: Floats) -> Floats:
    """Return the correlation of each two runs over the features that they share, or NaN."""
    logs = np.log(np.where(values > 0, values, 1))
    seen = (values > 0).astype(float)
    # Entry (i, j) of each of these is a sum for run i, over the features that it shares with run j.
    n_shared = seen.T @ seen
    sums = logs.T @ seen
    with np.errstate(invalid="ignore", divide="ignore"):
        squares = (logs**2).T @ seen - sums**2 / n_shared
        products = logs.T @ logs - sums * sums.T / n_shared
        correlation = products / np.sqrt(squares * squares.T)
    both_vary = np.minimum(squares, squares.T) > 1e-9 * n_shared
    return np.where((n_shared >= _FEWEST_SHARED) & both_vary, correlation, np.nan)
