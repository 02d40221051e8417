"""Sum up the result of `skda match`, in words and as figures for the record."""

import math
from typing import Any

import numpy as np

from skda._backend import Backend
from skda._core.messages import option
from skda.cli._console import Console, count
from skda.cli._match_kept import Kept
from skda.lcms import PeakMatcher

_MOST_PPM = 100  # a wider tolerance is given in Da, if the error does not grow with m/z


def summarise(
    matcher: PeakMatcher, kept: Kept, max_q: float | None, console: Console, backend: Backend
) -> dict[str, Any]:
    """Add the summary to the console, and return its figures."""
    n_peaks = int(kept.runs["n_peaks"].sum())
    n_matched = int(kept.runs["n_matched"].sum())
    n_runs = len(kept.runs)
    n_features = len(kept.features)
    n_cells = n_features * n_runs
    empty_share = 1 - kept.features["n_runs"].sum() / n_cells if n_cells else None
    console.summarise(
        f"Matched {n_matched:,} of {count(n_peaks, 'peak')} from {count(n_runs, 'run')} into "
        f"{count(n_features, 'feature')}.",
        _describe_tolerances(matcher),
    )
    if empty_share is not None and n_runs > 1:
        console.summarise(
            _describe_false_matches(kept),
            f"In the table of features by runs, {empty_share:.1%} of the cells are empty.",
        )
    of_names = _summarise_names(kept, matcher.contradiction_rate_, console, backend)
    if not n_features:
        console.note(
            "there is no feature, and consensusXML cannot be empty. So features.consensusXML has "
            "each peak as an element of its own."
        )

    n_doubtful = 0 if max_q is None else backend.sum(np.count_nonzero(matcher.q_values_ > max_q))
    if matcher.min_run_share is None:
        reason = "matches no other peak"
    else:
        reason = "in too few runs for " + option("min_run_share")
    where = " (feature -1 in peaks.csv)"
    console.leave_out(reason + where, n_peaks - n_matched - n_doubtful)
    console.leave_out("too doubtful a match for " + option("max_q") + where, n_doubtful)
    console.summarise_left_out()
    return {
        "n_peaks": n_peaks,
        "n_runs": n_runs,
        "n_features": n_features,
        "mz_ppm": matcher.mz_ppm_,
        "rt_tolerance": matcher.rt_tolerance_,
        "mz_da": matcher.mz_da_,
        "mobility_tolerance": matcher.mobility_tolerance_,
        "false_match_rate": kept.false_match_rate,
        "empty_share": empty_share,
        "n_doubtful": n_doubtful,
        **of_names,
    }


def _describe_tolerances(matcher: PeakMatcher) -> str:
    ppm = matcher.mz_ppm_
    if ppm is None or (matcher.mz_da_ and ppm > _MOST_PPM):
        in_mz = f"{matcher.mz_da_:.3g} Da in m/z"
    else:
        rounded = float(f"{ppm:.3g}")  # so that 1,230 is not written as 1.23e+03
        in_mz = f"{rounded:,g} ppm in m/z"
    in_time = f"{matcher.rt_tolerance_:.3g} s in retention time"
    if matcher.mobility_tolerance_:
        in_mobility = f"{matcher.mobility_tolerance_:.3g} in ion mobility"
        return f"The tolerances are {in_mz}, {in_time} and {in_mobility}."
    return f"The tolerances are {in_mz} and {in_time}."


def _describe_false_matches(kept: Kept) -> str:
    rate = f"About {kept.false_match_rate:.1%} of the matched pairs of peaks are false"
    if kept.identities is not None:
        rate += ", among those that do not have the same measured name"
    return f"{rate}. peaks.csv has a q-value for each match."


def _summarise_names(
    kept: Kept, contradiction_rate: float, console: Console, backend: Backend
) -> dict[str, Any]:
    if kept.identities is None:
        return {"n_measured_names": 0, "n_transferred_names": 0, "contradiction_rate": None}
    n_transferred = backend.sum(np.count_nonzero(kept.is_transferred))
    n_measured = int(backend.sum(np.count_nonzero(kept.identities)) - n_transferred)
    console.summarise(
        f"A name was measured for {count(n_measured, 'peak')}, and transferred to "
        f"{n_transferred:,} more."
    )
    rate = None if math.isnan(contradiction_rate) else contradiction_rate
    if rate is not None:
        console.summarise(
            f"The names contradict {rate:.1%} of the pairs of named peaks in a matching made "
            "without them. In this result, different names never share a feature."
        )
    return {
        "n_measured_names": n_measured,
        "n_transferred_names": n_transferred,
        "contradiction_rate": rate,
    }
