"""Threads and MPI behind one small interface."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from skda._backend.base import Backend
from skda._backend.threads import ThreadPool, count_threads, single_threaded_blas
from skda._backend.turns import by_label, in_turn, row_blocks
from skda._core.extras import require

__all__ = ["Backend", "by_label", "in_turn", "is_communicator", "open_backend", "row_blocks"]


def is_communicator(backend: object) -> bool:
    """Tell an mpi4py communicator without importing mpi4py, which would start MPI."""
    return hasattr(backend, "Get_rank")


@contextmanager
def open_backend(backend: Any = None, n_jobs: int | None = None) -> Iterator[Backend]:
    """Open the backend that an estimator's `backend` and `n_jobs` name.

    BLAS is held to one thread inside the block: parallel work goes through `Backend.map`.
    Under MPI, an exception raised in the block on one rank is raised on all.

    A backend that is open already is used as it is, with its own threads. The steps of a longer job
    then share one, and a rank that fails between two steps is heard by the others.
    """
    # Threads are counted first: limiting a BLAS that is built on OpenMP lowers OpenMP's limit too.
    if isinstance(backend, Backend):
        yield backend
    elif backend is None:
        with ThreadPool(count_threads(n_jobs)) as pool, single_threaded_blas():
            yield Backend(pool)
    elif is_communicator(backend) or (isinstance(backend, str) and backend == "mpi"):
        require("mpi4py", "mpi")
        from skda._backend.mpi import open_ranks

        with open_ranks(backend, n_jobs) as ranks, single_threaded_blas():
            yield ranks
    else:
        raise ValueError(f"backend must be None, 'mpi' or an MPI communicator, got {backend!r}.")
