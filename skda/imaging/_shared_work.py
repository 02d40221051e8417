"""Divide among the ranks the work on a sample that all of them hold.

Every rank gets the whole result, in the order in which one process would make it.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from skda._backend import Backend
from skda._core.typing import Array

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def own_part(n_items: int, backend: Backend) -> slice:
    """Return this rank's stretch of the items."""
    start = n_items * backend.rank // backend.size
    stop = n_items * (backend.rank + 1) // backend.size
    return slice(start, stop)


def join_parts(own: Array, backend: Backend) -> Array:
    """Return the arrays of all ranks, end to end."""
    return own if backend.size == 1 else np.concatenate(backend.gather(own))


def map_over_ranks(
    function: Callable[[_Item], _Result], items: Sequence[_Item], backend: Backend
) -> list[_Result]:
    """Return `function` of every item, each worked out by one rank."""
    own = [function(item) for item in items[own_part(len(items), backend)]]
    return [result for of_rank in backend.gather(own) for result in of_rank]
