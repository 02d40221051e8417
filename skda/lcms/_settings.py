"""Check the parameters of a PeakMatcher."""

import math
from typing import Any

import numpy as np

from skda._backend import Backend
from skda._core.messages import option, subject
from skda._core.parameters import check_flag, check_real
from skda.lcms._matching import MatchSettings
from skda.lcms._middle import NO_REFERENCE
from skda.lcms._model import Tolerances
from skda.lcms._table import ChosenColumns, PeakTable


def check_tolerances(matcher: Any) -> Tolerances:
    def number_or_auto(name: str, least: float) -> float | None:
        value = getattr(matcher, name)
        if not isinstance(value, str):
            return check_real(name, value, least, 1e12, exclusive=True)
        if value != "auto":
            raise ValueError(
                subject(name) + f" must be a positive number or 'auto', got {value!r}."
            )
        return None

    mz = number_or_auto("mz_ppm", 1e-6)
    rt = number_or_auto("rt_tolerance", 1e-12)
    mobility = number_or_auto("mobility_tolerance", 1e-12)
    if matcher.mz_da is None:
        return Tolerances(mz, rt, False, mobility)
    if mz is not None:
        either = subject("mz_ppm") + " or as " + subject("mz_da")
        raise ValueError("Give the m/z tolerance as " + either + ", not both.")
    mz = check_real("mz_da", matcher.mz_da, 1e-9, 1e12, exclusive=True)
    return Tolerances(mz, rt, True, mobility)


def check_columns(matcher: Any) -> ChosenColumns:
    if not isinstance(matcher.identity, str | None):
        kind = type(matcher.identity).__name__
        raise ValueError(subject("identity") + f" must be the name of a column, got a {kind}.")
    keep_apart = [] if matcher.keep_apart is None else matcher.keep_apart
    if isinstance(keep_apart, str):
        keep_apart = [keep_apart]
    if np.ndim(keep_apart) != 1 or not all(isinstance(name, str) for name in keep_apart):
        raise ValueError(
            subject("keep_apart")
            + f" must be the name of a column, or a list of them, got {matcher.keep_apart!r}."
        )
    return ChosenColumns(matcher.identity, tuple(dict.fromkeys(map(str, keep_apart))))


def check_reference(matcher: Any, peaks: PeakTable) -> int:
    """Return the number of the reference run."""
    reference = matcher.reference_run
    if reference is None:
        return NO_REFERENCE
    if not matcher.align:
        raise ValueError(
            subject("reference_run") + " has no effect with " + option("align", False) + "."
        )
    if peaks.runs is None:
        raise ValueError(
            subject("reference_run") + " needs a 'run' column, and the table has none."
        )
    if np.ndim(reference) or reference not in peaks.runs:
        alike = [name for name in peaks.runs if str(name).endswith(f"/{reference}")]
        if len(alike) > 1:
            raise ValueError(
                subject("reference_run") + f" is {reference!r}, but several files have a run of "
                f"that name. Choose one of {alike[:20]}."
            )
        raise ValueError(
            subject("reference_run")
            + f" is {reference!r}, but there is no such run. The runs are {peaks.runs[:20]}."
        )
    return peaks.runs.index(reference)


def check_settings(matcher: Any, peaks: PeakTable, backend: Backend) -> MatchSettings:
    cutoff = check_real("cutoff", matcher.cutoff, 0, 1e6, exclusive=True)
    one_each = check_flag("one_peak_per_run", matcher.one_peak_per_run) and peaks.runs is not None
    n_runs = np.count_nonzero(backend.sum(np.bincount(peaks.run, minlength=peaks.n_runs)))
    if n_runs == 0:
        raise ValueError("The table has no rows: at least one peak is required.")
    if matcher.identity is not None and not peaks.has_names:
        raise ValueError(
            f"Column {matcher.identity!r} is blank in every row, so it names no peak. Give "
            + subject("identity")
            + " another column, or none."
        )
    if matcher.min_run_share is None:
        is_one_run = n_runs == 1 and peaks.runs is not None
        return MatchSettings(cutoff, one_each, min_runs=1, min_peaks=1 if is_one_run else 2)
    share = check_real("min_run_share", matcher.min_run_share, 0, 1)
    if share and peaks.runs is None:
        raise ValueError(
            subject("min_run_share") + " needs a 'run' column, and the table has none."
        )
    min_runs = math.ceil(share * len(peaks.runs or []) - 1e-9)  # so that 0.3 of 10 is 3, not 4
    return MatchSettings(cutoff, one_each, min_runs, min_peaks=1)
