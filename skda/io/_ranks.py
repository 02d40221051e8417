"""What lets a reader or a writer work alike in one process and across ranks."""

import os
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any

from skda._backend import Backend, open_backend
from skda._core.typing import DataFrame
from skda.io._libraries import pd


def open_ranks(backend: Any) -> AbstractContextManager[Backend]:
    """Open a backend. One process needs no pool of threads, and opening one would import scipy."""
    return open_backend(Backend() if backend is None else backend, n_jobs=1)


def open_on_first(path: Path | None, backend: Backend) -> IO[bytes]:
    """Open any path on the first rank. The others need not see its folder, and write to nothing."""
    return (path if path and backend.rank == 0 else Path(os.devnull)).open("wb")


def row_numbers(frame: DataFrame, backend: Backend) -> Any:
    """Return an index of the rows' numbers in the whole table, which in one process is `frame`."""
    if backend.size == 1:
        return pd.RangeIndex(len(frame))
    n_rows = backend.sum(len(frame))
    index = frame.index
    if not len(index):
        return pd.RangeIndex(0)
    is_in_order = pd.api.types.is_integer_dtype(index) and index.is_monotonic_increasing
    if not is_in_order or index[0] < 0 or index[-1] >= n_rows:
        raise ValueError(
            "Under MPI, a table's index must be the numbers of its rows in the whole table, in "
            "rising order, as read_study gives them."
        )
    return index
