"""Write matched peaks as OpenMS consensusXML."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from skda._backend import Backend, by_label, in_turn, row_blocks
from skda._core.typing import Array, ArrayLike, DataFrame, Floats, Indices
from skda.io._files import FilePath, check_path
from skda.io._libraries import pa, pd
from skda.io._peaks._identifications import UNASSIGNED, Identifications, Node, attribute, to_xml
from skda.io._peaks._results import check_labels, rows_of_runs
from skda.io._ranks import open_on_first, row_numbers
from skda.io._spelling import as_bytes, fill, join_groups

_RUNS_AT_ONCE = 4  # whose identifications are sent together
_ROWS_AT_ONCE = 2**12  # of the whole table, whose lone peaks are sent together
_ELEMENT = '    <element map="{}" id="{}" rt="{}" mz="{}" it="{}" charge="{}"/>\n'
_FEATURE = """\
  <consensusElement id="e_{}" charge="{}">
   <centroid rt="{}" mz="{}" it="{}"/>
   <groupedElementList>
{}   </groupedElementList>
{}  </consensusElement>
"""


class _Measurements(NamedTuple):
    """What consensusXML stores of each peak, or of each feature."""

    rt: Floats
    mz: Floats
    intensity: Floats
    charge: Indices


class _Members(NamedTuple):
    """What an element stores of each of its peaks."""

    run: Indices
    id: Indices
    rt: Floats
    mz: Floats
    intensity: Floats
    charge: Indices
    peptides: Array  # as text


class _Identified(NamedTuple):
    """A rank's identifications as text. Those that are in no element are by their run."""

    searches: dict[int, str]
    unassigned: dict[int, str]
    unmatched: dict[int, str]  # the peptides of peaks that are in no element
    of_peaks: Array


def write_consensus_xml(
    peaks: DataFrame,
    labels: ArrayLike,
    consensus: DataFrame,
    path: FilePath,
    identifications: Mapping[int, Identifications],
    backend: Backend,
    *,
    lone_peaks: bool = True,
) -> None:
    """Write a consensus map with a column for each run and an element for each feature.

    `labels[i]` is the row of `consensus` that peak i belongs to, or -1 for none. Both tables have
    `mz` and `rt`, and may have `charge` and `intensity`; `peaks` may have `run` and `id`. The
    format has no missing values, so those are written as 0.

    `identifications` are by the number of the run. OpenMS quantifies only those of an element, so
    with `lone_peaks` each identified peak in no feature becomes one, after those of `consensus`.
    The schema demands an element, so where there is no feature at all, every peak becomes one.
    """
    labels = check_labels(labels, peaks, consensus)
    numbers = row_numbers(peaks, backend)
    runs = pd.Categorical(peaks["run"] if "run" in peaks else np.full(len(peaks), "run"))
    sizes = backend.sum(np.bincount(runs.codes, minlength=len(runs.categories)))
    measured = _measurements(peaks)
    has_features = backend.sum(np.count_nonzero(labels >= 0)) > 0
    is_in_element = (labels >= 0) | (lone_peaks or not has_features)
    identified = _spell_identifications(identifications, runs.codes, measured.rt, is_in_element)
    ids = _element_ids(peaks, runs.codes, backend)
    members = _Members(runs.codes, ids, *measured, identified.of_peaks)
    is_lone = labels < 0
    if has_features:
        is_lone &= identified.of_peaks.astype(bool)

    with open_on_first(check_path(path), backend) as stream:
        stream.write(b'<?xml version="1.0" encoding="UTF-8"?>\n')
        stream.write(b'<consensusXML version="1.7" experiment_type="label-free">\n')
        for texts in (identified.searches, identified.unassigned, identified.unmatched):
            stream.writelines(_run_after_run(texts, backend))
        stream.write(_map_list(runs.categories, sizes))
        stream.write(b" <consensusElementList>\n")
        stream.writelines(_features(members, labels, numbers, _measurements(consensus), backend))
        stream.writelines(_lone_peaks(members, is_lone, numbers, len(consensus), backend))
        stream.write(b" </consensusElementList>\n</consensusXML>\n")


def _spell_identifications(
    identifications: Mapping[int, Identifications], runs: Indices, rt: Floats, is_in_element: Array
) -> _Identified:
    """Return the text of the searches and the peptides, with the peptides at the aligned times."""
    identified = _Identified({}, {}, {}, np.full(len(runs), "", object))
    for run, rows in rows_of_runs(runs, identifications).items():
        placed = identifications[run].as_map(run, rt[rows])
        unmatched = []
        for peak, peptides in placed.assigned.items():
            if is_in_element[rows[peak]]:
                identified.of_peaks[rows[peak]] = _spell(peptides, depth=3)
            else:
                unmatched += peptides
        identified.searches[run] = _spell(placed.searches, depth=1)
        identified.unassigned[run] = _spell_unassigned(placed.unassigned)
        identified.unmatched[run] = _spell_unassigned(unmatched)
    return identified


def _spell(nodes: list[Node], depth: int) -> str:
    return _in_ascii("".join(to_xml(node, depth) for node in nodes))


def _spell_unassigned(peptides: list[Node]) -> str:
    return _spell([node._replace(tag=UNASSIGNED) for node in peptides], depth=1)


def _in_ascii(text: str) -> str:
    return text.encode("ascii", "xmlcharrefreplace").decode()


def _run_after_run(texts: Mapping[int, str], backend: Backend) -> Iterator[bytes]:
    """Yield all ranks' texts in the order of their runs."""
    runs = sorted(run for theirs in backend.gather(list(texts)) for run in theirs)

    def take(block: slice) -> dict[int, str]:
        return {run: texts[run] for run in runs[block] if run in texts}

    def join(block: slice, parts: list[dict[int, str]]) -> bytes:
        by_run = {run: text for part in parts for run, text in part.items()}
        return "".join(by_run[run] for run in runs[block]).encode()

    return in_turn(row_blocks(len(runs), _RUNS_AT_ONCE), take, join, backend)


def _map_list(runs: Any, sizes: Indices) -> bytes:
    lines = [f' <mapList count="{len(sizes)}">\n']
    for number, (run, size) in enumerate(zip(runs, sizes, strict=True)):
        lines.append(f'  <map id="{number}" name={attribute(str(run))} label="" size="{size}"/>\n')
    lines.append(" </mapList>\n")
    return _in_ascii("".join(lines)).encode()


def _measurements(table: DataFrame) -> _Measurements:
    """Return a table's measurements, with 0 for those that are missing."""

    def known(name: str, dtype: type) -> Array:
        if name not in table:
            return np.broadcast_to(dtype(0), len(table))
        column = table[name]
        return (column.fillna(0) if column.hasnans else column).to_numpy(dtype)

    rt, mz, intensity = (known(name, np.float64) for name in ("rt", "mz", "intensity"))
    return _Measurements(rt, mz, intensity, known("charge", np.int64))


def _element_ids(peaks: DataFrame, runs: Indices, backend: Backend) -> Indices:
    """Return featureXML's ids, which lead back to the features, or else count within each run."""
    ids = _feature_xml_ids(peaks, runs)
    if all(backend.gather(ids is not None)):
        return np.asarray(ids)
    return pd.Series(runs).groupby(runs).cumcount().to_numpy() + 1


def _feature_xml_ids(peaks: DataFrame, runs: Indices) -> Indices | None:
    """Return the numbers in the ids, if all are featureXML's and no run repeats one."""
    if "id" not in peaks:
        return None
    # featureXML spells an id as "f_" and an unsigned 64-bit number.
    texts = peaks["id"].astype(str)
    if not texts.str.fullmatch("f_[0-9]{1,20}").all():
        return None
    try:
        ids = np.asarray(pa.array(texts.str.removeprefix("f_"), pa.large_string()).cast("uint64"))
    except pa.ArrowInvalid:  # too large
        return None
    return None if pd.DataFrame({"run": runs, "id": ids}).duplicated().any() else ids


def _features(
    members: _Members, labels: Indices, numbers: Any, centres: _Measurements, backend: Backend
) -> Iterator[bytes]:
    """Yield the text of the features that have a member, a block at a time."""

    def spell(block: slice, features: Indices, *columns: Array) -> bytes:
        used, sizes = np.unique(features + block.start, return_counts=True)
        used_centres = _Measurements._make(column[used] for column in centres)
        return _elements(used, used_centres, sizes, _Members(*columns))

    return by_label(labels, len(centres.rt), members, spell, backend, row_numbers=numbers)


def _lone_peaks(
    members: _Members, is_lone: Array, numbers: Any, n_features: int, backend: Backend
) -> Iterator[bytes]:
    """Yield the text of the peaks that are elements by themselves, in the order of their rows."""
    n_stretches = backend.sum(len(is_lone)) // _ROWS_AT_ONCE + 1
    lone = np.flatnonzero(is_lone)
    lone_numbers = np.asarray(numbers[lone])
    stretches = lone_numbers // _ROWS_AT_ONCE
    counts = backend.sum(np.bincount(stretches, minlength=n_stretches))
    first_element = n_features + np.cumsum(counts) - counts

    def spell(block: slice, _: Indices, *columns: Array) -> bytes:
        peaks = _Members(*columns)
        centres = _Measurements(peaks.rt, peaks.mz, peaks.intensity, peaks.charge)
        elements = first_element[block.start] + np.arange(len(peaks.rt))
        return _elements(elements, centres, np.ones(len(elements), np.int64), peaks)

    columns = [column[lone] for column in members]
    return by_label(stretches, n_stretches, columns, spell, backend, row_numbers=lone_numbers)


def _elements(numbers: Indices, centres: _Measurements, sizes: Indices, members: _Members) -> bytes:
    """Return the text of some elements, each of which takes the next so many of the members."""
    *measured, peptides = members
    lines = join_groups(fill(_ELEMENT, *measured), sizes, "")
    peptide_texts = join_groups(pa.array(peptides, pa.string()), sizes, "")
    ids = numbers + 1  # OpenMS takes an id of 0 to mean that there is none
    rt, mz, intensity, charge = centres
    return as_bytes(fill(_FEATURE, ids, charge, rt, mz, intensity, lines, peptide_texts))
