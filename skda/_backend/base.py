"""The interface that every algorithm is written against, and its one-process case."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

from skda._backend.threads import ThreadPool

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


class Backend:
    """One process with a pool of threads. `Backend()` runs everything on the calling thread.

    `sum`, `max`, `min`, `gather`, `collect`, `broadcast`, `exchange`, `row_range` and `divide` are
    collective: every rank makes the same calls in the same order, and never from inside `map`.
    """

    rank = 0
    size = 1
    has_failed = False  # once the ranks have told each other of an error

    def __init__(self, pool: ThreadPool | None = None) -> None:
        self._pool = pool or ThreadPool(1)

    @property
    def n_threads(self) -> int:
        return self._pool.n_threads

    def imap(
        self, function: Callable[[_Item], _Result], items: Iterable[_Item]
    ) -> Iterator[_Result]:
        """Apply `function` on the threads, yielding in order with few results held at once.

        Ctrl-C waits for the calls under way, so each should be short or call `checkpoint`.
        """
        return self._pool.imap(function, items, ahead=2)

    def map(self, function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
        """Return the results of `imap` as a list."""
        return list(self._pool.imap(function, items, ahead=math.inf))

    def divide(self, function: Callable[[_Item], _Result], items: Sequence[_Item]) -> list[_Result]:
        """Give every rank what `map` would, for `items` that all have. Each does a part."""
        own_results = self.map(function, items[self.rank :: self.size])
        results: list[Any] = [None] * len(items)
        for rank, theirs in enumerate(self.gather(own_results)):
            results[rank :: self.size] = theirs
        return results

    def checkpoint(self) -> None:
        """From inside a long task of `map`, stop if the fit was interrupted or has failed."""
        self._pool.checkpoint()

    @contextmanager
    def at_most(self, n_threads: int) -> Iterator[None]:
        """Use no more than `n_threads` inside the block, where memory has no room for more."""
        before = self._pool
        with ThreadPool(min(n_threads, before.n_threads)) as smaller:
            self._pool = smaller
            try:
                yield
            finally:
                self._pool = before

    def local(self) -> "Backend":
        """Return this rank's threads alone, for work that involves no other rank."""
        return Backend(self._pool)

    def row_range(self, n_rows: int) -> tuple[int, int]:
        """Return the global index of this rank's first row, and the total over ranks."""
        counts = self.gather(n_rows)
        return sum(counts[: self.rank]), sum(counts)

    def sum(self, value: Any) -> Any:
        """Add a number or an array over ranks. Every rank gets the same bits."""
        return value

    def max(self, value: Any) -> Any:
        """Return the elementwise maximum over ranks."""
        return value

    def min(self, value: Any) -> Any:
        """Return the elementwise minimum over ranks."""
        return value

    def gather(self, value: _Item) -> list[_Item]:
        """Give every rank the list of all ranks' values."""
        return [value]

    def collect(self, value: _Item) -> list[_Item]:
        """Give the first rank the list of all ranks' values, and the others an empty list."""
        outgoing: list[Any] = [value] + [None] * (self.size - 1)
        incoming = self.exchange(outgoing)
        return incoming if self.rank == 0 else []

    def broadcast(self, value: _Item, root: int = 0) -> _Item:
        """Give every rank the value of rank `root`."""
        return value

    def exchange(self, outgoing: Sequence[_Item]) -> list[_Item]:
        """Send `outgoing[r]` to rank r, and return what each rank sent here."""
        return list(outgoing)
