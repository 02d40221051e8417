"""Divide among the ranks the work on a sample that all of them hold.

Every rank gets the whole result, in the order in which one process would make it.
"""

import numpy as np

from skda._backend import Backend
from skda._core.typing import Array


def own_part(n_items: int, backend: Backend) -> slice:
    """Return this rank's stretch of the items."""
    start = n_items * backend.rank // backend.size
    stop = n_items * (backend.rank + 1) // backend.size
    return slice(start, stop)


def join_parts(own: Array, backend: Backend) -> Array:
    """Return the arrays of all ranks, end to end."""
    return own if backend.size == 1 else np.concatenate(backend.gather(own))
