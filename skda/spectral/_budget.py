"""Choose how to do a job so that all it allocates stays within `max_memory`.

What is held throughout is counted from the job's shape. The rest is divided among threads as
scratch. Its size does not depend on how many threads there are, so neither do the labels.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from numbers import Real
from typing import Any, NamedTuple, TypeVar

from skda.spectral._affinity import GAMMA_SAMPLE, TREE_COLUMNS
from skda.spectral._eigen import block_width, solver_bytes
from skda.spectral._kmeans import sample_size
from skda.spectral._operators import Holding
from skda.spectral._subsets import PROBE_ROWS

_Plan = TypeVar("_Plan")

_ROW_BYTES = 112  # norms, keys, degrees, labels and index vectors, with their temporaries
_LEAST_SCRATCH = 2**20
_FAIR_SCRATCH = 2**22  # below this, the interpreter outweighs the work, and threads gain nothing
_GRAM_COLUMNS = 2048
_WIDE_ROW = 4096
_LANDMARKS = 3000
_FACTOR_ROWS = 4000
_LEAST_SAMPLE = 200  # the fewest rows that a default landmark set or subset is cut down to
# "auto" is exact up to this many multiplications, which take two cores about ten seconds.
_AFFORDABLE = 5e11
_TYPICAL_PASSES = 30


def parse_size(size: Any) -> int:
    """Return `max_memory` in bytes."""
    number = math.nan
    if isinstance(size, Real) and not isinstance(size, bool):
        number = float(size)
    elif isinstance(size, str) and (
        match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", size.lower())
    ):
        power = "kmgt".index(match[2]) + 1 if match[2] else 0
        number = float(match[1]) * (1024 if match[3] else 1000) ** power
    if not 1 <= number < math.inf:
        raise ValueError(
            f"max_memory must be a positive number of bytes or a size like '256MB', got {size!r}."
        )
    return int(number)


class Job(NamedTuple):
    """The shape of a fit or a prediction. Under MPI, sizes are the largest on any rank."""

    affinity: str
    n_clusters: int
    n_values: int
    n_neighbors: int
    refine: bool
    n_rows: int
    n_total: int  # rows on all ranks
    n_columns: int
    is_sparse: bool
    n_stored: int
    row_width: int
    beyond_width: int  # the stored values of a few rows that are wider
    itemsize: int  # of the embedding
    weight_itemsize: int
    converted: int  # the bytes of X, if validation had to copy it

    def values_in(self, n_rows: int) -> int:
        """Return the most values that so many rows can store."""
        return n_rows * self.row_width + self.beyond_width

    @property
    def has_sparse_graph(self) -> bool:
        given = self.affinity == "precomputed" and self.is_sparse
        return given or self.affinity == "nearest_neighbors"


class Plan(NamedTuple):
    """How a fit is done."""

    method: str
    n_graph_rows: int  # in the largest graph that is solved, on this rank
    n_subsets: int = 1
    holding: Holding = Holding.NOTHING
    use_gram: bool = False
    scratch: int = 0
    n_threads: int = 0


def _link_bytes(job: Job, n_rows: int) -> int:
    """Return what it takes to find the sparse weights of some rows, and to normalise them."""
    if job.affinity == "nearest_neighbors":
        tree = 256 if job.n_columns <= TREE_COLUMNS else 0
        return n_rows * (tree + 144 * (min(job.n_neighbors, job.n_total) + 1))
    return 72 * min(job.n_stored, job.values_in(n_rows)) if job.has_sparse_graph else 0


def _weight_bytes(job: Job, n_rows: int) -> int:
    """Return the size of the tiles on and above the diagonal."""
    return n_rows * (n_rows + min(n_rows, 1024)) // 2 * job.weight_itemsize * 21 // 20


def _landmark_bytes(job: Job, n_rows: int) -> int:
    """Return the size of the landmarks' spectra. Sparse ones are copied as they are gathered."""
    if job.affinity == "precomputed":
        return 0
    return job.values_in(n_rows) * (48 if job.is_sparse else job.itemsize)


def _solving_bytes(job: Job, plan: Plan) -> int:
    n_rows, width = plan.n_graph_rows, block_width(job.n_values)
    if job.affinity == "cosine":
        products = (n_rows // 8 + min(n_rows, 4096)) * width * job.itemsize
        solver = solver_bytes(n_rows, job.n_values, job.itemsize) + products
        return max(solver, 24 * job.n_columns**2 * plan.use_gram) + 32 * job.n_columns * width
    if job.has_sparse_graph:
        solver = solver_bytes(n_rows, job.n_values, 8) + n_rows * (24 * width + 192)
        return solver + _link_bytes(job, n_rows)
    solver = solver_bytes(n_rows, job.n_values, job.weight_itemsize) + 8 * n_rows * width
    weights = _weight_bytes(job, n_rows) * (plan.holding >= Holding.WEIGHTS)
    factor = 8 * n_rows * (n_rows + 2 * width) * (plan.holding == Holding.FACTOR)
    return solver + weights + factor


def _embedding_bytes(job: Job, n_rows: int, n_graph_rows: int) -> int:
    """Return the size of the embedding of some rows, with what it takes to make it."""
    columns = job.n_clusters + 1
    if job.affinity == "cosine":
        return 2 * n_rows * columns * job.itemsize + 24 * job.n_columns * columns
    graph = n_graph_rows * (24 + 16 * columns + 256 * (job.affinity == "nearest_neighbors"))
    return n_rows * columns * (2 * job.itemsize + 8) + graph + _link_bytes(job, n_rows)


def _column_bytes(job: Job) -> int:
    """Return the size of vectors as long as a row, and of the check for extreme rows."""
    return 2**16 + 64 * job.n_columns + 20 * min(job.n_stored, 2**17)


def _held_bytes(job: Job, plan: Plan) -> int:
    """Return the most that a fit holds outside its threads' scratch."""
    n_rows, k = job.n_rows, job.n_clusters
    solved = job.n_columns * plan.n_subsets if job.affinity == "cosine" else n_rows
    if plan.method == "landmarks" and job.affinity != "cosine":
        solved = plan.n_graph_rows
    kept = job.converted + n_rows * _ROW_BYTES + _column_bytes(job)
    if plan.method == "landmarks":
        kept += _landmark_bytes(job, plan.n_graph_rows) + 600 * plan.n_graph_rows
    if plan.method == "subsets":
        kept += 24 * plan.n_subsets * (min(n_rows, PROBE_ROWS) + k) * k
    embedding = n_rows * k * job.itemsize
    sample = min(sample_size(k), job.n_total)
    steps = [
        _solving_bytes(job, plan),
        _embedding_bytes(job, n_rows, plan.n_graph_rows),
        embedding + sample * (600 + 32 * k) + 96 * k * k,
        (embedding + 130 * n_rows + 64 * k * job.n_columns) * job.refine,
        24 * min(job.n_total, GAMMA_SAMPLE) ** 2 * (job.affinity == "rbf"),
    ]
    return kept + 8 * solved * (job.n_values + 2) + max(steps)


def _thread_bytes(job: Job, use_gram: bool) -> int:
    """Return what a thread holds beside its scratch: results as wide as X, waiting their turn."""
    width = block_width(job.n_values)
    results = 4 * job.n_columns * (width * job.itemsize + 32) * (job.affinity == "cosine")
    gram = 3 * (job.n_columns + 1) ** 2 * job.itemsize * use_gram
    sums = 24 * job.n_clusters * (job.n_clusters + job.n_columns * job.refine)
    return max(results, gram, sums) + 24 * job.n_columns + 4096 * width + 64 * job.beyond_width


def _share_out(job: Job, spare: int, use_gram: bool = False) -> tuple[int, int] | None:
    """Return each thread's scratch and how many threads fit, or None if not even one does."""
    beside = _thread_bytes(job, use_gram)
    least = max(min(_LEAST_SCRATCH, 2**18 + 16 * job.n_stored), 96 * job.n_columns)
    if spare < least + beside:
        return None
    most = min(max(2**25, 2**13 * job.row_width), 2**27)
    # The allocator and BLAS keep memory of their own, so a quarter is left unused.
    usable = spare * 3 // 4
    lanes = 2 if job.row_width > _WIDE_ROW else 4  # wide rows need room more than threads
    scratch = max(usable // lanes - beside, min(usable - beside, _FAIR_SCRATCH), least)
    scratch = min(scratch, most)
    return scratch, max(1, usable // (scratch + beside))


def _landmark_count(job: Job, budget: int) -> int:
    """Return as many landmarks as half the budget holds, whatever a rank's share of the rows."""
    count, least = max(_LANDMARKS, 20 * job.n_clusters), max(_LEAST_SAMPLE, 4 * job.n_values)
    while count > least and _landmark_bytes(job, count) > budget // 2:
        count = max(least, count * 9 // 10)
    return count


def _candidates(
    job: Job, budget: int, method: str, n_landmarks: int | None, subset_counts: range
) -> Iterator[Plan]:
    """Yield the ways to do a job, best first."""
    can_hold = job.affinity != "cosine" and not job.has_sparse_graph
    holdings = sorted(Holding, reverse=True) if can_hold else [Holding.NOTHING]
    if method in ("auto", "exact"):
        for holding in holdings:
            if method == "exact" or _is_affordable(job, holding):
                yield Plan("exact", job.n_rows, holding=holding)
    if method == "landmarks" or (method == "auto" and job.affinity != "cosine"):
        count = min(n_landmarks or _landmark_count(job, budget), job.n_total)
        yield from (Plan("landmarks", count, holding=holding) for holding in holdings)
    if method == "subsets":
        for tier in (holdings[:-1], holdings[-1:]):  # more subsets rather than weights not held
            for count, holding in itertools.product(subset_counts, tier):
                yield Plan("subsets", min(job.n_rows // count + count, job.n_rows), count, holding)


def _is_affordable(job: Job, holding: Holding) -> bool:
    if job.affinity in ("cosine", "precomputed"):
        return True
    pairs, to_weigh, to_use = job.n_rows**2 / 2, job.n_columns + 300, 60
    if job.affinity == "nearest_neighbors":
        return job.n_columns <= TREE_COLUMNS or 2 * pairs * (job.n_columns + 50) <= _AFFORDABLE
    n_weighings = _TYPICAL_PASSES if holding == Holding.NOTHING else 1
    return pairs * (n_weighings * to_weigh + _TYPICAL_PASSES * to_use) <= _AFFORDABLE


def _gram_pays(job: Job, plan: Plan) -> bool:
    """Tell whether the Gram matrix costs less than the iterations that it saves."""
    n_rows = job.n_total if plan.method == "exact" else plan.n_graph_rows
    is_full = job.n_stored * 4 * _GRAM_COLUMNS >= job.n_rows * job.n_columns**2
    return job.affinity == "cosine" and job.n_columns <= min(_GRAM_COLUMNS, n_rows // 2) and is_full


def _within(budget: int, attempt: Callable[[int], _Plan | None]) -> _Plan:
    """Return the plan for this budget, or refuse with a budget for which there is one."""
    if (plan := attempt(budget)) is not None:
        return plan
    megabytes = budget // 10**6 + 1
    while attempt(megabytes * 10**6) is None:
        megabytes += 1 + megabytes // 50
    raise ValueError(f"max_memory is too small for this job, which needs {megabytes}MB.")


def subset_counts(job: Job, n_subsets: int | None, most: int) -> range:
    """Return the numbers of subsets to try, fewest first."""
    if n_subsets is not None:
        return range(n_subsets, n_subsets + 1)
    least_rows = max(_LEAST_SAMPLE, 4 * job.n_values)
    return range(min(2, most), min(max(2, job.n_rows // least_rows), most, 1000) + 1)


def plan_fit(job: Job, budget: int, method: str, n_landmarks: int | None, counts: range) -> Plan:
    """Return the best way to fit within the budget."""

    def attempt(budget: int) -> Plan | None:
        for plan in _candidates(job, budget, method, n_landmarks, counts):
            if plan.holding == Holding.FACTOR and plan.n_graph_rows > _FACTOR_ROWS:
                continue
            for use_gram in (True, False) if _gram_pays(job, plan) else (False,):
                plan = plan._replace(use_gram=use_gram)
                if share := _share_out(job, budget - _held_bytes(job, plan), use_gram):
                    return plan._replace(scratch=share[0], n_threads=share[1])
        return None

    return _within(budget, attempt)


def plan_predict(job: Job, budget: int, n_graph_rows: int) -> tuple[int, int, int]:
    """Return the rows to label at a time, each thread's scratch, and how many threads fit."""

    def attempt(budget: int) -> tuple[int, int, int] | None:
        spare = budget - job.converted - 8 * job.n_rows - _column_bytes(job)
        spare -= 32 * job.n_clusters * job.n_columns * job.refine
        n_rows = max(job.n_rows, 1)
        while True:
            held = n_rows * _ROW_BYTES + _embedding_bytes(job, n_rows, n_graph_rows)
            held += 16 * job.values_in(n_rows) * job.is_sparse  # a slice of CSR is a copy
            share = _share_out(job, spare - held)
            if n_rows <= 64 or (share and held <= spare // 2):
                return share and (n_rows, *share)
            n_rows //= 2

    return _within(budget, attempt)
