"""The PeakMatcher estimator."""

import math
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skda._backend import Backend, open_backend
from skda._base import Clusterer
from skda._extras import require
from skda._kernels.features import MEAN, SCATTER, SIZE
from skda._parameters import check_flag, check_real
from skda._typing import Array
from skda.lcms._correction import (
    Correction,
    Tolerances,
    correct,
    correct_to_features,
    warn_unaligned,
)
from skda.lcms._matching import Features, Settings, match
from skda.lcms._prediction import assign_to_features
from skda.lcms._table import Peaks, check_peaks


class PeakMatcher(Clusterer):
    """Match LC-MS peaks across runs into features.

    Runs are aligned to one another, the peaks of each charge are clustered by deterministic
    annealing, and each feature takes at most one peak from a run, by best assignment.

    The input is a table (a DataFrame, a dict of columns or a structured array) with the columns
    `mz` and `rt`, and optionally `run`, `charge` and `intensity`. Peaks of unknown charge (0 or
    empty) are matched only with each other.

    Parameters
    ----------
    mz_ppm : float or "auto", default="auto"
        Three standard deviations of a feature's m/z, in ppm.
    rt_tolerance : float or "auto", default="auto"
        Three standard deviations of its retention time, after alignment.
    cutoff : float, default=2
        Every peak lies within this many tolerances of its feature's mean.
    align : bool, default=True
        Correct each run's retention time drift and m/z offset.
    mz_da : float, default=None
        An m/z tolerance in Da, in place of `mz_ppm`, for low-resolution instruments.
    one_peak_per_run : bool, default=True
        False lets a feature hold several peaks of one run, and adds their intensities.
    min_run_share : float, default=None
        Keep features seen in at least this share of the runs. 0 makes a feature of every lone
        peak. None asks for two peaks, unless there is only one run.
    weighted_centers : bool, default=False
        Weight the centres in `consensus_` by intensity.
    n_jobs : int, default=None
        Threads. None uses the cores that the process is allowed.
    backend : None, "mpi" or communicator, default=None
        Under MPI, every rank calls `fit` on its own rows.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    labels_ : ndarray of shape (n_peaks,)
        Each peak's feature, or -1 if it is unmatched. Features are numbered by m/z.
    n_clusters_ : int
        The number of features.
    mz_ppm_ : float or None
        The m/z tolerance used, or None if it was in Da.
    rt_tolerance_ : float
        The retention time tolerance used.
    corrected_ : ndarray of shape (n_peaks, 2)
        Each peak's m/z and retention time after alignment.
    history_ : structured ndarray
        The annealing's `temperature`, `n_clusters` and `free_energy`.

    Examples
    --------
    >>> from skda.datasets import make_lcms_peaks
    >>> from skda.lcms import PeakMatcher
    >>> X, truth, run = make_lcms_peaks(20_000, n_runs=10, drift=10)
    >>> matcher = PeakMatcher().fit({"mz": X[:, 0], "rt": X[:, 1], "run": run})
    >>> round(matcher.mz_ppm_), matcher.intensities_.shape[1]
    (6, 10)
    """

    __module__ = "skda.lcms"

    def __init__(
        self,
        mz_ppm: float | str = "auto",
        rt_tolerance: float | str = "auto",
        *,
        cutoff: float = 2,
        align: bool = True,
        mz_da: float | None = None,
        one_peak_per_run: bool = True,
        min_run_share: float | None = None,
        weighted_centers: bool = False,
        n_jobs: int | None = None,
        backend: Any = None,
        verbose: bool = False,
    ) -> None:
        self.mz_ppm = mz_ppm
        self.rt_tolerance = rt_tolerance
        self.cutoff = cutoff
        self.align = align
        self.mz_da = mz_da
        self.one_peak_per_run = one_peak_per_run
        self.min_run_share = min_run_share
        self.weighted_centers = weighted_centers
        self.n_jobs = n_jobs
        self.backend = backend
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Align the runs and match their peaks.

        Parameters
        ----------
        X : table
            One row a peak.
        y : ignored
            Present for Pipelines.

        Returns
        -------
        self : object
            The fitted matcher.
        """
        with self._fitting() as backend, self._progress(backend) as bar:
            asked, align = self._check_tolerances(), check_flag("align", self.align)
            weighted = check_flag("weighted_centers", self.weighted_centers)
            peaks = check_peaks(X, backend)
            settings = self._check_settings(peaks, backend)

            correction, tolerances = correct(peaks, asked, align, backend)
            bar.update(0.3)
            self.corrected_ = correction.apply(peaks, asked.in_da, backend)
            flat = tolerances.widths().flatten(self.corrected_)
            self.labels_, features, self.history_ = match(
                flat, peaks, settings, backend, lambda done: bar.update(0.3 + 0.7 * done)
            )

            self.n_clusters_, self.rt_tolerance_ = len(features.charge), tolerances.rt
            self.mz_ppm_ = None if asked.in_da else tolerances.mz
            self._tolerances_, self._settings_ = tolerances._asdict(), settings._asdict()
            self._correction_, self._features_ = correction._asdict(), features._asdict()
            self._align_, self._weighted_ = align, weighted
            self._runs_, self._run_ = peaks.runs, peaks.run.astype(np.int32)
            self._intensity_, self._has_charge_ = peaks.intensity.copy(), peaks.has_charge
        return self

    def _check_tolerances(self) -> Tolerances:
        def number_or_auto(name: str, least: float) -> float | None:
            value = getattr(self, name)
            if not isinstance(value, str):
                return check_real(name, value, least, 1e12, exclusive=True)
            if value != "auto":
                raise ValueError(f"{name} must be a positive number or 'auto', got {value!r}.")
            return None

        mz, rt = number_or_auto("mz_ppm", 1e-6), number_or_auto("rt_tolerance", 1e-12)
        if self.mz_da is None:
            return Tolerances(mz, rt, in_da=False)
        if mz is not None:
            raise ValueError("Give the m/z tolerance as mz_ppm or as mz_da, not both.")
        return Tolerances(check_real("mz_da", self.mz_da, 1e-9, 1e12, exclusive=True), rt, True)

    def _check_settings(self, peaks: Peaks, backend: Backend) -> Settings:
        cutoff = check_real("cutoff", self.cutoff, 0, 1e6, exclusive=True)
        one_each = check_flag("one_peak_per_run", self.one_peak_per_run) and peaks.runs is not None
        n_runs = np.count_nonzero(
            backend.sum(np.bincount(peaks.run, minlength=len(peaks.runs or [0])))
        )
        if n_runs == 0:
            raise ValueError("The table has no rows: at least one peak is required.")
        if self.min_run_share is None:
            return Settings(cutoff, one_each, 1, 1 if n_runs == 1 and peaks.runs else 2)
        share = check_real("min_run_share", self.min_run_share, 0, 1)
        if share and peaks.runs is None:
            raise ValueError("min_run_share needs a 'run' column, and the table has none.")
        return Settings(cutoff, one_each, math.ceil(share * len(peaks.runs or []) - 1e-9), 1)

    def predict(self, X: Any) -> Array:
        """Align new runs to the fitted features and match their peaks, without refitting.

        Parameters
        ----------
        X : table
            One row a peak, with columns as in `fit`. Without `run`, it is one run.

        Returns
        -------
        labels : ndarray of shape (n_peaks,)
            Each peak's feature, or -1.
        """
        check_is_fitted(self)
        tolerances, features = Tolerances(**self._tolerances_), Features(**self._features_)
        with open_backend(None, self.n_jobs) as backend:
            peaks = check_peaks(X, backend)
            if not len(peaks.mz) or not self.n_clusters_:
                return np.full(len(peaks.mz), -1)
            if features.charge.any() and not peaks.has_charge:
                raise ValueError("The features have charges, so the table needs a 'charge' column.")
            if peaks.charge.any() and not self._has_charge_:
                raise ValueError("The fit had no 'charge' column, so drop it here too.")
            corrected = np.column_stack([peaks.mz, peaks.rt])
            if self._align_ and self._runs_ is not None:
                corrected = self._align_new(peaks, backend)
            flat, settings = tolerances.widths().flatten(corrected), Settings(**self._settings_)
            n_runs = len(self._runs_ or [None])
            return assign_to_features(flat, peaks, features, n_runs, settings, backend)

    def _align_new(self, peaks: Peaks, backend: Backend) -> Array:
        tolerances, features = Tolerances(**self._tolerances_), Features(**self._features_)
        centres = tolerances.widths().unflatten(features.moments[:, MEAN:SCATTER])
        correction, found = correct_to_features(
            peaks, centres, features.charge, tolerances, backend
        )
        # A few peaks from a run of the fit cannot be aligned afresh, but its curve is known.
        fitted, unknown = Correction(**self._correction_), []
        for run in np.unique(peaks.run[~found.aligned[peaks.run]]):
            name = (peaks.runs or ["(unnamed)"])[run]
            if self._runs_ is None or name not in self._runs_:
                unknown.append(name)
                continue
            old = self._runs_.index(name)
            correction.offset[run] = fitted.offset[old]
            correction.drift[run] = np.interp(correction.grid, fitted.grid, fitted.drift[old])
        warn_unaligned(unknown)
        return correction.apply(peaks, tolerances.in_da, backend)

    def _pandas(self) -> tuple[Any, Any]:
        """Return pandas, and the run names as its index."""
        check_is_fitted(self)
        pandas = require("pandas", "io")
        return pandas, pandas.Index(self._runs_ or [0], name="run")

    @property
    def consensus_(self) -> Any:
        """A DataFrame with one row a feature.

        Its columns are `mz`, `rt`, `charge`, `mz_spread_ppm` and `rt_spread` (standard
        deviations), `n_runs`, `n_peaks` and `intensity` (the mean).
        """
        pandas, _ = self._pandas()
        widths, features = Tolerances(**self._tolerances_).widths(), Features(**self._features_)
        size, mean = features.moments[:, SIZE], features.moments[:, MEAN:SCATTER]
        centres = widths.unflatten(features.weighted_mean if self._weighted_ else mean)
        variance = features.moments[:, SCATTER:] / np.where(size > 1, size - 1, np.nan)[:, None]
        spread = np.sqrt(variance) * widths.at(centres)
        columns = {
            "mz": centres[:, 0],
            "rt": centres[:, 1],
            "charge": features.charge.astype(np.int64),
            "mz_spread_ppm": spread[:, 0] / centres[:, 0] * 1e6,
            "rt_spread": spread[:, 1],
            "n_runs": features.n_runs,
            "n_peaks": size.astype(np.int64),
            "intensity": features.intensity,
        }
        return pandas.DataFrame(columns).rename_axis("feature")

    @property
    def intensities_(self) -> Any:
        """A DataFrame of features by runs, with NaN where there is no peak or no intensity.

        Under MPI it holds the intensities of this rank's peaks.
        """
        pandas, runs = self._pandas()
        known = (self.labels_ >= 0) & ~np.isnan(self._intensity_)
        cell = self.labels_[known] * len(runs) + self._run_[known]
        table = np.full(self.n_clusters_ * len(runs), np.nan)
        table[cell] = 0.0
        np.add.at(table, cell, self._intensity_[known])
        frame = pandas.DataFrame(table.reshape(-1, len(runs)), columns=runs, copy=False)
        return frame.rename_axis("feature")

    @property
    def drift_(self) -> Any:
        """A DataFrame of measured retention times by runs: what alignment subtracts there."""
        pandas, runs = self._pandas()
        grid, drift, _ = Correction(**self._correction_)
        return pandas.DataFrame(drift.T.copy(), pandas.Index(grid, name="rt"), runs)

    @property
    def mz_offsets_(self) -> Any:
        """A Series of the m/z error taken off each run: in ppm, or in Da with `mz_da`."""
        pandas, runs = self._pandas()
        return pandas.Series(self._correction_["offset"].copy(), runs, name="mz_offset")
