"""Bring the ranks' rows together a block at a time, so that no rank holds them all."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from skda._backend.base import Backend
from skda._core.typing import Array, Indices

_Made = TypeVar("_Made")

_MOST_MAKERS = 8  # the first rank holds a block from each, and writes no faster with more
_BLOCK_ROWS = 2**16  # a few megabytes as text
_BLOCK_CELLS = 2**19  # the same for a table of numbers


def row_blocks(n_rows: int, block_rows: int) -> list[slice]:
    """Cut rows into slices. A size that ignores the thread count keeps sums reproducible."""
    return [slice(i, min(i + block_rows, n_rows)) for i in range(0, n_rows, block_rows)]


def in_turn(
    blocks: Sequence[slice],
    take: Callable[[slice], Any],
    make: Callable[[slice, list[Any]], _Made],
    backend: Backend,
) -> Iterator[_Made]:
    """Yield `make(block, parts)` for each block on the first rank, and nothing on the others.

    `take(block)` returns a rank's part of the block, or None if it has none. The ranks take turns
    to receive the parts of a block and call `make`. Every rank must run the iterator to its end.
    """
    for batch in row_blocks(len(blocks), min(backend.size, _MOST_MAKERS)):
        dealt = blocks[batch]
        nothing = [None] * (backend.size - len(dealt))
        received = backend.exchange([*map(take, dealt), *nothing])
        made: Any = None
        if backend.rank < len(dealt):
            made = make(dealt[backend.rank], [part for part in received if part is not None])
        yield from backend.collect(made)[: len(dealt)]


def by_label(
    labels: Indices,
    n_labels: int,
    columns: Sequence[Array],
    make: Callable[..., _Made],
    backend: Backend,
    *,
    row_numbers: Any = None,
    cells_per_label: int = 1,
) -> Iterator[_Made]:
    """Yield `make(block, labels, *columns)` as `in_turn` does, for consecutive blocks of labels.

    `make` gets all ranks' rows whose labels are in the block, sorted by label, and with the labels
    counted from the block's start. Rows with the label -1 are in no block. The rows of one label
    are in the order of their `row_numbers` in the whole table, or else rank after rank.
    """
    counts = np.bincount(labels + 1, minlength=n_labels + 1)
    ends = np.cumsum(counts)
    order = np.argsort(labels, kind="stable")
    needs_numbers = row_numbers is not None and backend.size > 1

    def take(block: slice) -> list[Array]:
        rows = order[ends[block.start] : ends[block.stop]]
        numbers = np.asarray(row_numbers[rows]) if needs_numbers else np.zeros(len(rows), bool)
        return [numbers, labels[rows] - block.start, *(column[rows] for column in columns)]

    def merge(block: slice, parts: list[list[Array]]) -> _Made:
        numbers, block_labels, *values = map(np.concatenate, zip(*parts, strict=True))
        rows = np.lexsort((numbers, block_labels)) if len(parts) > 1 else slice(None)
        return make(block, block_labels[rows], *(column[rows] for column in values))

    cost = np.maximum(backend.sum(counts[1:]) / _BLOCK_ROWS, cells_per_label / _BLOCK_CELLS)
    block_of_label = np.cumsum(cost).astype(np.int64)
    starts = np.flatnonzero(np.diff(block_of_label, prepend=-1)).tolist()
    blocks = [slice(start, stop) for start, stop in pairwise([*starts, n_labels])]
    return in_turn(blocks, take, merge, backend)
