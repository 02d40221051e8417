"""Share the files among the ranks, and tell every rank what the others have read."""

import heapq
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

from skda._backend import Backend
from skda.io._peaks._list import PeakList
from skda.io._peaks._outline import Outline, outline_of
from skda.io._report import Report

# Reads the file with a number, and puts its notes in the report.
FileReader: TypeAlias = Callable[[int, Report], Iterable[PeakList]]


class Share(NamedTuple):
    """What one rank has after reading."""

    outlines: list[Outline]  # of all the lists, in the order of the files
    lists: dict[int, PeakList]  # its own, by their place among the outlines


def read_share(files: Sequence[Path], read: FileReader, report: Report, ranks: Backend) -> Share:
    """Read this rank's files. The report gets the notes of all the files, in their order."""
    sizes = ranks.broadcast(list(map(_size, files)) if ranks.rank == 0 else [])
    lists: dict[int, list[PeakList]] = {}
    reports: dict[int, Report] = {}
    errors: dict[int, Exception] = {}
    for file in _deal_files(sizes, ranks):
        reports[file] = Report()
        try:
            lists[file] = list(read(file, reports[file]))
        except (OSError, ValueError) as error:
            errors[file] = error
            break
    # Of several bad files, the first is named, whichever rank has read it.
    first_bad_file = ranks.min(min(errors, default=len(files)))
    if first_bad_file in errors:
        raise errors[first_bad_file]

    own = {file: (reports[file], list(map(outline_of, lists[file]))) for file in lists}
    by_file = {file: found for theirs in ranks.gather(own) for file, found in theirs.items()}
    share = Share([], {})
    for file in range(len(files)):
        notes, outlines = by_file[file]
        report.extend(notes)
        share.lists.update(enumerate(lists.get(file, ()), len(share.outlines)))
        share.outlines.extend(outlines)
    return share


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:  # which reading the file will raise in its turn
        return 0


def _deal_files(sizes: list[int], ranks: Backend) -> list[int]:
    """Return this rank's files. From the largest down, each goes to the rank that has least."""
    loads = [(0, rank) for rank in range(ranks.size)]
    own = []
    for file in sorted(range(len(sizes)), key=lambda file: -sizes[file]):
        load, rank = loads[0]
        heapq.heapreplace(loads, (load + sizes[file], rank))
        if rank == ranks.rank:
            own.append(file)
    return sorted(own)
