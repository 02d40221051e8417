import numpy as np
import pytest

from skda._backend import open_backend
from tests.mpi.launch import error_of, run_on_ranks


def fail_on_rank_one(comm, collectives_after):
    with open_backend(comm) as backend:
        backend.sum(1)
        if backend.rank == 1:
            raise ValueError("bad row")
        for _ in range(collectives_after):
            backend.gather(0)


def fail_in_a_group(comm):
    try:
        with open_backend(comm) as backend:
            if backend.rank == 1:
                inner = ExceptionGroup("inner", [UnicodeDecodeError("utf-8", b"x", 0, 1, "bad")])
                raise ExceptionGroup("two faults", [OSError("no file"), inner])
    except ExceptionGroup as group:
        first, inner = group.exceptions
        return group.message, repr(first), isinstance(inner.exceptions[0], UnicodeError)


def open_with(comm, n_jobs):
    with open_backend(comm, n_jobs) as backend:
        backend.sum(1)


def disagree(comm):
    with open_backend(comm) as backend:
        backend.sum(np.zeros(1 + (comm.rank == 2)))


def exercise(comm):
    from skda._backend import mpi

    mpi._PIECE_BYTES = 64
    with open_backend("mpi") as backend:
        rank = backend.rank
        seen = {
            "sum": backend.sum(np.arange(50.0).reshape(5, 10).T * (rank + 1)),
            "scalars": (backend.sum(rank), backend.min(rank - 0.5), backend.max(rank)),
            "gather": backend.gather(f"from {rank}"),
            "broadcast": backend.broadcast(rank, root=2),
            "exchange": backend.exchange([(rank, to) for to in range(backend.size)]),
            "divide": backend.divide(lambda item: (item, rank), "abcd"),
            "range": backend.row_range(10 * rank),
        }
    seen["errors"] = [error_of(fail_on_rank_one, comm, after) for after in (0, 3)]
    seen["n_jobs"] = error_of(open_with, comm, 0 if rank == 2 else 1)
    seen["group"] = fail_in_a_group(comm)
    seen["step"] = error_of(disagree, comm)
    return seen


def send_over_two_gibibytes(comm):
    parcel = np.zeros(2**31 + 4096, np.uint8)
    parcel[-1] = 7
    with open_backend(comm) as backend:
        received = backend.exchange([None, parcel if comm.rank == 0 else None])[0]
    return None if received is None else (received.size, received[-1])


def test_a_message_of_over_two_gibibytes():
    assert run_on_ranks(send_over_two_gibibytes, 2) == [None, (2**31 + 4096, 7)]


@pytest.fixture(scope="module")
def ranks():
    return run_on_ranks(exercise, 3)


def test_collectives(ranks):
    for rank, seen in enumerate(ranks):
        np.testing.assert_array_equal(seen["sum"], 6 * np.arange(50.0).reshape(5, 10).T)
        assert seen["scalars"] == (3, -0.5, 2)
        assert seen["gather"] == ["from 0", "from 1", "from 2"]
        assert seen["broadcast"] == 2
        assert seen["exchange"] == [(0, rank), (1, rank), (2, rank)]
        assert seen["divide"] == [("a", 0), ("b", 1), ("c", 2), ("d", 0)]
        assert seen["range"] == ([0, 0, 10][rank], 30)


def test_an_error_on_one_rank_is_raised_on_all(ranks):
    for seen in ranks:
        assert seen["errors"] == ["ValueError: On rank 1: bad row"] * 2
        assert seen["group"] == ("On rank 1: two faults", "OSError('no file')", True)
        assert seen["n_jobs"].startswith("ValueError: On rank 2: n_jobs")


def test_ranks_that_are_out_of_step_raise_and_do_not_hang(ranks):
    assert all("and rank 2 at a reduction of 2 float64" in seen["step"] for seen in ranks)
