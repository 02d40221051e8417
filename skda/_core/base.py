"""What the estimators share: all-or-nothing fits, and copies and pickles that last."""

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from importlib.util import find_spec
from typing import Any, Self

import joblib
import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.exceptions import ConvergenceWarning

from skda._backend import Backend, is_communicator, open_backend
from skda._core.progress import Progress
from skda._core.typing import ArrayLike
from skda._core.validation import check_same
from skda._core.warn import SkdaWarning

# Raise this when fitted state changes shape, and bring older states up to it in `_migrate`.
PICKLE_FORMAT = 3

_MAY_DIFFER_BY_RANK = ("backend", "n_jobs", "verbose")


class SkdaConvergenceWarning(SkdaWarning, ConvergenceWarning):
    """A fit did not settle, or found too few clusters. Filters for either parent catch it."""


def _fingerprint(value: Any) -> Any:
    """Return something small that is equal across ranks when the parameter is."""
    if isinstance(value, np.random.RandomState):
        return "a RandomState"  # only rank 0's is drawn from
    if value is None or np.isscalar(value):
        return value if value == value else "NaN"
    if isinstance(value, list | tuple | np.ndarray):
        value = np.asarray(value, dtype=object).tolist()
        if len(repr(value)) <= 80:
            return value  # compared by value, so that 1 equals 1.0
    return joblib.hash(value)


class Estimator(BaseEstimator):
    """Base of everything that can be fitted and stored.

    A subclass sets `__module__` to its public home, which is the path that pickles record.
    """

    @contextmanager
    def _all_or_nothing(self, *, keep_model: bool = False) -> Iterator[None]:
        """Drop the fitted model for the length of the block, and put it back if that fails.

        With `keep_model` it stays in place, and the block must replace arrays, not write to them.
        """
        before = dict(vars(self))
        if not keep_model:
            for name in before:
                if name.endswith("_") and not name.endswith("__"):
                    delattr(self, name)
        try:
            yield
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_skda_format": PICKLE_FORMAT}

    def __setstate__(self, state: dict[str, ArrayLike]) -> None:
        state = dict(state)
        found = state.pop("_skda_format")
        if found > PICKLE_FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was stored in format {found} by a newer skda. "
                f"This one reads formats up to {PICKLE_FORMAT}: upgrade it."
            )
        super().__setstate__(self._migrate(state, found))

    def _migrate(self, state: dict[str, ArrayLike], found: int) -> dict[str, Any]:
        """Return a state of format `found` as it is in the present one."""
        return state


class Distributed(Estimator):
    """Base of the estimators that take `n_jobs`, `backend` and `verbose`."""

    n_jobs: int | None
    backend: Any
    verbose: bool

    @contextmanager
    def _fitting(self, *, keep_model: bool = False) -> Iterator[Backend]:
        """Open the backend for a fit. Validate inside the block, so that all ranks hear of it."""
        with (
            self._all_or_nothing(keep_model=keep_model),
            open_backend(self.backend, self.n_jobs) as backend,
        ):
            if backend.size > 1:
                check_same(backend, "The estimator", type(self).__name__)
                for name, value in self.get_params(deep=False).items():
                    if name not in _MAY_DIFFER_BY_RANK:
                        check_same(backend, f"The parameter {name}", _fingerprint(value))
            yield backend

    def _transforming(self) -> AbstractContextManager[Backend]:
        """Open the backend for a `transform` that needs all ranks.

        Where mpi4py is absent there is no other rank, so a model from a cluster works alone.
        """
        is_alone = self.backend == "mpi" and find_spec("mpi4py") is None
        return open_backend(None if is_alone else self.backend, self.n_jobs)

    def _progress(self, backend: Backend) -> Progress:
        """Return the bar for a fit, which only the first rank draws."""
        return Progress(type(self).__name__, bool(self.verbose) and backend.rank == 0)

    # A communicator cannot be copied or pickled. Copies share it, and a pickle records "mpi".

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        return state | {"backend": "mpi"} if is_communicator(self.backend) else state

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = copy.copy(self)
        memo[id(self.backend)] = self.backend
        twin.__dict__.update(copy.deepcopy(vars(self), memo))
        return twin

    def __sklearn_clone__(self) -> Self:
        template = copy.copy(self)
        template.backend = None
        twin = super(Distributed, template).__sklearn_clone__()
        twin.backend = self.backend
        return twin


class Clusterer(ClusterMixin, Distributed):
    """Base of the clusterers."""
