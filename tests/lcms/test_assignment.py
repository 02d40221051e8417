import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from skda._kernels.lcms.assignment import best_assignment, new_columns


@settings(max_examples=300)
@given(st.integers(0, 10**6), st.integers(1, 12), st.integers(1, 12), st.integers(0, 3))
def test_the_total_gain_is_scipys(seed, n_rows, n_columns, decimals):
    rng = np.random.default_rng(seed)
    gains = rng.normal(2, 2, (n_rows, n_columns)).round(decimals)
    allowed = rng.random(gains.shape) < rng.random()
    row, column = np.nonzero(allowed)
    chosen, columns = np.empty(n_rows, np.int64), new_columns(n_columns)
    start = np.searchsorted(row, np.arange(n_rows + 1))
    best_assignment(start, column.copy(), gains[allowed], chosen, np.empty(n_rows), columns)

    taken = np.flatnonzero(chosen >= 0)
    assert len(set(chosen[taken])) == len(taken)
    assert allowed[taken, chosen[taken]].all()
    dense = np.where(allowed, np.maximum(gains, 0), 0)
    best = dense[linear_sum_assignment(dense, maximize=True)].sum()
    assert gains[taken, chosen[taken]].sum() == pytest.approx(best)
    for left, fresh in zip(columns[:3], new_columns(n_columns), strict=False):
        np.testing.assert_array_equal(left, fresh)
