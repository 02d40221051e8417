"""The E step: weigh the pairs of peaks across each link against decoys, and sum them by run."""

from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.typing import Flags, Floats, Indices, Records
from skda._kernels.lcms import pairs as kernels
from skda._kernels.lcms.curves import POINTS, correct_peaks
from skda._kernels.lcms.errors import MZ, N_AXES, N_TRENDS, RT, peak_variances
from skda._kernels.lcms.pair_sums import PAIR_SUMS, WINDOW, PeakDetails
from skda.lcms._alignment import Alignment
from skda.lcms._errors import MOST_RECURRENCE, ErrorModel, odds
from skda.lcms._sample import CalibrationUnits, PeakSample, decoy_masses

_TASK_PEAKS = 2**14  # enough to outweigh the cost of handing out a task
_FIRST_PARTNER_RATE = 0.3  # low, so that chance pairs count for little at the start
_FIRST_SAME_MASS_SHARE = 0.5  # until it is measured
_LEAST_KIND_SHARE = 0.02  # of chance pairs, so that neither one formula nor two is ruled out
_ISOMER_PEAKS = 8000  # the largest runs are searched for isomers, up to this many peaks


class LinkModel(NamedTuple):
    """The links between runs, how many true pairs each has, and what chance pairs are like."""

    runs: Indices  # (links, 2)
    partner_rate: Floats  # by link: the share of the first run's peaks that have a partner
    isomers: float  # in a peak's window, beyond what its flanks suggest
    same_mass_share: float  # of chance pairs, those that have one formula

    def take(self, chosen: Flags) -> "LinkModel":
        return self._replace(runs=self.runs[chosen], partner_rate=self.partner_rate[chosen])

    def plus(self, runs: Indices) -> "LinkModel":
        """Return these links, followed by new ones."""
        rate = np.r_[self.partner_rate, np.full(len(runs), _FIRST_PARTNER_RATE)]
        return self._replace(runs=np.r_[self.runs, runs], partner_rate=rate)


class CorrectedSample(NamedTuple):
    """A sample on the common axes, with the variances that one model of errors gives it."""

    sample: PeakSample
    errors: ErrorModel
    X: Floats
    details: PeakDetails


class PairEstimates(NamedTuple):
    """What an E step finds."""

    sums: Records  # by run
    n_anchors: Indices  # by run: the peaks that have a partner which is likelier true than not
    pairs: Floats  # by link: the expected number of true ones
    evidence: Floats  # by link: the log likelihood ratio against chance


def start_links(runs: Indices) -> LinkModel:
    return LinkModel(runs, np.full(len(runs), _FIRST_PARTNER_RATE), 0.0, _FIRST_SAME_MASS_SHARE)


def correct_sample(
    sample: PeakSample,
    alignment: Alignment,
    errors: ErrorModel,
    backend: Backend,
    only_for: LinkModel | None = None,
) -> CorrectedSample:
    """Correct the sample, or only the runs that this rank needs to weigh some links."""
    n_peaks = len(sample.mz)
    X = np.empty_like(sample.X)
    variance = np.empty((n_peaks, N_AXES))
    from_curve = np.empty(n_peaks)
    bins = np.empty((n_peaks, N_TRENDS), np.uint8)
    points = np.empty(n_peaks, POINTS)
    curves = alignment.curves()
    tables = errors.tables

    def on_block(rows: slice) -> None:
        run = sample.run[rows]
        correct_peaks(sample.X[rows], run, curves, tables, X[rows], from_curve[rows], points[rows])
        peak_variances(X[rows], run, tables, variance[rows], bins[rows])
        variance[rows, RT] += from_curve[rows]

    is_wanted = np.full(sample.n_runs, only_for is None)
    if only_for is not None:
        pairs = _with_searched_runs(only_for, sample)
        is_own, _ = _own_links(sample.sizes[pairs[:, 0]], backend)
        is_wanted[pairs[is_own]] = True
    backend.map(on_block, sample.blocks_of(is_wanted))
    details = PeakDetails(
        sample.start,
        sample.charge,
        sample.subset,
        sample.name,
        sample.in_band,
        variance,
        from_curve,
        bins,
        points,
    )
    return CorrectedSample(sample, errors, X, details)


def weigh_pairs(
    corrected: CorrectedSample, links: LinkModel, is_summed: Flags, backend: Backend
) -> tuple[PairEstimates, LinkModel]:
    """Weigh the pairs of every link. Return what they show, and the links' model refitted to it."""
    sample = corrected.sample
    n_links = len(links.runs)
    records = _link_records(_with_searched_runs(links, sample))
    across = records[:n_links]
    within = records[n_links:]
    across["prior_odds"] = odds(links.partner_rate)
    across["is_summed"] = is_summed
    sums, is_anchor = _run_kernel(corrected, links, corrected.X, corrected.X, records, backend)

    n_anchors = np.add.reduceat(backend.max(is_anchor), sample.start[:-1], dtype=int)
    n_anchors[sample.sizes == 0] = 0  # reduceat gives an empty run the value that follows it
    estimates = PairEstimates(
        sums=backend.sum(sums).view(PAIR_SUMS),
        n_anchors=n_anchors,
        pairs=across["pairs"].copy(),
        evidence=across["evidence"].copy(),
    )
    partner_rate = (estimates.pairs + 0.5) / (sample.sizes[links.runs[:, 0]] + 1)
    return estimates, links._replace(
        partner_rate=np.minimum(partner_rate, MOST_RECURRENCE),
        isomers=float(_excess_isomers(within) / sample.sizes[within["first"]].sum()),
        same_mass_share=_same_mass_share(across),
    )


def weigh_moved(
    corrected: CorrectedSample, links: LinkModel, X: Floats, Y: Floats, backend: Backend
) -> Records:
    """Return the links' records, had their first runs been at X and their second runs at Y."""
    records = _link_records(links.runs)
    records["prior_odds"] = odds(links.partner_rate)
    _run_kernel(corrected, links, X, Y, records, backend)
    return records


def weigh_decoys(
    corrected: CorrectedSample, links: LinkModel, units: CalibrationUnits, backend: Backend
) -> tuple[Floats, Floats]:
    """Return the mean pairs and evidence of each link, with its first run's masses shifted."""
    sample = corrected.sample
    X = corrected.X
    decoys = X.copy()
    by_shift = []
    for mz in decoy_masses(sample.mz):
        decoys[:, MZ] = X[:, MZ] + units.mz(mz) - sample.X[:, MZ]
        by_shift.append(weigh_moved(corrected, links, decoys, X, backend))
    records = np.array(by_shift)
    return records["pairs"].mean(axis=0), records["evidence"].mean(axis=0)


def _with_searched_runs(links: LinkModel, sample: PeakSample) -> Indices:
    """Return the pairs of linked runs, and then a few of the largest runs paired with themselves.

    Isomers tend to elute together. Across runs they look like errors with a tail, but within one
    they are surely different compounds.
    """
    heaviest_mz = sample.mz[np.maximum(sample.start[1:] - 1, 0)]
    runs = np.lexsort((heaviest_mz, -sample.sizes))  # a tie goes by m/z, so not by their names
    searched = runs[: np.searchsorted(np.cumsum(sample.sizes[runs]), _ISOMER_PEAKS) + 1]
    return np.r_[links.runs, np.c_[searched, searched]]


def _excess_isomers(within: Records) -> float:
    """Count the peaks of one mass in the windows of their own run, less what the flanks predict."""
    flanks_to_window = within["window_share"] / (within["flank_share"] + 1e-9)
    expected = within["same_mass_decoys"] @ flanks_to_window
    return max(within["same_mass_candidates"].sum() - expected, 0.0)


def _same_mass_share(across: Records) -> float:
    """Return the share of decoys that agree in m/z, beyond what evenly spread masses would."""
    agreeing = (across["same_mass_decoys"].sum() + 1) / (across["decoys"].sum() + 2)
    if_even = kernels.SAME_MASS_Z / WINDOW
    share = (agreeing - if_even) / (1 - if_even)
    return float(np.clip(share, _LEAST_KIND_SHARE, 1 - _LEAST_KIND_SHARE))


def _link_records(runs: Indices) -> Records:
    records = np.zeros(len(runs), kernels.LINK)
    records["first"] = runs[:, 0]
    records["second"] = runs[:, 1]
    return records


def _pair_model(corrected: CorrectedSample, links: LinkModel) -> kernels.PairModel:
    errors = corrected.errors
    start = errors.tables.low[RT]
    span = errors.tables.high[RT] - start
    return kernels.PairModel(
        by_run=errors.tables.by_run,
        degrees=errors.degrees,
        density=errors.densities(),
        level_variance=errors.level_variance,
        odds_ratio_by_level=odds(errors.recurrence_by_level) / odds(errors.recurrence_rate),
        isomers=links.isomers,
        same_mass_share=links.same_mass_share,
        start=start,
        span=span,
        elution=np.empty(0),
    )


def _run_kernel(
    corrected: CorrectedSample,
    links: LinkModel,
    X: Floats,
    Y: Floats,
    records: Records,
    backend: Backend,
) -> tuple[Floats, Indices]:
    """Fill in the `records` on every rank. Return this rank's sums, flat, and its anchors."""
    sizes = corrected.sample.sizes
    details = corrected.details
    model = _pair_model(corrected, links)
    is_anchor = np.zeros(len(X) + 1, np.uint8)  # one more, for an empty last run to point at

    def on_task(task: Records) -> tuple[Indices, Floats]:
        runs, rows = np.unique([task["first"], task["second"]], return_inverse=True)
        task["rows"] = rows.reshape(2, -1).T
        sums = np.zeros(len(runs), PAIR_SUMS)
        largest = sizes[runs].max()
        windows = np.empty(2 * largest, kernels.PEAK_WINDOW)
        pairs = np.empty(kernels.MOST_CANDIDATES * largest, kernels.PAIR)
        own_model = model._replace(elution=np.empty(kernels.ELUTION_STEPS + 1))
        kernels.weigh_links(details, X, Y, task, own_model, pairs, windows, sums, is_anchor)
        # A few singles add up exactly in a double, so the number of ranks changes no bit.
        return runs, _as_numbers(sums).astype(np.float32)

    own, task_starts = _own_links(sizes[records["first"]], backend)
    own_records = records[own]
    total = _as_numbers(np.zeros(len(sizes), PAIR_SUMS))
    for runs, part in backend.imap(on_task, np.split(own_records, task_starts)[1:]):
        total[runs] += part
    records[:] = np.concatenate(backend.gather(own_records))
    return total.ravel(), is_anchor


def _own_links(work: Indices, backend: Backend) -> tuple[Flags, Indices]:
    """Flag this rank's stretch of the links, and return where its tasks start among those."""
    task = np.cumsum(work) // _TASK_PEAKS
    is_own = task * backend.size // (task.max(initial=0) + 1) == backend.rank
    return is_own, np.flatnonzero(np.diff(task[is_own], prepend=-1))


def _as_numbers(sums: Records) -> Floats:
    """Return a view of the sums with a row of plain numbers for each run."""
    return sums.view(np.float64).reshape(len(sums), -1)
