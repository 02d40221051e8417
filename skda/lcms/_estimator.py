"""The PeakMatcher estimator."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from skda._backend import Backend, open_backend, row_blocks
from skda._core.base import Clusterer
from skda._core.extras import require
from skda._core.messages import subject
from skda._core.parameters import check_flag, check_option
from skda._core.typing import Array, ArrayLike, DataFrame, Flags, Floats, Indices, Series
from skda._kernels.lcms.errors import MOBILITY, MZ, RT
from skda.lcms._correction import RunCorrections
from skda.lcms._false_matches import error_rates
from skda.lcms._fit import fit_runs
from skda.lcms._implied_f1 import implied_f1, pool_peaks
from skda.lcms._matching import MatchSettings, match_peaks
from skda.lcms._migration import from_format_1, from_format_2
from skda.lcms._prediction import align_to_features, assign_to_features
from skda.lcms._sample import BLOCK_PEAKS
from skda.lcms._scored import N_SCORED_AXES, scored_coordinates
from skda.lcms._settings import check_columns, check_reference, check_settings, check_tolerances
from skda.lcms._storage import load_features, load_model, store_features, store_model
from skda.lcms._table import ChosenColumns, PeakTable, check_peaks
from skda.lcms._warnings import warn_of_false_matches


class PeakMatcher(Clusterer):
    """Match LC-MS peaks across runs into features.

    Runs that share compounds are aligned to one another, their peaks are clustered by deterministic
    annealing, and each feature takes at most one peak from a run, by its odds. Each step is checked
    against decoys, which can match only by chance, and a warning says where a check fails.

    The input is a table (a DataFrame, a dict of columns or a structured array) with the columns
    `mz` and `rt`, and optionally `run`, `charge`, `intensity` and `mobility`.

    Parameters
    ----------
    mz_ppm : float or "auto", default="auto"
        Three standard deviations of a feature's m/z, in ppm. "auto" learns how errors depend on
        the run, m/z, time and intensity.
    rt_tolerance : float or "auto", default="auto"
        The same for its retention time, after alignment.
    cutoff : float, default=2
        The furthest that a peak may lie from its feature's mean, in tolerances. Where the tolerance
        is "auto", each feature has its own.
    align : bool, default=True
        Correct each run's retention times and m/z, and keep apart runs that share nothing.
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
    unknown_charge : "any" or "apart", default="any"
        Whether a peak of charge 0 or none may join a feature of known charge, or only its like.
    mobility_tolerance : float or "auto", default="auto"
        Three standard deviations of a feature's ion mobility, in the unit of that column.
    identity : str, default=None
        The column that names some of the peaks, such as a modified sequence, and is empty for the
        rest. Named peaks anchor the alignment, and never share a feature with another name. One
        name at one m/z is one feature, unless it clearly elutes twice.
    keep_apart : str or list of str, default=None
        Columns whose different values never match, such as a FAIMS voltage or a polarity. An
        empty cell is a value of its own.
    reference_run : run name, default=None
        The run whose m/z and time axes the result takes. None takes the mean of the runs, leaving
        out any that stand far from the rest.

    Attributes
    ----------
    labels_ : ndarray of shape (n_peaks,)
        Each peak's feature, or -1 if it is unmatched. Features are numbered by m/z.
    n_clusters_ : int
        The number of features.
    mz_ppm_ : float or None
        The m/z tolerance of a typical peak, or None if `mz_da` was given.
    mz_da_ : float or None
        The same in Da, if it was given so or the errors do not grow with m/z.
    rt_tolerance_ : float
        The retention time tolerance of a typical peak.
    mobility_tolerance_ : float or None
        The same for ion mobility, or None if the peaks have none.
    q_values_ : ndarray of shape (n_peaks,)
        The least false match rate at which each peak's match is kept, or NaN if it is unmatched.
        It is 0 for a peak that has a partner of its own name, or is a feature by itself.
    false_match_rate_ : float
        The estimated share of matched pairs of peaks that are of different compounds, among those
        that no shared name vouches for. It is the largest q-value.
    contradiction_rate_ : float
        In a matching made without the names, the share of matched pairs of named peaks whose names
        differ. It is NaN if there are no such pairs.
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
        unknown_charge: str = "any",
        mobility_tolerance: float | str = "auto",
        identity: str | None = None,
        keep_apart: str | list[str] | None = None,
        reference_run: Any = None,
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
        self.unknown_charge = unknown_charge
        self.mobility_tolerance = mobility_tolerance
        self.identity = identity
        self.keep_apart = keep_apart
        self.reference_run = reference_run

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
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
            asked = check_tolerances(self)
            align = check_flag("align", self.align)
            weighted = check_flag("weighted_centers", self.weighted_centers)
            unknown_charge = check_option("unknown_charge", self.unknown_charge, ("any", "apart"))
            unknown_joins = unknown_charge == "any"
            columns = check_columns(self)
            peaks = check_peaks(X, backend, columns)
            settings = check_settings(self, peaks, backend)
            reference = check_reference(self, peaks)
            if asked.mobility and peaks.mobility is None:
                raise ValueError(subject("mobility_tolerance") + " needs a 'mobility' column.")

            corrections, model, report = fit_runs(
                peaks, asked, align, unknown_joins, backend, reference
            )
            bar.update(0.3)
            corrected = corrections.apply(peaks, model.units, backend)
            blind = match_peaks(
                corrected,
                peaks.without_names(),
                model,
                settings,
                backend,
                lambda done: bar.update(0.3 + 0.6 * done),
            )
            rates = error_rates(corrected, peaks, blind, model, settings, backend)
            matching = blind
            if peaks.has_names:
                matching = match_peaks(corrected, peaks, model, settings, backend)
            self.labels_, grades, features, self.history_ = matching
            self.q_values_ = np.where(self.labels_ >= 0, rates.q_by_grade[grades.overall], np.nan)
            self.false_match_rate_ = float(backend.max(np.nanmax(self.q_values_, initial=0.0)))
            self.contradiction_rate_ = rates.contradiction_rate
            self.corrected_ = np.ascontiguousarray(corrected[:, :2])
            self.n_clusters_ = len(features.charge)
            warn_of_false_matches(rates.decoy_rate, self.n_clusters_)

            tolerances = model.tolerances
            self.rt_tolerance_ = tolerances.rt
            self.mobility_tolerance_ = tolerances.mobility
            self.mz_da_ = tolerances.mz if tolerances.in_da else None
            self.mz_ppm_ = None if asked.in_da else model.mz_ppm
            matched = np.bincount(peaks.run[self.labels_ >= 0], minlength=peaks.n_runs)
            self._report_ = report | {"n_matched": backend.sum(matched)}
            self._model_ = store_model(model)
            self._settings_ = settings._asdict()
            self._correction_ = corrections._asdict()
            self._features_ = store_features(features)
            self._align_ = align
            self._weighted_ = weighted
            self._runs_ = peaks.runs
            self._new_run_names_ = dict(peaks.new_run_names)
            self._run_ = peaks.run
            self._intensity_ = peaks.intensity.copy()
            self._has_charge_ = peaks.has_charge
            self._columns_ = columns._asdict()
            self._subsets_ = peaks.subsets
            self._names_ = peaks.names
            self._name_ = peaks.name
            self._charge_ = peaks.charge
            self._subset_ = peaks.subset
            self._mobility_ = (
                corrected[:, MOBILITY].copy() if corrected.shape[1] > MOBILITY else None
            )
        return self

    def predict(self, X: ArrayLike) -> Indices:
        """Align new runs to the fitted features and match their peaks, without refitting.

        Parameters
        ----------
        X : table
            One row a peak, with columns as in `fit`. Without `run`, it is one run. The column of
            names may be left out.

        Returns
        -------
        labels : ndarray of shape (n_peaks,)
            Each peak's feature, or -1.
        """
        labels, _ = self._label_and_place(X)
        return labels

    def _label_and_place(self, X: ArrayLike) -> tuple[Indices, Floats]:
        """Return each peak's feature, and the coordinates by which a scorer judges that."""
        check_is_fitted(self)
        model = load_model(self._model_)
        features = load_features(self._features_)
        with open_backend(None, self.n_jobs) as backend:
            peaks = self._check_new_peaks(X, backend)
            settings = MatchSettings(**self._settings_)
            if not len(peaks.mz) or not self.n_clusters_:
                return np.full(len(peaks.mz), -1), np.zeros((len(peaks.mz), N_SCORED_AXES))
            if features.charge.any() and not peaks.has_charge:
                raise ValueError("The features have charges, so the table needs a 'charge' column.")
            if peaks.charge.any() and not self._has_charge_:
                raise ValueError("The matcher was fitted without a 'charge' column. Drop it here.")
            number = {name: run for run, name in enumerate(self._runs_ or [])}
            number_in_fit = np.array([number.get(name, -1) for name in peaks.runs or [None]])
            fitted = RunCorrections(**self._correction_)
            group_sizes = np.bincount(model.group)
            if self._align_ and self._runs_ is not None:
                corrected, model = align_to_features(
                    peaks, number_in_fit, features, model, fitted, backend
                )
            else:  # its curves are all zero
                model = model.of_runs(number_in_fit)
                corrected = fitted.of_runs(number_in_fit).apply(peaks, model.units, backend)
            labels = assign_to_features(
                corrected, peaks, features, model, group_sizes, settings, backend
            )
            return labels, scored_coordinates(corrected, peaks, labels, features, model)

    def score(self, X: ArrayLike, y: Any = None) -> float:
        """Return the F1 over pairs of peaks that the decoys imply, for use in a search.

        The peaks are matched together with those of the fit, and the pairs that hold one of them
        are judged. Recall is measured against the true pairs that the default parameters find, if
        those are more. Names play no part.

        Parameters
        ----------
        X : table
            One row a peak, with columns as in `predict`. It may be the table of the fit.
        y : ignored
            Present for searches.

        Returns
        -------
        score : float
            From 0 to 1.
        """
        check_is_fitted(self)
        model = load_model(self._model_)
        corrections = RunCorrections(**self._correction_)
        settings = MatchSettings(**self._settings_)
        with open_backend(None, self.n_jobs) as backend:
            new = self._check_new_peaks(X, backend)
            if not len(new.mz):
                raise ValueError("The table has no rows: at least one peak is required.")
            peaks, is_new = pool_peaks(self._fitted_peaks(), new, corrections, model, backend)
            return implied_f1(peaks, is_new, model, self._align_, settings, backend)

    def _fitted_peaks(self) -> PeakTable:
        """Return the peaks of the fit, as corrected."""
        return PeakTable(
            mz=self.corrected_[:, MZ],
            rt=self.corrected_[:, RT],
            run=self._run_,
            charge=self._charge_,
            intensity=self._intensity_,
            runs=self._runs_,
            has_charge=self._has_charge_,
            mobility=self._mobility_,
            subset=self._subset_,
            subsets=self._subsets_,
            name=self._name_,
            names=self._names_,
        )

    def _check_new_peaks(self, X: ArrayLike, backend: Backend) -> PeakTable:
        columns = ChosenColumns(**self._columns_)
        return check_peaks(X, backend, columns, self._subsets_, self._names_, self._new_run_names_)

    def _migrate(self, state: dict[str, Any], found: int) -> dict[str, Any]:
        if found < 2:
            state = from_format_1(state)
        if found < 3:
            state = from_format_2(state)
        return state

    def _pandas(self) -> tuple[Any, Any]:
        """Return pandas, and the run names as its index."""
        check_is_fitted(self)
        pandas = require("pandas", "io")
        return pandas, pandas.Index(self._runs_ or [0], name="run")

    def _transferred_names(self) -> Indices:
        """Return the name that each unnamed peak takes from its feature, or 0."""
        check_is_fitted(self)
        of_feature = np.append(load_features(self._features_).records["name"], 0)
        return np.where(self._name_ == 0, of_feature[self.labels_], 0)

    def _spell(self, name: Indices) -> Array:
        return np.fromiter(self._names_, object)[name]

    @property
    def identities_(self) -> Array:
        """An array of each peak's name: its own, or else that of its feature, or else None."""
        return self._spell(self._transferred_names() + self._name_)

    @property
    def is_transferred_(self) -> Flags:
        """An array that flags the peaks whose name in `identities_` came from another run."""
        return self._transferred_names() > 0

    @property
    def consensus_(self) -> DataFrame:
        """A DataFrame with one row a feature.

        Its columns are `mz`, `rt`, `charge`, `mz_spread_ppm` and `rt_spread` (standard
        deviations), `n_runs`, `n_peaks`, `intensity` (the mean), any `mobility`, those of
        `keep_apart`, and `identity` if that was given.
        """
        pandas, _ = self._pandas()
        model = load_model(self._model_)
        features = load_features(self._features_)
        widths = model.tolerances.widths()
        size = features.records["size"]
        centres = widths.unflatten(features.weighted_mean if self._weighted_ else features.mean)
        variance = features.scatter / np.where(size > 1, size - 1, np.nan)[:, None]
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
        if self.mobility_tolerance_ is not None:
            columns["mobility"] = features.mobility(model)
        for place, name in enumerate(self._columns_["keep_apart"]):
            values = pandas.Series([subset[place] for subset in self._subsets_])
            columns.setdefault(name, values.to_numpy()[features.subset])
        if self._columns_["identity"] is not None:
            columns["identity"] = self._spell(features.records["name"])
        return pandas.DataFrame(columns).rename_axis("feature")

    @property
    def intensities_(self) -> DataFrame:
        """A DataFrame of features by runs, with NaN where there is no peak or no intensity.

        Under MPI it holds the intensities of this rank's peaks.
        """
        pandas, runs = self._pandas()
        table = np.full(self.n_clusters_ * len(runs), np.nan)
        for rows in row_blocks(len(self.labels_), BLOCK_PEAKS):
            labels = self.labels_[rows]
            intensity = self._intensity_[rows]
            known = (labels >= 0) & ~np.isnan(intensity)
            cell = labels[known] * len(runs) + self._run_[rows][known]
            table[cell] = np.nan_to_num(table[cell])
            np.add.at(table, cell, intensity[known])
        frame = pandas.DataFrame(table.reshape(-1, len(runs)), columns=runs, copy=False)
        return frame.rename_axis("feature")

    @property
    def drift_(self) -> DataFrame:
        """A DataFrame of measured retention times by runs: what alignment subtracts there."""
        pandas, runs = self._pandas()
        grid = self._correction_["grid"]
        drift = self._correction_["drift"]
        return pandas.DataFrame(drift.T.copy(), pandas.Index(grid, name="rt"), runs)

    @property
    def mz_offsets_(self) -> Series:
        """A Series of each run's mean m/z correction: in ppm, or in Da with `mz_da`."""
        pandas, runs = self._pandas()
        return pandas.Series(self._correction_["offset"].copy(), runs, name="mz_offset")

    @property
    def runs_(self) -> DataFrame:
        """A DataFrame with one row a run, which tells how well it was aligned and matched.

        Its columns are `n_peaks`, `n_matched` and `share_matched`; `anchors`, the sampled peaks
        with a sure partner; their standard deviations from their compounds, `rt_spread_before` and
        `rt_spread_after` alignment, and likewise `mz_spread_before` and `mz_spread_after` (in ppm,
        or in Da with `mz_da`); whether it was `aligned`; and its `group` of runs.
        """
        pandas, runs = self._pandas()
        table = pandas.DataFrame(self._report_, runs)
        table.insert(1, "n_matched", table.pop("n_matched"))
        table.insert(2, "share_matched", table["n_matched"] / table["n_peaks"])
        return table
