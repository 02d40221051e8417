"""Rows that lie past element 2**31. Untouched zeros take address space, but no memory."""

import sys

import numpy as np
import pytest

from skda.metrics import clustering_error
from tests.integration.jobs import jobs, three_groups

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs lazily mapped zeros")


@pytest.fixture(scope="module")
def huge():
    try:
        X = np.zeros((2**31 // 8192 + 90, 8192), np.float32)
    except MemoryError:
        pytest.skip("needs 9 GB of address space")
    X[-90:, -5:], truth = three_groups()
    return X, truth


@pytest.mark.parametrize("name", ["patterns", "spherical", "spectral"])
def test_the_last_rows_are_read_where_they_lie(huge, name):
    X, truth = huge
    labels = jobs()[name][0].fit_predict(X)
    assert clustering_error(truth, labels[-90:]) == 0
    assert len(set(labels[:-90])) == 1
    assert labels[0] not in labels[-90:]
