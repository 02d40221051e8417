"""How many threads to use, and the pool that runs them."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sized
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from numbers import Integral
from typing import Any, Self, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


@cache
def _native_pools() -> ThreadpoolController:
    # The scan of loaded libraries takes milliseconds, so it is made once, with scipy's BLAS loaded.
    import scipy.linalg  # noqa: F401

    return ThreadpoolController()


def count_threads(n_jobs: int | None, ranks_on_cores: int = 1) -> int:
    """Turn `n_jobs` into a thread count, for one of `ranks_on_cores` processes sharing cores."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise ValueError(f"n_jobs must be None or a non-zero integer, got {n_jobs!r}.")
    if n_jobs is not None and n_jobs > 0:
        return int(n_jobs)
    cores = max(1, joblib.cpu_count(only_physical_cores=n_jobs is None) // ranks_on_cores)
    if n_jobs is not None:
        return max(1, cores + 1 + int(n_jobs))
    # joblib limits its workers through this variable, and `threadpool_limits` through OpenMP.
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0].strip()
    if asked.isdecimal() and int(asked) > 0:
        cores = int(asked)
    limits = [pool["num_threads"] for pool in _native_pools().select(user_api="openmp").info()]
    return min([cores, *limits])


class _BlasLimit:
    """BLAS's thread count belongs to the process: the first fit in sets it, the last restores."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.holders = 0
        self.limiter: Any = None

    def renew_lock(self) -> None:
        """Replace the lock in a forked child, where the thread that held it no longer exists."""
        self.lock = threading.Lock()


_BLAS = _BlasLimit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_BLAS.renew_lock)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS to one thread, so that the pool's threads do not each start their own."""
    with _BLAS.lock:
        if _BLAS.holders == 0:
            _BLAS.limiter = _native_pools().limit(limits=1, user_api="blas")
        _BLAS.holders += 1
    try:
        yield
    finally:
        with _BLAS.lock:
            _BLAS.holders -= 1
            if _BLAS.holders == 0:
                _BLAS.limiter.restore_original_limits()


class ThreadPool:
    """Threads that live for one call of `fit` or `predict`, so a fork inherits none."""

    def __init__(self, n_threads: int) -> None:
        self.n_threads = n_threads
        self._closing = False
        self._thread = threading.local()
        mark = partial(setattr, self._thread, "is_worker", True)
        self._executor = ThreadPoolExecutor(n_threads, "skda", mark) if n_threads > 1 else None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        if self._executor is not None:
            self._executor.shutdown(cancel_futures=True)

    def checkpoint(self) -> None:
        """End the calling task if its result is no longer wanted."""
        if self._closing:
            raise CancelledError

    def imap(
        self, function: Callable[[_Item], _Result], items: Iterable[_Item]
    ) -> Iterator[_Result]:
        """Yield `function(item)` in order, with at most two calls a thread outstanding."""
        # A worker that waited for other workers could wait for ever, so it does its own work.
        nested = hasattr(self._thread, "is_worker")
        if self._executor is None or nested or (isinstance(items, Sized) and len(items) < 2):
            yield from map(function, items)
            return
        pending: deque[Future[_Result]] = deque()
        for item in items:
            if len(pending) == 2 * self.n_threads:
                yield pending.popleft().result()
            pending.append(self._executor.submit(function, item))
        while pending:
            yield pending.popleft().result()
