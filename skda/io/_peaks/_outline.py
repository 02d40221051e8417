"""What every rank must know of a peak list, to take the decisions that concern all the lists."""

from typing import NamedTuple

import numpy as np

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


def outline_of(peaks: PeakList) -> Outline:
    """Return the outline of a list."""
    columns = peaks.columns
    peptides = peaks.peptides
    spelling = None
    if peptides and pc.any(pc.not_equal(peptides.trusted(), "")).as_py():
        spelling = peptides.program, peptides.column
    return Outline(
        source=peaks.source,
        label=peaks.label,
        n_peaks=peaks.n_peaks,
        roles=tuple(columns),
        runs=columns["run"].unique().to_pylist() if "run" in columns else None,
        rt_name=peaks.rt_name,
        rt_unit=peaks.rt_unit,
        latest_rt=float(np.max(columns.get("rt", ()), initial=0)),
        median_mobility=float(np.nanmedian(columns["mobility"])) if "mobility" in columns else None,
        others=[(other.name, content_of(other)) for other in peaks.others],
        n_isotope_picks=peaks.n_isotope_picks,
        has_doubtful_sequences=bool(peptides and peptides.is_doubtful.any()),
        spelling=spelling,
    )
