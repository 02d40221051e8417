import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from skda import TemporalPatternMiner
from skda.preprocessing import LogRatioTransformer
from tests.preprocessing import naive

NAN = np.nan


def replicated(rows, columns):
    columns = pd.MultiIndex.from_tuples(columns, names=["time", "replicate"])
    return pd.DataFrame(rows, columns=columns, dtype=float)


@parametrize_with_checks([LogRatioTransformer(), LogRatioTransformer(scale="log", paired=True)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@given(
    arrays(float, (4, 9), elements=st.floats(0, allow_infinity=False) | st.sampled_from([0, NAN])),
    st.permutations([0, 0, 0, 0, 2.5, 2.5, 10, 10, 10]),
    st.sampled_from([0, 2.5, 10]),
    st.sampled_from(["median", "mean"]),
    st.integers(1, 2),
)
def test_equals_the_naive_version(X, times, reference, combine, min_count):
    step = LogRatioTransformer(
        times, reference=reference, combine=combine, min_count=min_count, keep_reference=True
    )
    expected = [naive.log_ratios(row, times, reference, combine, min_count) for row in X]
    assert_allclose(step.fit_transform(X), expected, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, [1, 3]),
        ({"reference": 1}, [-1, 0, 2]),
        ({"reference": None}, [1, 2, 4]),
        ({"keep_reference": True}, [0, 1, 3]),
        ({"scale": "log"}, [2, 14]),
    ],
)
def test_reference_and_scale(options, expected):
    X = np.array([[2.0, 4, 16]])
    assert LogRatioTransformer(**options).fit_transform(X).tolist() == [expected]
    assert X.tolist() == [[2, 4, 16]]


def test_pairing_cancels_a_batch_offset_that_a_gap_would_expose():
    table = replicated([[1, 64, 0, 2]], [(0, "a"), (0, "b"), (5, "b"), (5, "a")])
    assert LogRatioTransformer().fit_transform(table).tolist() == [[-2]]
    assert LogRatioTransformer(paired=True).fit_transform(table).tolist() == [[1]]
    by_order = LogRatioTransformer([0, 5, 0, 5], paired=True)
    assert by_order.fit_transform([[1, 2, 64, 0]]).tolist() == [[1]]


def test_a_pipeline_carries_ids_to_the_miner():
    table = replicated([[1, 1, 2, 4], [8, 8, 4, 2]], [(0, 1), (0, 2), (0.5, 1), (3, 1)])
    table.index = ["-.AK", ""]
    pipeline = make_pipeline(LogRatioTransformer(), TemporalPatternMiner())
    ratios = pipeline.set_output(transform="pandas").fit(table)[:-1].transform(table)
    assert list(ratios.columns) == ["0.5", "3"]
    assert_array_equal(pipeline[-1].patterns_, ["DD", "UU"])
    assert [list(ids) for ids in pipeline[-1].members(ratios).values()] == [[""], ["-.AK"]]


def test_other_columns_than_those_of_the_fit_are_refused():
    columns = [(0, "a"), (0, "b"), (5, "a"), (5, "b")]
    step = LogRatioTransformer(paired=True).fit(replicated([[1] * 4], columns))
    with pytest.raises(ValueError, match="fit saw"):
        step.transform(replicated([[1] * 4], columns[::-1]))
    with pytest.raises(ValueError, match="replicates of X"):
        step.transform(replicated([[1] * 4], [columns[i] for i in (0, 1, 3, 2)]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0, 1]}, "times has 2 entries"),
        ({"times": ["0h", "1h", "2h"]}, "times must be finite numbers"),
        ({"times": [0, 0, 0]}, "all at the reference time"),
        ({"reference": 7}, "reference=7 is not one of the times"),
        ({"reference": "last"}, "reference"),
        ({"min_count": 2}, "min_count=2"),
        ({"combine": "sum"}, "combine"),
        ({"scale": "ln"}, "scale"),
        ({"times": [0, 1, 1], "paired": True}, "paired=True needs"),
    ],
)
def test_a_bad_parameter_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        LogRatioTransformer(**options).fit([[1, 2, 3]])


def test_logarithms_given_as_intensities_are_refused():
    with pytest.raises(ValueError, match=r"row 0, column 1.*scale='log'"):
        LogRatioTransformer().fit([[0.5, -0.5]])
