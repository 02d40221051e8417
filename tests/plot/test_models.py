import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError

from skda import DeterministicAnnealing, MemoryConstrainedSpectral, TemporalPatternMiner, plot
from skda.datasets import make_lcms_peaks, make_spiked_mixture
from skda.lcms import PeakMatcher
from tests.lcms.tables import study

WIDTHS = {"scale": (0, 2.35), "relative_scale": (6e-6, 0)}
SERIES = np.array([[1, 2, 1], [3, 4, -5], [11, 30, 2], [-1, -2, -3]])


@pytest.fixture(scope="module")
def peaks():
    X, _, run = make_lcms_peaks(4000, n_runs=4, drift=3)
    return pd.DataFrame({"mz": X[:, 0], "rt": X[:, 1], "run": run})


class Aligned(BaseEstimator):
    def __init__(self, drift):
        self.drift = self.drift_ = drift

    def fit(self, X):
        return self


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ellipses(ax):
    """Return their centres and radii."""
    outlines = np.array(ax.collections[-1].get_segments())
    low, high = outlines.min(axis=1), outlines.max(axis=1)
    return (low + high) / 2, (high - low) / 2


@pytest.mark.parametrize(("cutoff", "name"), [(2, "cutoff"), (None, "width")])
def test_ellipses_are_the_cutoff_at_each_centre(ax, cutoff, name):
    X = np.array([[500.001, 60], [500.002, 60.5], [1000.3, 90], [1000.301, 89], [800, 30]])
    model = DeterministicAnnealing(**WIDTHS, cutoff=cutoff).fit(X)
    centres, radii = ellipses(plot.peak_map(model, X, window="all", ax=ax))
    np.testing.assert_allclose(centres, model.cluster_centers_)
    np.testing.assert_allclose(radii, (cutoff or 1) * (centres * [6e-6, 0] + [0, 2.35]))
    assert ax.collections[1].get_offsets().tolist() == [[800, 30]] * bool(cutoff)
    assert legend(ax)[-1] == name


@pytest.mark.parametrize("tolerance", [{}, {"mz_da": 0.01}])
def test_a_matcher_s_members_lie_within_their_ellipses(ax, peaks, tolerance):
    matcher = PeakMatcher(**tolerance).fit(peaks)
    centres, radii = ellipses(plot.peak_map(matcher, window="all", ax=ax))
    labels = matcher.labels_[matcher.labels_ >= 0]
    offsets = (matcher.corrected_[matcher.labels_ >= 0] - centres[labels]) / radii[labels]
    assert 0.4 < np.linalg.norm(offsets, axis=1).max() <= 1.001


def test_the_default_window_zooms_until_ellipses_show(ax, peaks):
    X = peaks[["mz", "rt"]]
    plot.peak_map(DeterministicAnnealing(**WIDTHS, cutoff=2).fit(X), X, ax=ax)
    assert ellipses(ax)[1][:, 0].min() > np.ptp(ax.get_xlim()) / 100
    assert ax.get_xlabel() == "mz"


def test_a_window_draws_only_what_it_holds(ax, peaks):
    matcher = PeakMatcher().fit(peaks)
    plot.peak_map(matcher, window=((700, 750), (0, 100)), ax=ax)
    mz, rt = matcher.corrected_.T
    drawn = sum(len(points.get_offsets()) for points in ax.collections[:2])
    assert drawn == np.sum((mz >= 700) & (mz <= 750) & (rt <= 100))


def test_a_model_without_widths_has_no_ellipses(ax):
    X = np.random.default_rng(0).normal(size=(40, 3))
    plot.peak_map(DeterministicAnnealing(2).fit(X), X, ax=ax)
    assert legend(ax) == ["member", "centre"]


def test_cluster_counts_run_from_hot_to_cold(ax, peaks):
    matcher = PeakMatcher().fit(peaks)
    plot.cluster_counts(matcher, ax=ax)
    plot.cluster_counts(matcher, ax=ax)
    assert ax.xaxis_inverted()
    assert ax.lines[0].get_ydata()[-1] == matcher.history_["n_clusters"][-1]
    assert ax.lines[0].get_color() != ax.lines[1].get_color()


def test_run_names_are_drawn_as_text(ax):
    names = ["_blank", r"$\nonsense{$", "a $5 and $6"]
    plot.drift_curves(Aligned(pd.DataFrame(np.eye(3), columns=names)), ax=ax)
    ax.figure.savefig(io.BytesIO(), format="png")
    assert legend(ax) == names


def test_of_a_thousand_runs_those_that_drift_most_are_named(ax):
    plot.drift_curves(Aligned(pd.DataFrame(np.outer([0, -1], np.arange(1000)))), ax=ax)
    assert legend(ax) == ["999", "998", "997", "996", "995", "995 other runs"]
    assert len(ax.collections[0].get_segments()) == 995


def test_the_eigengap_is_marked(ax):
    model = MemoryConstrainedSpectral(3, random_state=0).fit(make_spiked_mixture(300)[0])
    values, mark = plot.eigengap(model, ax=ax).lines
    assert values.get_ydata().tolist() == model.eigenvalues_[1:].tolist()
    assert mark.get_xdata()[0] == 3.5


@pytest.mark.parametrize(
    ("X", "times"),
    [
        (SERIES, [0, 1, 2, 3]),
        (pd.DataFrame(SERIES), [0, 1, 2, 3]),
        (pd.DataFrame(SERIES, columns=["2", "5", "30"]), [0, 2, 5, 30]),
        (pd.DataFrame(SERIES[:, ::-1], columns=pd.Index([30, 5, 2], name="time")), [0, 2, 5, 30]),
    ],
)
def test_panels_show_the_median_on_a_true_time_axis(X, times):
    figure = plot.pattern_panels(TemporalPatternMiner().fit(X), X, figure=Figure())
    assert [ax.get_title() for ax in figure.axes] == ["0: UUD\nn = 3", "1: DDD\nn = 1"]
    assert figure.axes[0].lines[0].get_xdata().tolist() == times
    assert figure.axes[0].lines[0].get_ydata().tolist() == [0, 3, 4, 1]


def test_panels_can_be_chosen_and_carry_p_values():
    miner = TemporalPatternMiner(None).fit(SERIES)
    options = {"clusters": [1], "times": [0, 5, 6], "significance": miner.significance(SERIES)}
    (ax,) = plot.pattern_panels(miner, SERIES, figure=Figure(), **options).axes
    assert ax.get_title().startswith("1: DD\nn = 1, adj. p = ")
    assert ax.lines[0].get_xdata().tolist() == [0, 5, 6]


def test_bad_input_is_named():
    X = [[1.0, 1.0], [5.0, 5.0]]
    model, miner = DeterministicAnnealing(2).fit(X), TemporalPatternMiner().fit(X)
    with pytest.raises(NotFittedError):
        plot.peak_map(PeakMatcher())
    for draw, message in [
        (lambda: plot.peak_map(model), "X is needed"),
        (lambda: plot.peak_map(model, X, window=((2, 1), (0, 1))), "window must be"),
        (lambda: plot.peak_map(miner, X), "model must be"),
        (lambda: plot.eigengap(model), "eigenvalues_"),
        (lambda: plot.pattern_panels(miner, X, clusters=[1]), "labels from 0 to 0"),
        (lambda: plot.pattern_panels(miner, X, times=[1]), "times has 1 entries"),
    ]:
        with pytest.raises(ValueError, match=message):
            draw()


def test_a_matcher_s_count_is_led_on_to_its_features(ax):
    matcher = PeakMatcher().fit(study(4, seen=0.5))
    plot.cluster_counts(matcher, ax=ax)
    assert ax.collections[-1].get_offsets()[0, 1] == matcher.n_clusters_
    assert f", {matcher.n_clusters_} features remain" in ax.get_title()


def test_matched_peaks_lie_over_unmatched_ones_and_over_the_ellipses(ax):
    plot.peak_map(PeakMatcher().fit(study(4, seen=0.5)), window="all", ax=ax)
    assert legend(ax) == ["matched", "unmatched", "centre", "cutoff"]
    assert ax.collections[0].get_zorder() > max(other.get_zorder() for other in ax.collections[1:])


@pytest.mark.parametrize("n_runs", [3, 60])
def test_the_picture_of_quality_holds_the_report_and_the_correlations(n_runs):
    matcher = PeakMatcher().fit(study(n_runs, 200).replace({"run": {"run1": "$\\x{$"}}))
    figure = plot.run_quality(matcher)
    figure.canvas.draw()
    matched, in_time, _, alike = figure.axes[:4]
    runs = matcher.runs_
    np.testing.assert_allclose([bar.get_width() for bar in matched.patches], runs.share_matched)
    np.testing.assert_allclose(in_time.collections[-1].get_offsets()[:, 0], runs.rt_spread_after)
    np.testing.assert_allclose(alike.images[0].get_array(), np.log(matcher.intensities_).corr())


@pytest.mark.filterwarnings("ignore:Too few")
@pytest.mark.parametrize("n_runs", [1, 3])
def test_the_picture_of_quality_says_when_there_is_nothing_to_correlate(n_runs):
    figure = plot.run_quality(PeakMatcher().fit(study(n_runs, 200).drop(columns="intensity")))
    figure.canvas.draw()
    assert figure.axes[3].texts[0].get_text() == "no intensities to correlate"


def test_the_picture_of_quality_says_when_it_correlates_a_sample(monkeypatch):
    monkeypatch.setattr("skda._core.correlated._MOST_RUNS", 3)
    monkeypatch.setattr("skda.plot._runs._MOST_BARS", 3)
    matcher = PeakMatcher().fit(study(5, 200))
    matched, _, _, alike = plot.run_quality(matcher).axes[:4]
    np.testing.assert_allclose(matched.patches[0].get_data().values, matcher.runs_.share_matched)
    expected = np.log(matcher.intensities_.iloc[:, [0, 2, 4]]).corr()
    np.testing.assert_allclose(alike.images[0].get_array(), expected)
    assert alike.get_xlabel() == "3 of the same runs, at even steps"
    assert alike.get_ylim() == (4.5, -0.5)


def test_matches_are_counted_up_to_each_q_value(peaks):
    matcher = PeakMatcher().fit(peaks)
    q_values = matcher.q_values_
    ax = plot.match_counts(matcher, max_q=np.nanmedian(q_values))
    thresholds, counts = ax.lines[0].get_data()
    assert counts.tolist() == [np.sum(q_values <= threshold) for threshold in thresholds]
    assert counts[-1] == np.sum(matcher.labels_ >= 0)
    n_kept = np.sum(q_values <= np.nanmedian(q_values))
    assert f": {n_kept:,} of {counts[-1]:,} peaks" in ax.get_legend().get_texts()[0].get_text()
    twice = plot.match_counts(matcher, counts=2 * pd.Series(q_values).value_counts())
    assert twice.lines[0].get_ydata().tolist() == (2 * counts).tolist()
