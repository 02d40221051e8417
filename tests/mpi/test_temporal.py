import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.pipeline import make_pipeline

from skda import TemporalPatternMiner
from skda._backend import open_backend
from skda._core.median import quantiles_of
from skda.preprocessing import LogRatioTransformer
from tests.mpi.launch import error_of, reassemble, run_on_ranks, share
from tests.temporal import cases

SETTINGS = [
    {"missing": "skip"},
    {"missing": "match", "thresholds": 0.3, "split_by_sign": True, "min_cluster_size": 2},
    {"missing": "match", "max_distance": 2, "baseline": None},
]


def series():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 9)).cumsum(axis=1)
    return np.where(rng.random(X.shape) < 0.02, np.nan, X)


def mine(X, backend):
    miners = [TemporalPatternMiner(**options, backend=backend).fit(X) for options in SETTINGS]
    tests = [miner.significance(X, n_permutations=20, backend=backend) for miner in miners]
    return [(miner, miner.predict(X), test) for miner, test in zip(miners, tests, strict=True)]


def call_a_share(comm):
    X = cases.two_conditions(4800)[0]  # more than are sampled
    X.iloc[::7, 3:5] = np.nan
    X = X.mask(X < 19)
    X = X if comm is None else X.iloc[share(len(X), comm.rank, comm.size)]
    miner = TemporalPatternMiner(thresholds="auto", min_confidence=0.5, backend=comm).fit(X)
    tests = miner.significance(X, n_permutations=4, backend=comm)
    changes = miner.changes(X)[["confidence", "q_value"]].to_numpy()
    return miner.labels_, miner.confidence_, miner.q_values_, miner.undetected_, changes, tests


def tables():
    """Return tables of every scale. Most have rows that would mislead the rank that holds them."""
    logs = np.random.default_rng(1).normal(size=(400, 4))
    levels = np.random.default_rng(2).normal(size=(400, 1))
    amounts = 2 ** (12 + 3 * levels + logs)
    counts = np.ceil(2 ** (3 + logs))
    counts[7, 1] = 0
    nearly_ratios = logs + 8 * (np.arange(4) > 0) + 20
    nearly_ratios[1:, 0] = 0
    background = amounts.copy()
    background[0] = -1e5
    centred = logs - logs.mean(axis=1, keepdims=True)
    weak_amounts = 2 ** (1.5 + levels + logs / 4)
    ratios = (2**logs).astype(np.float32)
    return [
        amounts,
        counts,
        nearly_ratios,
        background,
        centred,
        weak_amounts,
        ratios,
        logs,
        logs + 9,
    ]


def mine_ratios(rows, backend):
    """Return what the transformer chose and said for each table, and the Pipeline's labels."""
    choices = []
    labels = []
    for table in tables():
        step = LogRatioTransformer([1, 2, 3, 4], scale="auto", reference="auto", backend=backend)
        pipeline = make_pipeline(step, TemporalPatternMiner(missing="skip", backend=backend))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            labels.append(pipeline.fit_predict(table[rows]))
        said = [str(warning.message) for warning in caught]
        choices.append((step.scale_, step.pseudocount_, step.reference_, said))
    return choices, np.column_stack(labels)


def judge_a_share(comm):
    rows = np.split(np.arange(400), [3, 3, 250][: comm.size - 1])[comm.rank]
    signed = np.where(np.arange(400)[:, None] < 300, 5, -5 * np.ones(4))[rows]
    times = [0, 1, 2, 3 + comm.rank]
    with open_backend(comm) as backend:
        quantiles = [quantiles_of(X[rows].ravel(), [0, 0.01, 0.5, 1], backend) for X in tables()]
    return {
        "mined": mine_ratios(rows, comm),
        "quantiles": quantiles,
        "signed": error_of(LogRatioTransformer(backend=comm).fit, signed),
        "times": error_of(LogRatioTransformer(times, backend=comm).fit, np.ones((2, 4))),
    }


def check_judged(by_rank):
    choices, labels = mine_ratios(slice(None), None)
    assert len({choice[:3] for choice in choices}) == 5
    assert_array_equal(np.concatenate([rank["mined"][1] for rank in by_rank]), labels)
    for rank in by_rank:
        assert rank["mined"][0] == choices
        assert_array_equal(rank["quantiles"], [np.quantile(X, [0, 0.01, 0.5, 1]) for X in tables()])
        assert f"On rank {len(by_rank) - 1}: Negative values" in rank["signed"]
        assert "times differs" in rank["times"]


def mine_a_share(comm):
    X = series()[share(1500, comm.rank, comm.size)]
    results, calls = mine(X, comm), call_a_share(comm)
    if comm.rank == comm.size - 1:
        X[3, 4] = np.inf
    return results, error_of(TemporalPatternMiner(backend=comm).fit, X), calls, judge_a_share(comm)


@pytest.mark.parametrize("n_ranks", [2, 3, 4])
def test_ranks_agree_exactly_with_one_process(n_ranks):
    alone = mine(series(), None)
    results, errors, calls, judged = zip(*run_on_ranks(mine_a_share, n_ranks), strict=True)
    check_judged(judged)
    for (expected, _, expected_test), *by_rank in zip(alone, *results, strict=True):
        for miner, predicted, test in by_rank:
            assert_array_equal(miner.patterns_, expected.patterns_)
            assert_array_equal(miner.counts_, expected.counts_)
            assert_array_equal(predicted, miner.labels_)
            assert miner.n_incomplete_ == expected.n_incomplete_
            assert_frame_equal(test, expected_test)
        assert_array_equal(reassemble([miner.labels_ for miner, *_ in by_rank]), expected.labels_)
    fault = f"ValueError: On rank {n_ranks - 1}: Input X contains infinity at row 3, column 4."
    assert set(errors) == {fault}
    *alone, expected_tests = call_a_share(None)
    *by_rank, tests = zip(*calls, strict=True)
    for parts, expected in zip(by_rank, alone, strict=True):
        assert_array_equal(reassemble(parts), expected)
    for table in tests:
        assert_frame_equal(table, expected_tests, check_exact=True)
