"""DeterministicAnnealing and PeakMatcher on several ranks, against one process."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score

from skda import DeterministicAnnealing
from skda._annealing import find
from skda.datasets import make_lcms_peaks, make_touching_blobs
from skda.lcms import PeakMatcher
from tests.lcms.tables import study
from tests.lcms.troubles import (
    fractionated,
    one_run_in_minutes,
    partly_identified,
    two_voltages,
    weak_peaks_uncharged,
    with_conformers,
)
from tests.mpi.launch import error_of, reassemble, run_on_ranks, share

pytestmark = pytest.mark.filterwarnings("ignore:The runs fall", "ignore:The retention times")


def awkward_study():
    """Two fractions and a blank, with unknown charges, mobility, and one run in minutes."""
    peaks = fractionated(with_conformers(weak_peaks_uncharged(study(3, 900))), 2)
    blank = peaks[peaks.run == "run1_0"].head(6).assign(run="blank", rt=lambda t: t.rt + 40)
    return one_run_in_minutes(pd.concat([peaks, blank], ignore_index=True))


def named_study():
    """Half the peaks are named, some of them far from their compound, at two voltages."""
    peaks = two_voltages(partly_identified(study(4, 500, ppm=100)))
    return peaks.assign(rt=peaks.rt + 80 * (peaks.index % 40 == 0)).sort_values(["faims", "run"])


def jobs():
    blobs = make_blobs(1500, centers=4, center_box=(-30, 30), random_state=0)[0]
    many = make_blobs(110_000, centers=4, center_box=(-30, 30), random_state=0)[0].round(2)
    paper = {"scale": (0, 2.35), "relative_scale": (5.98e-6, 0), "cutoff": 2}
    runs = study(12, 600)
    return {
        "peaks": (DeterministicAnnealing(**paper), make_lcms_peaks(20_000)[0]),
        "sheet": (DeterministicAnnealing(scale=1, cutoff=2), make_touching_blobs(40)[0]),
        "fixed": (DeterministicAnnealing(6), blobs),
        "trimmed": (DeterministicAnnealing(3, scale=3, cutoff=1), blobs),
        "chosen": (DeterministicAnnealing(), blobs[:100]),
        "summarised": (DeterministicAnnealing(5), many),
        "chosen on a summary": (DeterministicAnnealing(), many.round()),
        "matcher": (PeakMatcher(), runs.assign(rt=runs.rt + 5 * runs.run.str[3:].astype(int))),
        # Enough for every rank to weigh links, and to correct only some of the runs for that.
        "cohort": (PeakMatcher(), study(40, 600)),
        "fractions": (PeakMatcher(), awkward_study()),
        "named": (
            PeakMatcher(identity="name", keep_apart="faims", reference_run="run1"),
            named_study(),
        ),
    }


def fit_everything(comm):
    anneal, annealed = find.anneal, []

    def counting(position, *rest):
        annealed.append(len(position))
        return anneal(position, *rest)

    find.anneal = counting
    find._WAVE_SLABS = 2  # so that these small jobs take several waves, where one process takes one
    results = {}
    for name, (estimator, X) in jobs().items():
        annealed.clear()
        rows = share(len(X), comm.rank, comm.size)
        estimator = clone(estimator.set_params(backend=comm.Dup()))
        assert copy.deepcopy(estimator).backend is estimator.backend
        results[name] = pickle.dumps(estimator.fit(X.take(rows, axis=0))), sum(annealed)

    last, X = comm.rank == comm.size - 1, np.arange(12.0).reshape(6, 2)
    results["errors"] = [
        error_of(DeterministicAnnealing(2, backend="mpi").fit, X * np.nan if last else X),
        error_of(DeterministicAnnealing(2 + last, backend="mpi").fit, X),
        error_of(DeterministicAnnealing(2, backend="mpi").fit, X[:, : 1 + last]),
        error_of(DeterministicAnnealing(2, backend="mpi").fit, X[:0]),
        error_of(PeakMatcher(backend="mpi").fit, {"mz": [-1.0 if last else 1.0], "rt": [0.0]}),
    ]
    return results


@pytest.fixture(scope="module")
def alone():
    return {name: estimator.fit(X) for name, (estimator, X) in jobs().items()}


@pytest.fixture(scope="module", params=[2, 3, 4])
def ranks(request, alone):
    return run_on_ranks(fit_everything, request.param)


@pytest.mark.parametrize("name", jobs())
def test_ranks_agree_with_one_process(ranks, alone, name):
    models = [pickle.loads(rank[name][0]) for rank in ranks]
    labels = reassemble([model.labels_ for model in models])
    assert adjusted_rand_score(alone[name].labels_, labels) >= 0.999
    assert {model.n_clusters_ for model in models} == {alone[name].n_clusters_}
    X = jobs()[name][1]
    np.testing.assert_array_equal(models[-1].predict(X), models[0].predict(X))


def test_the_ranks_intensities_add_up_to_the_table(ranks, alone):
    tables = [pickle.loads(rank["matcher"][0]).intensities_ for rank in ranks]
    whole = pd.concat(tables).groupby("feature").sum(min_count=1)
    pd.testing.assert_frame_equal(whole, alone["matcher"].intensities_, check_index_type=False)


@pytest.mark.parametrize("name", ["matcher", "cohort", "fractions", "named"])
def test_every_rank_has_the_report_of_the_whole_study(ranks, alone, name):
    for rank in ranks:
        model = pickle.loads(rank[name][0])
        pd.testing.assert_frame_equal(model.runs_, alone[name].runs_)
        np.testing.assert_array_equal(model.drift_, alone[name].drift_)
        assert model.false_match_rate_ == pytest.approx(alone[name].false_match_rate_, abs=1e-4)


def test_ranks_give_the_same_names_and_q_values(ranks, alone):
    models = [pickle.loads(rank["named"][0]) for rank in ranks]
    for name in ("identities_", "q_values_"):
        joined = reassemble([getattr(model, name) for model in models])
        np.testing.assert_array_equal(joined, getattr(alone["named"], name))
    pd.testing.assert_frame_equal(models[-1].consensus_, alone["named"].consensus_)
    assert models[-1].contradiction_rate_ == alone["named"].contradiction_rate_


def test_one_connected_sheet_is_spread_over_the_ranks(ranks):
    points = np.array([rank["sheet"][1] for rank in ranks])
    assert points.min() > 0
    assert points.max() < 1.7 * points.mean()


def test_a_fault_on_one_rank_is_raised_on_all(ranks):
    last = len(ranks) - 1
    causes = [
        f"On rank {last}: Input X contains NaN",
        f"n_clusters differs: rank 0 has 2, rank {last} has 3",
        f"columns differs: rank 0 has 1, rank {last} has 2",
        "0 samples on every rank",
        f"On rank {last}: Column 'mz' has -1.0",
    ]
    for rank in ranks:
        for error, cause in zip(rank["errors"], causes, strict=True):
            assert error.startswith("ValueError")
            assert cause in error
