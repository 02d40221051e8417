"""The Pipeline step that smooths an image."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skda._backend import Backend
from skda._core.base import Distributed
from skda._core.messages import option, subject
from skda._core.parameters import check_option, check_real
from skda._core.positions import check_positions, find_grid
from skda._core.typing import Array, ArrayLike, Flags, Floats, Indices, Matrix, Texts
from skda._core.validation import check_out, check_rows, check_same
from skda._core.warn import warn
from skda.preprocessing._borders import HeldPixels, exchange_borders, own_pixels
from skda.preprocessing._coords import check_coords, count_bins
from skda.preprocessing._scattered import nearest_pixels, smooth_scattered
from skda.preprocessing._smoothing import (
    SmoothingWindow,
    SortedPixels,
    are_mostly_alone,
    inverse_magnitude,
    lay_out,
    pixels_within_reach,
    refuse_repeats,
    smooth,
)


class _SmoothingPlan(NamedTuple):
    """How to smooth the pixels of all ranks."""

    run: Callable[..., None]
    find_neighbours: Callable[[Flags], Flags]
    lacks_neighbours: bool = False


class SpatialSmoother(OneToOneFeatureMixin, TransformerMixin, Distributed):
    """Replace each spectrum with a weighted mean of those round it.

    Only the pixels given take part, so an outline or a hole darkens nothing. The coordinates are
    the last `n_coords` columns of X (see `append_coords`), and are left out of the result. Outside
    a Pipeline they can be passed as `coords` instead, which saves a copy of X.

    Parameters
    ----------
    sigma : float or one float an axis, default=1.0
        Standard deviation of the Gaussian, in pixels. It is cut off at three. Zero leaves an axis
        alone, as suits separate sections told apart by z.
    method : {"gaussian", "bilateral"}, default="gaussian"
        "bilateral" preserves edges: it discounts a neighbour whose spectrum is further from the
        pixel's than is usual in the calmest corner of the window.
    n_coords : int, default=2
        Number of last columns that are coordinates: 3 for a volume. Unused with `coords`.
    n_jobs : int or None, default=None
        Number of threads. None uses the cores that the process is allowed.
    positions : {"grid", "any"}, default="grid"
        "grid" takes distinct whole numbers, and refuses others as a likely mistake. "any" takes x,
        y and maybe z in any unit, with repeats. It finds their grid, or else smooths over nearest
        neighbours. One `sigma` is then as wide along x as along y, and leaves z alone.
    backend : None, "mpi" or communicator, default=None
        With MPI, each rank gives its own pixels of one image, and is sent the spectra that border
        them. All ranks must then call `transform` together.

    Attributes
    ----------
    n_features_in_ : int
        Number of columns, with any coordinates.
    feature_names_in_ : ndarray of shape (`n_features_in_`,)
        Column names, if they are all strings.

    Examples
    --------
    >>> from skda.preprocessing import SpatialSmoother, append_coords
    >>> X, coords = [[0.0], [9.0], [0.0]], [[0, 0], [1, 0], [2, 0]]
    >>> SpatialSmoother().fit_transform(append_coords(X, coords)).round(1).tolist()
    [[3.1], [4.1], [3.1]]
    >>> SpatialSmoother().fit_transform(X, coords=coords).round(1).tolist()
    [[3.1], [4.1], [3.1]]
    """

    __module__ = "skda.preprocessing"

    # `fit` plans only to check the positions, which it can leave to a `transform` that follows.
    _is_transform_next = False

    def __init__(
        self,
        sigma: Any = 1.0,
        *,
        method: str = "gaussian",
        n_coords: int = 2,
        n_jobs: int | None = None,
        positions: str = "grid",
        backend: Any = None,
    ) -> None:
        self.sigma = sigma
        self.method = method
        self.n_coords = n_coords
        self.n_jobs = n_jobs
        self.positions = positions
        self.backend = backend

    def _migrate(self, state: dict[str, Any], found: int) -> dict[str, Any]:
        return {"positions": "grid", "backend": None} | state

    def fit(self, X: ArrayLike, y: Any = None, coords: ArrayLike = None) -> Self:
        """Check X and note its columns. Nothing is learnt, and `y` is ignored."""
        with self._fitting() as backend:
            X = self._check_spectra(X, backend, reset=True)
            n_bins = count_bins(X, self.n_coords, 1) if coords is None else X.shape[1]
            check_same(backend, "The number of bins", n_bins)
            if not self._is_transform_next:
                self._plan(X, n_bins, coords, backend)
            self._n_bins = n_bins
        return self

    def transform(
        self, X: ArrayLike, coords: ArrayLike = None, out: Floats | None = None
    ) -> Floats:
        """Smooth the pixels of X among themselves. The result is dense, even for sparse X.

        `out`, such as a memory map, takes the result in place of a new array.
        """
        with self._transforming() as backend:
            check_is_fitted(self)
            was_fitted_with_coords = self._n_bins == self.n_features_in_
            if was_fitted_with_coords != (coords is not None):
                raise ValueError(
                    "Pass coords to both fit and transform, or to neither. In a Pipeline, make "
                    "them the last columns of X with append_coords."
                )
            X = self._check_spectra(X, backend, reset=False)
            plan = self._plan(X, self._n_bins, coords, backend)
            if plan.lacks_neighbours:
                sigma = option("sigma", self.sigma)
                warn(
                    "Most pixels have no neighbour within reach of " + sigma + ". Check that the "
                    "coordinates were given, and that they count pixels, not micrometres."
                )
            values = X.toarray() if sparse.issparse(X) else X
            out = check_out(out, (len(values), self._n_bins), values.dtype)
            if np.may_share_memory(out, values):
                raise ValueError(
                    "out cannot be X itself, whose rows are read after others are written."
                )
            _carry_out(plan, values, self.method, backend, out)
        return out

    def fit_transform(self, X: ArrayLike, y: Any = None, coords: ArrayLike = None) -> Array:
        """Fit to X and smooth it."""
        with self._all_or_nothing():
            self._is_transform_next = True
            self.fit(X, coords=coords)
            del self._is_transform_next
            return self.transform(X, coords)

    def get_feature_names_out(self, input_features: Any = None) -> Texts:
        """Return the names of the columns that are not coordinates."""
        return super().get_feature_names_out(input_features)[: self._n_bins]

    def _check_spectra(self, X: ArrayLike, backend: Backend, *, reset: bool) -> Matrix:
        return check_rows(
            self, X, backend, reset=reset, accept_sparse="csr", ensure_all_finite=False
        )

    def _plan(self, X: Matrix, n_bins: int, coords: Any, backend: Backend) -> _SmoothingPlan:
        check_option("method", self.method, ("gaussian", "bilateral"))
        check_option("positions", self.positions, ("grid", "any"))
        own = self._check_positions(X, n_bins, coords) if X.shape[0] else None
        positions = np.concatenate([part for part in backend.gather(own) if part is not None])
        sigmas = self._check_sigmas(positions.shape[1])
        if self.positions == "grid":
            return _plan_on_grid(positions, sigmas)
        return _plan_anywhere(positions, sigmas)

    def _check_positions(self, X: Matrix, n_bins: int, coords: Any) -> Array:
        name = "coords"
        if coords is None:
            name = f"The last {X.shape[1] - n_bins} columns of X"
            coords = X[:, n_bins:].toarray() if sparse.issparse(X) else X[:, n_bins:]
        if self.positions == "grid":
            return check_coords(coords, X.shape[0], name)
        positions = check_positions(coords)
        if len(positions) != X.shape[0]:
            raise ValueError(f"coords has {len(positions)} rows, and X has {X.shape[0]}.")
        return positions

    def _check_sigmas(self, n_axes: int) -> list[float]:
        given = np.array(self.sigma, dtype=object).ravel()
        sigmas = [check_real("sigma", sigma, 0) for sigma in given]
        if len(sigmas) not in (1, n_axes):
            raise ValueError(subject("sigma") + f" has {len(sigmas)} values for {n_axes} axes.")
        return sigmas

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _carry_out(plan: _SmoothingPlan, X: Floats, method: str, backend: Backend, out: Floats) -> None:
    """Smooth this rank's pixels into `out`, with their neighbours on other ranks."""
    scale = inverse_magnitude(X[:, : out.shape[1]], backend)
    run = partial(plan.run, method=method, scale=scale, backend=backend)
    if backend.size == 1:
        run(HeldPixels.whole_image(X), out=out)
        return
    is_own = own_pixels(len(X), backend)
    held = exchange_borders(X, is_own, plan.find_neighbours(is_own), backend)
    with_border = np.empty((len(held.X), out.shape[1]), out.dtype)
    run(held, out=with_border)
    out[:] = with_border[: len(X)]


def _plan_for_window(grid: SortedPixels, window: SmoothingWindow) -> _SmoothingPlan:
    return _SmoothingPlan(
        run=partial(smooth, grid=grid, window=window),
        find_neighbours=partial(pixels_within_reach, grid=grid, window=window),
    )


def _plan_on_grid(cells: Indices, sigmas: list[float]) -> _SmoothingPlan:
    """Plan for distinct whole coordinates."""
    grid, window = lay_out(cells, np.broadcast_to(sigmas, cells.shape[1]))
    refuse_repeats(grid)
    return _plan_for_window(grid, window)._replace(lacks_neighbours=are_mostly_alone(grid, window))


def _plan_anywhere(positions: Floats, sigmas: list[float]) -> _SmoothingPlan:
    """Plan for positions in any unit: on their grid if they have one, or else by distance."""
    cells, pitch, is_regular = find_grid(positions)
    if not is_regular:
        layers = cells[:, 2] if cells.shape[1] == 3 else np.zeros(len(cells), np.int64)
        sigma = float(np.mean(sigmas[:2]))
        scaled = positions[:, :2] / pitch
        return _SmoothingPlan(
            run=partial(smooth_scattered, positions=scaled, layers=layers, sigma=sigma),
            find_neighbours=partial(nearest_pixels, positions=scaled, layers=layers, sigma=sigma),
        )
    if len(sigmas) == 1:
        # The same distance along x and y, in pixels of their geometric mean size, and none along z.
        sigma_x, sigma_y = sigmas[0] * np.sqrt(pitch[::-1] / pitch)
        sigmas = [sigma_x, sigma_y, 0.0][: cells.shape[1]]
    grid, window = lay_out(cells, np.array(sigmas))
    return _plan_for_window(grid, window)
