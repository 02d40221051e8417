"""The Pipeline step that turns replicate measurements into log ratios."""

from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from skda._backend import Backend
from skda._core.base import Distributed
from skda._core.extras import require
from skda._core.messages import option, subject
from skda._core.parameters import check_flag, check_int, check_option, check_real
from skda._core.scale import count_of, is_signed
from skda._core.times import (
    check_same_times,
    check_times,
    column_level,
    column_times,
    combine_replicates,
)
from skda._core.typing import ArrayLike, DataFrame, Floats, Indices, Texts
from skda._core.validation import check_rows, check_same
from skda._core.warn import warn
from skda.preprocessing._columns import SampleColumns
from skda.preprocessing._scale import (
    Choice,
    choose_pseudocount,
    choose_reference,
    choose_scale,
    stated_facts,
)


class LogRatioTransformer(OneToOneFeatureMixin, TransformerMixin, Distributed):
    """Combine replicates, and give each time's log2 ratio to a reference time.

    Logarithms are taken first, so a mean is geometric. A ratio is NaN if either time is missing.
    If the columns have a level "condition", each is taken against its own reference time.

    Parameters
    ----------
    times : array-like of shape (n_features,) or None, default=None
        The time of each column, in any order. Columns of one time are replicates. None reads the
        level named "time" of a DataFrame's columns, and without one numbers the columns from 0.
    reference : "first", "auto", float or None, default="first"
        The time that ratios are taken to. None takes the values to be ratios already.
        "auto" chooses between that and "first", and warns if it could be wrong.
    scale : {"linear", "log", "auto"}, default="linear"
        The scale of the input. A linear zero is missing, as are a few values just below it.
        Logarithms keep their base. "auto" judges by the bulk of the values.
    combine : {"median", "mean"} or None, default="median"
        How the replicates that are present become one value. None keeps the logarithm of every
        column and subtracts nothing, for a miner that learns the noise from replicates.
    min_count : int, default=1
        A time with fewer replicates present is missing.
    paired : bool, default=False
        Take ratios within each replicate and then combine them, which cancels the offsets of
        batches. Replicates are told by the column level "replicate", or else by their order.
        One that lacks the reference time is left out, with a warning.
    keep_reference : bool, default=False
        Keep the column of zeros for a reference that is the earliest time. By default it is left
        to the miner's ``baseline=0``. A later reference is always kept: use ``baseline=None``.
    pseudocount : float or None, default=None
        Added to linear values before the logarithm, so that zeros count. None adds nothing,
        unless ``scale="auto"`` finds counts with zeros, which get 1.
    backend : None, "mpi" or communicator, default=None
        With MPI, each rank fits its own series, and all judge the values of the whole table.

    Attributes
    ----------
    times_ : ndarray
        The time of each column of the result, ascending within each condition.
    scale_ : str
        The scale that was used.
    pseudocount_ : float
        What was added to linear values.
    reference_ : float or None
        The time that ratios are taken to.
    n_features_in_ : int
        Number of columns.
    feature_names_in_ : ndarray of shape (`n_features_in_`,)
        Column names, if they are all strings.

    Examples
    --------
    >>> from skda.preprocessing import LogRatioTransformer
    >>> step = LogRatioTransformer(times=[0, 0, 5, 5, 15, 15])
    >>> step.fit_transform([[2, 2, 4, 16, 1, 0]]).tolist(), step.times_.tolist()
    ([[2.0, -1.0]], [5.0, 15.0])
    """

    __module__ = "skda.preprocessing"

    n_jobs = 1  # nothing here runs on threads

    def __init__(
        self,
        times: Any = None,
        *,
        reference: float | str | None = "first",
        scale: str = "linear",
        combine: str | None = "median",
        min_count: int = 1,
        paired: bool = False,
        keep_reference: bool = False,
        pseudocount: float | None = None,
        backend: Any = None,
    ) -> None:
        self.times = times
        self.reference = reference
        self.scale = scale
        self.combine = combine
        self.min_count = min_count
        self.paired = paired
        self.keep_reference = keep_reference
        self.pseudocount = pseudocount
        self.backend = backend

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Note the time, replicate and condition of each column. `y` is ignored."""
        with self._fitting() as backend:
            if self.combine is not None:
                check_option("combine", self.combine, ("median", "mean"))
            values = check_rows(self, X, backend, reset=True, ensure_all_finite="allow-nan")
            self._labelled_times = column_times(X)
            self._replicates = _names(X, "replicate")
            self._conditions = _names(X, "condition")
            self._times = self._check_times(values.shape[1])
            check_same(backend, "The time of each column", self._times.tolist())
            check_same(backend, "The replicate of each column", self._replicates)
            check_same(backend, "The condition of each column", self._conditions)
            stated = stated_facts(X, len(values), backend)
            self.scale_ = self._check_scale(X, values, stated, backend)
            # A rank's share may look signed though the table is not, so `transform` accepts the
            # negative values that were accepted here.
            lowest = np.nanmin(values, initial=0) if backend.size > 1 else 0
            self._lowest_accepted = float(backend.min(lowest))
            self.pseudocount_ = self._check_pseudocount(values, stated, backend)
            self.reference_ = self._check_reference(values, stated, backend)
            is_paired = check_flag("paired", self.paired)
            self._partners = self._find_partners() if is_paired else None
            check_flag("keep_reference", self.keep_reference)
            self.times_ = np.array([label["time"] for label in self._labels()])
            if not len(self.times_):
                raise ValueError(f"X's {values.shape[1]} feature(s) are all at the reference time.")
            self._columns.check_min_count(check_int("min_count", self.min_count, 1))
        return self

    def transform(self, X: ArrayLike) -> Any:
        """Return the log ratios, with one column for each of `times_`.

        With conditions, or ``combine=None``, they come as a DataFrame whose columns have levels.
        """
        check_is_fitted(self)
        check_same_times(X, self._labelled_times)
        if self._partners is not None and _names(X, "replicate") not in (None, self._replicates):
            raise ValueError(f"The replicates of X are not those of fit, {self._replicates}.")
        if _names(X, "condition") not in (None, self._conditions):
            raise ValueError(f"The conditions of X are not those of fit, {self._conditions}.")
        logs = check_rows(self, X, Backend(), reset=False, ensure_all_finite="allow-nan")
        if self.scale_ == "linear":
            if (logs < self._lowest_accepted).any():
                _refuse_signed(X, logs, Backend())
            logs = logs + self.pseudocount_ if self.pseudocount_ else logs
            logs = np.log2(logs, out=np.full_like(logs, np.nan), where=logs > 0)
        if self.combine is None:
            return self._frame(self._columns.without_sparse_times(logs, self.min_count), X)
        if self._partners is not None:
            logs = np.where(self._partners >= 0, logs - logs[:, self._partners], np.nan)
        ratios = np.hstack(
            [self._ratios(logs, columns) for columns in self._columns.by_condition().values()]
        )
        return np.ascontiguousarray(ratios) if self._conditions is None else self._frame(ratios, X)

    def get_feature_names_out(self, input_features: Any = None) -> Texts:
        """Return `times_` as text, or names such as "time=5|replicate=a|condition=wt"."""
        super().get_feature_names_out(input_features)  # checks the fit and the names given
        names = []
        for label in self._labels():
            time = f"{label.pop('time'):.15g}"
            others = [f"{level}={label[level]}" for level in reversed(label)]
            names.append("|".join([f"time={time}", *others]) if others else time)
        return np.array(names, dtype=object)

    @property
    def _columns(self) -> SampleColumns:
        return SampleColumns(self._times, self._replicates, self._conditions)

    def _labels(self) -> list[dict[str, Any]]:
        """Return the levels of each column of the result."""
        labels = []
        for condition, columns in self._columns.by_condition().items():
            first: dict[str, Any] = {} if condition is None else {"condition": condition}
            times = self._times[columns].tolist()
            if self.combine is None:
                pairs = zip(times, self._columns.replicate_names(columns), strict=True)
                labels += [first | {"time": time, "replicate": name} for time, name in pairs]
            else:
                kept_times = np.unique(times)[self._n_dropped(columns) :]
                labels += [first | {"time": time} for time in kept_times]
        return labels

    def _find_partners(self) -> Indices:
        partners = self._columns.partners(self.reference_)
        for condition, columns in self._columns.by_condition().items():
            names = np.array(self._columns.replicate_names(columns))
            unpaired = list(dict.fromkeys(names[partners[columns] < 0].tolist()))
            if unpaired and self.combine is not None:
                of = "" if condition is None else f" of {condition!r}"
                warn(
                    f"The replicate(s) {unpaired}{of} have no sample at time {self.reference_:g} "
                    "to take ratios to, so " + option("paired", True) + " leaves them out."
                )
        return partners

    def _n_dropped(self, columns: Indices) -> int:
        """Return 1 if a condition's first time is the reference and is left out, and else 0."""
        starts_at_reference = self.reference_ == self._times[columns].min()
        return 1 if starts_at_reference and not self.keep_reference else 0

    def _ratios(self, logs: Floats, columns: Indices) -> Floats:
        times = self._times[columns]
        ratios = combine_replicates(logs[:, columns], times, str(self.combine), self.min_count)
        if self.reference_ is not None:
            ratios -= ratios[:, np.unique(times) == self.reference_]
        return ratios[:, self._n_dropped(columns) :]

    def _frame(self, values: Floats, X: DataFrame) -> DataFrame:
        pd = require("pandas", "io")
        index = X.index if isinstance(X, pd.DataFrame) else None
        frame = pd.DataFrame(values, index, pd.MultiIndex.from_frame(pd.DataFrame(self._labels())))
        frame.attrs = getattr(X, "attrs", {}) | {"scale": "log"}
        return frame

    def _check_times(self, n_columns: int) -> Floats:
        times = self._labelled_times if self.times is None else check_times("times", self.times)
        if times is not None and len(times) != n_columns:
            message = f" has {len(times)} entries, but X has {n_columns} columns."
            raise ValueError(subject("times") + message)
        return np.arange(float(n_columns)) if times is None else times

    def _check_scale(
        self, X: ArrayLike, values: Floats, stated: dict[str, Any], backend: Backend
    ) -> str:
        scale = check_option("scale", self.scale, ("linear", "log", "auto"))
        if scale == "auto":
            scale = _announced(choose_scale(values, self._times, stated, backend))
        n_negative = count_of(values < 0, backend)
        if scale == "linear" and n_negative:
            _refuse_signed(X, values, backend)
            backend.gather(None)  # the other ranks hear of a refusal before they warn
            warn(f"{n_negative} value(s) just below zero have no logarithm, and are missing.")
        return scale

    def _check_pseudocount(self, values: Floats, stated: dict[str, Any], backend: Backend) -> float:
        if self.pseudocount is not None:
            return check_real("pseudocount", self.pseudocount, 0)
        is_auto = self.scale == "auto" and self.scale_ == "linear"
        return _announced(choose_pseudocount(values, stated, backend)) if is_auto else 0.0

    def _check_reference(
        self, values: Floats, stated: dict[str, Any], backend: Backend
    ) -> float | None:
        reference = self.reference
        if isinstance(reference, str):
            if check_option("reference", reference, ("first", "auto")) == "auto":
                choice = choose_reference(values, self._times, self.scale_, stated, backend)
                reference = _announced(choice)
            if reference is not None:
                reference = self._times.min()
        if reference is None:
            return None
        check_real("reference", reference)
        for condition, columns in self._columns.by_condition().items():
            times = np.unique(self._times[columns]).tolist()
            if reference not in times:
                named = option("reference", self.reference)
                of = "" if condition is None else f" of {condition!r}"
                raise ValueError(named + f" is not one of the times{of}, {times}.")
        return float(reference)

    def _migrate(self, state: dict[str, Any], found: int) -> dict[str, Any]:
        if found == 1:
            state["pseudocount"] = None
        if found == 1 and "_reference" in state:
            state["reference_"] = state.pop("_reference")
            state |= {"scale_": state["scale"], "pseudocount_": 0.0, "_conditions": None}
        if found < 3:
            state |= {"backend": None, "_lowest_accepted": 0.0}
        return state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.positive_only = self.scale == "linear"
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _names(X: ArrayLike, level: str) -> list[str] | None:
    names = column_level(X, level)
    return None if names is None else [str(name) for name in names]


def _announced(choice: Choice) -> Any:
    if choice.warning:
        warn(choice.warning)
    return choice.value


def _refuse_signed(X: ArrayLike, values: Floats, backend: Backend) -> None:
    """Raise if the values are signed. Of several ranks, those that hold a negative one do."""
    if is_signed(values, backend) and (values < 0).any():
        row, column = np.argwhere(values < 0)[0]
        name = repr(X.index[row]) if hasattr(X, "columns") and hasattr(X, "index") else "it"
        raise ValueError(
            f"Negative values in data, first at row {row}, column {column}: {name} has a negative "
            "value, which has no logarithm. If these are logarithms already, set "
            + option("scale", "log")
            + "."
        )
