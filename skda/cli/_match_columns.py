"""Choose the columns that name the peaks of `skda match`, and those that keep them apart."""

from argparse import Namespace

from skda._backend import Backend
from skda._core.messages import option, subject
from skda._core.typing import DataFrame, Series
from skda.cli._console import Console
from skda.io import Study

_MOST_LISTED = 40  # columns in a message


def choose_names(
    arguments: Namespace, study: Study, console: Console, backend: Backend
) -> Series | None:
    """Return each peak's name, or None to match without names."""
    if arguments.identity == "none":
        return None
    if arguments.identity != "auto":
        column = _find(arguments, "identity", arguments.identity, study.peaks)
        names = study.names(column)
        if all(backend.gather((names == "").all())):
            raise ValueError(
                subject("identity") + f" names the column {column!r}, but it is blank for every "
                "peak. Choose another, or give " + option("identity", "none") + "."
            )
        return names
    if study.sequences is not None:
        console.note(
            f"the peaks are named by {study.sequences.name!r}. Choose another column with "
            + option("identity")
            + ", or match without names with "
            + option("identity", "none")
            + "."
        )
    return study.sequences


def choose_keep_apart(
    arguments: Namespace, peaks: DataFrame, console: Console, backend: Backend
) -> list[str] | None:
    """Return the columns whose different values must never match."""
    if arguments.keep_apart == ["none"]:
        return None
    columns = [_find(arguments, "keep_apart", name, peaks) for name in arguments.keep_apart or ()]
    is_ignored = dict(arguments.columns or ()).get("faims", "") is None
    voltages = (
        set(peaks["faims"].dropna().unique()) if "faims" in peaks and not is_ignored else set()
    )
    n_voltages = len(set().union(*backend.gather(voltages)))
    if n_voltages > 1 and "faims" not in columns:
        columns.append("faims")
        console.note(
            f"peaks of different FAIMS voltages, of which there are {n_voltages}, were kept apart. "
            "To let them match, give " + option("keep_apart", "none") + "."
        )
    return columns or None


def _find(arguments: Namespace, setting: str, name: str, peaks: DataFrame) -> str:
    """Return the column that a flag names, in any letter case."""
    if name in peaks:
        return name
    for column in peaks:
        if column.casefold() in (name.casefold(), f"{name}_input".casefold()):
            return column
    listed = ", ".join(map(repr, peaks.columns[:_MOST_LISTED]))
    if peaks.shape[1] > _MOST_LISTED:
        listed += f" and {peaks.shape[1] - _MOST_LISTED} more"
    message = subject(setting) + f" names the column {name!r}, but the peaks have only {listed}."
    if not arguments.other_columns:
        message += " With " + option("other_columns", False) + " the rest are not read."
    raise ValueError(message)
