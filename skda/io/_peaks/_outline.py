"""What every rank must know of a peak list, to take the decisions that concern all the lists."""

from itertools import chain
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.median import median_of
from skda._core.sampling import hash_rows
from skda.io._libraries import pc
from skda.io._peaks._list import PeakList
from skda.io._peaks._others import Content, content_of


class Outline(NamedTuple):
    """A peak list without its peaks."""

    source: str
    label: str
    n_peaks: int
    roles: tuple[str, ...]  # none if the file is empty
    runs: list[str] | None  # the values of its column of runs, in the order in which they appear
    rt_name: str
    rt_unit: str | None
    latest_rt: float
    median_mobility: float | None
    others: list[tuple[str, Content]]
    n_isotope_picks: int
    has_doubtful_sequences: bool
    spelling: tuple[str, str] | None  # the program and column of its sequences, if it trusts any
    checksum: int


def outline_of(peaks: PeakList, ranks: Backend) -> Outline:
    """Return the outline of a whole list, whose peaks are shared by `ranks`."""
    columns = peaks.columns
    peptides = peaks.peptides
    spelling = None
    if peptides and any(ranks.gather(pc.any(pc.not_equal(peptides.trusted(), "")).as_py())):
        spelling = peptides.program, peptides.column
    median_mobility = None
    if "mobility" in columns:
        mobility = columns["mobility"]
        median_mobility = median_of(mobility[~np.isnan(mobility)], ranks)
    contents = map(max, zip(*ranks.gather(list(map(content_of, peaks.others))), strict=True))
    return Outline(
        source=peaks.source,
        label=peaks.label,
        n_peaks=int(ranks.sum(peaks.n_peaks)),
        roles=tuple(columns),
        runs=_runs_in_order(peaks, ranks) if "run" in columns else None,
        rt_name=peaks.rt_name,
        rt_unit=peaks.rt_unit,
        latest_rt=float(ranks.max(np.max(columns.get("rt", ()), initial=0))),
        median_mobility=median_mobility,
        others=list(zip((other.name for other in peaks.others), contents, strict=True)),
        n_isotope_picks=int(ranks.sum(peaks.n_isotope_picks)),
        has_doubtful_sequences=any(ranks.gather(bool(peptides and peptides.is_doubtful.any()))),
        spelling=spelling,
        checksum=sum(ranks.gather(_checksum(peaks))) % 2**64,
    )


def _checksum(peaks: PeakList) -> int:
    """Add up a hash of each peak. The sum does not depend on how ranks share the peaks."""
    values = [peaks.columns[role] for role in ("mz", "rt", "intensity") if role in peaks.columns]
    return int(hash_rows(np.column_stack(values)).sum()) if values else 0


def _runs_in_order(peaks: PeakList, ranks: Backend) -> list[str]:
    """Return the distinct values of the column of runs, by their first rows."""
    names = peaks.columns["run"]
    distinct = names.unique()
    if peaks.places is None:
        return distinct.to_pylist()
    first_places = peaks.places[pc.index_in(distinct, names).to_numpy()]
    own = list(zip(first_places.tolist(), distinct.to_pylist(), strict=True))
    return [name for _, name in sorted(chain.from_iterable(ranks.gather(own)))]
