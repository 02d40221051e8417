"""Name files and their runs, and record in a table of peaks which file each run is from.

The readers write the record. `PeakMatcher` reads it, to tell apart the runs of different ranks.
"""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

RECORD = "run_sources"  # the key in `attrs`


class Source(NamedTuple):
    """One file or sheet of peaks."""

    path: str  # absolute
    real_path: str  # without links
    sheet: str  # "/" and its name if the file has several, and otherwise empty
    checksum: int  # of the peaks, since one path may be different files on different machines
    runs: list[str] | None  # the values of its column of runs
    names: list[str]  # that those runs, or its only one, have in the table


def write_record(sources: Iterable[Source]) -> str:
    """Return the record as one string, which costs nothing when pandas copies `attrs`."""
    return json.dumps(list(sources), separators=(",", ":"))


def record_of(table: Any) -> str:
    """Return a table's record, which is empty unless a reader made the table."""
    return getattr(table, "attrs", {}).get(RECORD, "")


def read_record(record: str) -> list[Source]:
    """Undo `write_record`."""
    return [Source(*fields) for fields in json.loads(record or "[]")]


def name_runs(lists: Sequence[tuple[str, list[str] | None]]) -> list[list[str]]:
    """Name the runs of peak lists, given each one's label and the values of any column of runs.

    Runs of different lists stay apart: the label goes before a name that several have.
    """
    counts = Counter(name for label, runs in lists for name in runs or [label])
    taken = set()
    names: list[list[str]] = []
    for label, runs in lists:
        names.append([])
        for name in runs or [label]:
            while name in taken or counts[name] > 1:
                name = f"{label}/{name}"
            taken.add(name)
            names[-1].append(name)
    return names


def stem(path: Path) -> str:
    """Return a file's name without its extension and any `.gz`."""
    return Path(path.stem).stem if path.suffix.lower() == ".gz" else path.stem


def short_names(paths: Sequence[Path]) -> list[str]:
    """Name files by their stems, adding folders or extensions only to tell them apart."""
    names = [stem(path) for path in paths]
    by_stem: dict[str, list[int]] = defaultdict(list)
    for i, name in enumerate(names):
        by_stem[name].append(i)
    for name, places in by_stem.items():
        if len(places) == 1:
            continue
        alike = {i: paths[i].absolute() for i in places}
        n_shared = _count_shared_folders(alike.values())
        tails = {i: Path(*path.parts[n_shared:]) for i, path in alike.items()}
        folders_differ = len({tail.parent for tail in tails.values()}) == len(tails)
        for i, tail in tails.items():
            short = tail.parent / name if folders_differ else tail
            names[i] = short.as_posix()
    return names if len(set(names)) == len(names) else [path.as_posix() for path in paths]


def _count_shared_folders(paths: Iterable[Path]) -> int:
    """Count the folders, from the root down, that all the paths are in."""
    levels = zip(*(path.parent.parts for path in paths), strict=False)
    shared = takewhile(lambda folders: len(set(folders)) == 1, levels)
    return len(list(shared))
