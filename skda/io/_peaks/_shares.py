"""Share the peak lists among the ranks: most as whole files, and large tables by their runs."""

import heapq
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from skda._backend import Backend
from skda._core.sources import short_names
from skda._core.typing import Cells, Flags, Floats, Indices
from skda.io._libraries import pa, pc
from skda.io._peaks._file import RunColumn, find_run_column, read_file
from skda.io._peaks._list import PeakList
from skda.io._peaks._outline import Outline, outline_of
from skda.io._peaks._table import Wanted
from skda.io._report import Report
from skda.io._tables._table import Request
from skda.io._text import clean, decode_western

# Every rank parses the whole of a divided table. So a table is divided only if it is this many
# times larger than a rank's even share of all the bytes.
_LARGEST_WHOLE_FILE = 1.25


class Share(NamedTuple):
    """What one rank has after reading."""

    outlines: list[Outline]  # of all the lists, in the order of the files
    lists: dict[int, PeakList]  # its own, by their place among the outlines
    origins: list[tuple[Path, str]]  # each list's file, and what its label adds for a sheet


def read_share(files: Sequence[Path], request: Request, wanted: Wanted, ranks: Backend) -> Share:
    """Read this rank's peaks. The request's report gets the notes of all the files, in order."""
    plan = _plan(files, request, wanted, ranks.size) if ranks.rank == 0 else ([], {})
    sizes, divided = ranks.broadcast(plan)
    labels = short_names(files)
    lists: dict[int, list[PeakList]] = {}
    found: dict[int, tuple[Report, list[Outline]]] = {}

    def read(file: int, request: Request) -> None:
        notes = Report()
        path = files[file]
        lists[file] = list(read_file(path, labels[file], request._replace(report=notes), wanted))
        found[file] = notes, [outline_of(peaks, request.ranks) for peaks in lists[file]]

    dealer = _RunDealer(ranks)
    for file, column in divided.items():
        read(file, request._replace(ranks=ranks, own_rows=partial(dealer.own_rows, column, {})))

    divided_bytes = sum(sizes[file] for file in divided)
    loads = divided_bytes * dealer.n_rows / max(1, dealer.n_rows.sum())
    whole = {file: size for file, size in enumerate(sizes) if file not in divided}
    errors: dict[int, Exception] = {}
    for file in _deal_files(whole, loads, ranks.rank):
        try:
            read(file, request)
        except (OSError, ValueError) as error:
            errors[file] = error
            break
    # Of several bad files, the first is named, whichever rank has read it.
    first_bad_file = ranks.min(min(errors, default=len(files)))
    if first_bad_file in errors:
        raise errors[first_bad_file]

    for theirs in ranks.gather({file: found[file] for file in whole if file in found}):
        found.update(theirs)
    share = Share([], {}, [])
    for file in range(len(files)):
        notes, outlines = found[file]
        request.report.extend(notes)
        share.lists.update(enumerate(lists.get(file, ()), len(share.outlines)))
        share.outlines.extend(outlines)
        sheets = (outline.label.removeprefix(labels[file]) for outline in outlines)
        share.origins.extend((files[file], sheet) for sheet in sheets)
    return share


def _plan(
    files: Sequence[Path], request: Request, wanted: Wanted, n_ranks: int
) -> tuple[list[int], dict[int, RunColumn]]:
    """Return the files' sizes, and the column of runs of each table that is to be divided."""
    sizes = list(map(_size, files))
    largest_whole = _LARGEST_WHOLE_FILE * sum(sizes) / n_ranks
    columns = {
        file: find_run_column(files[file], request._replace(report=Report()), wanted)
        for file, size in enumerate(sizes)
        if size > largest_whole
    }
    return sizes, {file: column for file, column in columns.items() if column}


def _size(path: Path) -> int:
    try:
        return path.stat().st_size
    except OSError:  # which reading the file will raise in its turn
        return 0


def _deal_files(sizes: Mapping[int, int], loads: Floats, own_rank: int) -> list[int]:
    """Return a rank's files. From the largest down, each goes to the rank with fewest bytes."""
    queue = sorted((load, rank) for rank, load in enumerate(loads.tolist()))
    own = []
    for file in sorted(sizes, key=lambda file: -sizes[file]):
        load, rank = queue[0]
        heapq.heapreplace(queue, (load + sizes[file], rank))
        if rank == own_rank:
            own.append(file)
    return sorted(own)


class _RunDealer:
    """Gives each run, when it first appears, to the rank that has fewest rows so far.

    All ranks see the same blocks of rows, and so they agree without a message.
    """

    def __init__(self, ranks: Backend) -> None:
        self._own_rank = ranks.rank
        self.n_rows = np.zeros(ranks.size, np.int64)  # of each rank

    def own_rows(
        self, column: RunColumn, rank_of_run: dict[str, int], block: Mapping[int, Cells]
    ) -> Flags:
        """Mark this rank's rows in a block, and add the block's new runs to `rank_of_run`."""
        run, names = _runs_in(block[column.number], column.cut_at)
        sizes = np.bincount(run, minlength=len(names))
        is_new = np.array([name not in rank_of_run for name in names], bool)
        owners = np.empty(len(names), np.int64)
        for i in np.lexsort((-sizes, is_new)):  # the known runs, and then the largest new one
            owners[i] = rank_of_run.setdefault(names[i], int(self.n_rows.argmin()))
            self.n_rows[owners[i]] += sizes[i]
        return owners[run] == self._own_rank


def _runs_in(cells: Cells, cut_at: str | None) -> tuple[Indices, list[str]]:
    """Return each cell's place among the distinct ones, and the name that each of those gives.

    Cells that differ only in their padding or encoding give one name, as they do when read.
    """
    if cells.type not in (pa.binary(), pa.large_binary()):
        try:
            cells = cells.cast(pa.string())
        except pa.ArrowException:  # reading the column will say what is wrong with it
            cells = pa.repeat("", len(cells))
    coded = pc.dictionary_encode(cells.cast(pa.binary()).fill_null(b""))
    names = []
    for cell in coded.dictionary.to_pylist():
        text = cell.decode(errors="surrogateescape")
        text = decode_western(text) or text
        names.append(clean(text.partition(cut_at)[0] if cut_at else text))
    return coded.indices.to_numpy(), names
