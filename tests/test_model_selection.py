import numpy as np
import pytest
from scipy import sparse

from skda.model_selection import FullData


@pytest.mark.parametrize("layout", [np.asarray, np.ndarray.tolist, sparse.csr_array])
@pytest.mark.parametrize("n_rows", [0, 3])
def test_one_split_of_all_rows(layout, n_rows):
    ((train, test),) = FullData().split(layout(np.ones((n_rows, 2))))
    assert train.tolist() == test.tolist() == list(range(n_rows))
    assert FullData().get_n_splits() == 1
