import threading
import time

import joblib
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from skda._backend import open_backend, row_blocks


def default_threads():
    with open_backend() as backend:
        return backend.n_threads


def test_results_come_in_order_from_all_threads():
    meeting = threading.Barrier(3, timeout=60)

    def square(number):
        if number < 3:
            meeting.wait()
        return number**2

    with open_backend(n_jobs=3) as backend:
        assert backend.map(square, range(50)) == [number**2 for number in range(50)]
        assert list(backend.imap(square, iter(range(50)))) == [number**2 for number in range(50)]


def test_the_first_error_in_order_is_the_one_raised():
    def fail(number):
        time.sleep(0.05 * (number == 0))
        raise ValueError(f"item {number}")

    with pytest.raises(ValueError, match="item 0"), open_backend(n_jobs=2) as backend:
        backend.map(fail, range(4))


def test_a_task_may_itself_map():
    with open_backend(n_jobs=2) as backend:
        assert backend.map(lambda n: sum(backend.map(abs, range(n))), [3, 4, 5]) == [3, 6, 10]


def test_a_long_task_ends_at_its_checkpoint_when_the_caller_is_interrupted():
    caller, started, ended = threading.current_thread(), threading.Event(), []

    def task(backend):
        if threading.current_thread() is caller:
            started.wait(60)
            raise KeyboardInterrupt
        started.set()
        for _ in range(60_000):
            backend.checkpoint()
            time.sleep(1e-3)
        ended.append("without being stopped")

    with pytest.raises(KeyboardInterrupt), open_backend(n_jobs=2) as backend:
        backend.map(task, [backend] * 2)
    assert not ended


def test_the_default_thread_count_honours_every_limit(monkeypatch):
    import sklearn.cluster  # noqa: F401  (loads OpenMP)

    with threadpool_limits(1):
        assert default_threads() == 1
    with joblib.parallel_config(backend="loky", inner_max_num_threads=1):
        assert joblib.Parallel(2)([joblib.delayed(default_threads)()] * 2) == [1, 1]
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert default_threads() == 1


def test_blas_has_one_thread_inside():
    with open_backend():
        assert {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"} <= {1}


def test_row_blocks():
    assert row_blocks(5, 2) == [slice(0, 2), slice(2, 4), slice(4, 5)]
    assert row_blocks(0, 2) == []
