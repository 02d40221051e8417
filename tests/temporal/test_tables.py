import numpy as np
import pandas as pd
import pytest

from skda import TemporalPatternMiner

VALUES = [[1, 2], [-1, -4], [3, 8], [2, 3], [1, np.nan]]


@pytest.fixture
def table():
    times = pd.Index([0.5, 2.0], name="time")
    return pd.DataFrame(VALUES, index=["a", "", "a", "-b", "c"], columns=times)


def test_summary_has_a_row_a_pattern(table):
    summary = TemporalPatternMiner(missing="skip", split_by_sign=True).fit(table).summary(table)
    assert summary.to_dict("index") == {
        0: {"pattern": "UU", "sign": "positive", "size": 3, 0.5: 2, 2.0: 3},
        1: {"pattern": "DD", "sign": "negative", "size": 1, 0.5: -1, 2.0: -4},
    }


def test_summary_of_other_rows_keeps_empty_clusters():
    summary = TemporalPatternMiner(missing="skip").fit(VALUES).summary([[-2, -3]])
    assert summary["size"].tolist() == [0, 1]
    assert summary[1].fillna(0).tolist() == [0, -3]


def test_members_account_for_every_id(table):
    members = TemporalPatternMiner(missing="skip").fit(table).members(table)
    listed = {label: list(ids) for label, ids in members.items()}
    assert listed == {-1: ["c"], 0: ["a", "a", "-b"], 1: [""]}


def test_labelled_columns_are_put_in_time_order_and_replicates_combined():
    columns = pd.MultiIndex.from_product([[9, 3], list("abc")], names=["time", "replicate"])
    table = pd.DataFrame([[1, 2, 99, 5, np.nan, 7]], columns=columns)
    summary = TemporalPatternMiner().fit(table).summary(table)
    assert summary.loc[0].to_dict() == {"pattern": "UD", "size": 1, 3.0: 6, 9.0: 2}


def test_other_times_than_those_of_the_fit_are_refused(table):
    miner = TemporalPatternMiner(missing="skip").fit(table)
    with pytest.raises(ValueError, match=r"fit saw \[0.5, 2.0\]"):
        miner.predict(table.iloc[:, ::-1])
