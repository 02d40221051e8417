"""Tell apart the runs that ranks have read, each by itself, from different files."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from skda._backend import Backend
from skda._core.sources import RECORD, Source, name_runs, read_record, short_names
from skda._core.warn import warn

# A file's real path, the sheet and its checksum, and then the value in any column of runs.
RunKey: TypeAlias = tuple[str, str, int, str | None]


def rename_by_source(record: str, names: list[Any], backend: Backend) -> dict[RunKey, str]:
    """Return new names for the runs of all ranks, if theirs do not say which are the same run.

    `names` are this rank's runs. The new ones are those of one process that read all the files.
    """
    digest = hashlib.sha256(record.encode()).digest() if record and backend.size > 1 else None
    if len(set(backend.gather(digest)) - {None}) < 2:
        return {}
    sources = read_record(record)
    own_keys = _keys_by_name(sources)
    used = {name: own_keys[name] for name in names if name in own_keys}
    keys_of_name: dict[str, list[RunKey]] = defaultdict(list)
    names_of_key: dict[RunKey, set[str]] = defaultdict(set)
    for theirs in backend.gather(used):
        for name, key in theirs.items():
            if name not in names_of_key[key]:
                names_of_key[key].add(name)
                keys_of_name[name].append(key)
    shared_names = [name for name, keys in keys_of_name.items() if len(keys) > 1]
    if not shared_names and all(len(given) == 1 for given in names_of_key.values()):
        return {}

    new_names = _name_as_one_process(backend.gather(sources))
    if shared_names:
        first, second, *_ = (new_names[key] for key in keys_of_name[shared_names[0]])
        warn(
            f"The ranks have read runs of the same name, such as {shared_names[0]!r}, from "
            f"different files. The runs were kept apart, under names such as {first!r} and "
            f"{second!r}. If they are parts of one run, delete attrs[{RECORD!r}] from the table "
            "on every rank."
        )
    return {key: new_names[key] for key, given in names_of_key.items() if given != {new_names[key]}}


def with_new_names(record: str, names: list[Any], new_names: Mapping[RunKey, str]) -> list[Any]:
    """Return a table's names of runs, with a new one for each run that has one."""
    keys = _keys_by_name(read_record(record)) if new_names else {}
    return [new_names.get(keys[name], name) if name in keys else name for name in names]


def _keys(source: Source) -> list[RunKey]:
    runs: Sequence[str | None] = source.runs or (None,)
    return [(source.real_path, source.sheet, source.checksum, run) for run in runs]


def _keys_by_name(sources: list[Source]) -> dict[str, RunKey]:
    return {
        name: key
        for source in sources
        for name, key in zip(source.names, _keys(source), strict=True)
    }


def _name_as_one_process(by_rank: list[list[Source]]) -> dict[RunKey, str]:
    """Name every run. Where one path holds different peaks, the name starts with a rank."""
    paths: dict[str, Path] = {}
    # For each file or sheet, by checksum: the first rank that has read it, and what that found.
    versions: dict[tuple[str, str], dict[int, tuple[int, Source]]] = defaultdict(dict)
    for rank, sources in enumerate(by_rank):
        for source in sources:
            paths.setdefault(source.real_path, Path(source.path))
            versions[source.real_path, source.sheet].setdefault(source.checksum, (rank, source))
    labels = dict(zip(paths, short_names(list(paths.values())), strict=True))
    distinct = []
    lists = []
    for found in versions.values():
        for rank, source in found.values():
            label = labels[source.real_path] + source.sheet
            distinct.append(source)
            lists.append((f"rank {rank}/{label}" if len(found) > 1 else label, source.runs))
    return {
        key: name
        for source, names in zip(distinct, name_runs(lists), strict=True)
        for key, name in zip(_keys(source), names, strict=True)
    }
