import signal
from unittest import mock

import numpy as np
import pytest

from skda._backend import by_label, open_backend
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


def interrupt_inside(comm, nth_wait):
    """Press Ctrl-C twice on rank 1, in the middle of one of its waits for the other ranks."""
    from skda._backend import mpi

    wait = mpi._wait
    waits = iter(range(1000))

    def interrupted_wait(request, **options):
        if next(waits) == nth_wait and comm.rank == 1:
            signal.raise_signal(signal.SIGINT)
            signal.raise_signal(signal.SIGINT)
        wait(request, **options)

    mpi._wait = interrupted_wait
    try:
        with open_backend(comm) as backend:
            backend.sum(1)
            backend.exchange([0] * backend.size)
    except KeyboardInterrupt:
        return signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        mpi._wait = wait


def fail_between_steps(comm):
    with open_backend(comm) as backend:
        if backend.rank == 1:
            raise ValueError("bad file")
        open_with(backend, 1)


def fail_in_sending(comm, name):
    """Let rank 1 run out of memory in one step of sending, in each kind of collective."""
    from skda._backend import mpi

    def send(collective, *arguments):
        step = getattr(mpi, name)
        with open_backend(comm) as backend:
            # Only the first call fails, so that the error itself can still be sent.
            faults = [MemoryError("none left")] * (comm.rank == 1) + [mock.DEFAULT] * 99
            with mock.patch.object(mpi, name, wraps=step, side_effect=faults):
                getattr(backend, collective)(*arguments)

    root = 1 if name == "pack" else 0
    calls = [("gather", 1), ("exchange", [1, 2, 3]), ("broadcast", 1, root)]
    return [error_of(send, *call) for call in calls]


def send_arrays(backend):
    """Say whether more large arrays arrive whole, and writable, than a parcel has parts."""

    def arrays(rank):
        return [np.full((2, 5000), i + rank, np.float64, order="CF"[i % 2]) for i in range(40)]

    own = arrays(backend.rank)
    received = [backend.gather(own)[2], backend.exchange([own] * 3)[2], backend.broadcast(own, 2)]
    are_writable = all(array.flags.writeable for each in received for array in each)
    return are_writable and all(np.array_equal(each, arrays(2)) for each in received)


def rows_by_label(backend):
    """Return the blocks that come of twelve rows, which are dealt to the ranks like cards."""
    numbers = np.arange(12)[backend.rank :: backend.size]
    labels = np.array([3, 0, -1, 3, 0, 0, 3, 4, -1, 0, 3, 4])[numbers]

    def make(block, labels, values):
        return list(zip((labels + block.start).tolist(), values.tolist(), strict=True))

    options = {"row_numbers": numbers, "cells_per_label": 10**9}
    return list(by_label(labels, 5, [10 * numbers], make, backend, **options))


def exercise(comm):
    from skda._backend import mpi

    mpi._PIECE_BYTES = 30_000
    with open_backend(comm) as backend:
        are_whole = send_arrays(backend)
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
            "by_label": rows_by_label(backend),
        }
    seen["errors"] = [error_of(fail_on_rank_one, comm, after) for after in (0, 3)]
    seen["n_jobs"] = error_of(open_with, comm, 0 if rank == 2 else 1)
    seen["group"] = fail_in_a_group(comm)
    seen["step"] = error_of(disagree, comm)
    seen["arrays"] = are_whole
    seen["sending"] = [fail_in_sending(comm, name) for name in ("pack", "make_room", "unpack")]
    seen["between"] = error_of(fail_between_steps, comm)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores Ctrl-C
    # These are all the waits but that of the last roll call, after which the ranks are free.
    seen["interrupts"] = [interrupt_inside(comm, nth_wait) for nth_wait in range(23)]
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
        assert seen["arrays"]
        assert seen["exchange"] == [(0, rank), (1, rank), (2, rank)]
        assert seen["divide"] == [("a", 0), ("b", 1), ("c", 2), ("d", 0)]
        assert seen["range"] == ([0, 0, 10][rank], 30)


def test_an_error_on_one_rank_is_raised_on_all(ranks):
    for seen in ranks:
        assert seen["errors"] == ["ValueError: On rank 1: bad row"] * 2
        assert seen["group"] == ("On rank 1: two faults", "OSError('no file')", True)
        assert seen["n_jobs"].startswith("ValueError: On rank 2: n_jobs")


def test_steps_that_share_a_backend_hear_of_an_error_between_them(ranks):
    assert [seen["between"] for seen in ranks] == ["ValueError: On rank 1: bad file"] * 3


def test_an_error_in_the_middle_of_sending_is_raised_on_all(ranks):
    for seen in ranks:
        assert seen["sending"] == [["MemoryError: On rank 1: none left"] * 3] * 3


def test_ctrl_c_inside_a_collective_reaches_every_rank(ranks):
    assert [seen["interrupts"] for seen in ranks] == [[True] * 23] * 3


def test_the_first_rank_gets_each_labels_rows_in_their_order(ranks):
    blocks = [
        [(0, 10), (0, 40), (0, 50), (0, 90)],
        [],
        [],
        [(3, 0), (3, 30), (3, 60), (3, 100)],
        [(4, 70), (4, 110)],
    ]
    assert [seen["by_label"] for seen in ranks] == [blocks, [], []]


def test_ranks_that_are_out_of_step_raise_and_do_not_hang(ranks):
    assert all("and rank 2 at a reduction of 2 float64" in seen["step"] for seen in ranks)
