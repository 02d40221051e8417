"""Settle the unit of the retention times: by the column's name, the program, or their range."""

from collections import defaultdict

from skda._core.messages import option
from skda._core.typing import Floats
from skda.io._peaks._columns import stated_unit
from skda.io._peaks._outline import Outline
from skda.io._peaks._program import Program
from skda.io._report import Report, quoted
from skda.io._tables._table import Table

# Few gradients last longer than this in minutes, and few are shorter in seconds.
_LONGEST_IN_MINUTES = 300
# Versions of a program differ in their unit of time, so we check it against the times.
_MOST_MINUTES = 1000  # no run lasts longer
_FEWEST_SECONDS = 60  # hardly any run is shorter
_ENOUGH_TO_DOUBT = 20  # peaks, all in the first minute
_ENOUGH_TO_OVERRULE = 200  # the same


def known_unit(table: Table, name: str, times: Floats, program: Program) -> str | None:
    """Return the unit that the name or the program gives, and check it against the times."""
    stated = stated_unit(name)
    unit = stated or program.rt_unit
    if not unit:
        return None
    latest = table.ranks.max(times.max(initial=0))
    if program.may_be_minutes and not stated and latest <= _LONGEST_IN_MINUTES:
        message = f"{quoted(name)} reaches only {latest:g}, so skda assumed minutes. "
        advice = "If the times are seconds, give " + option("rt_unit", "s") + "."
        table.note(message + advice, warn=True)
        return "min"
    claim = f"{quoted(name)} is in {unit}, by its {'name' if stated else 'program'}"
    conflict = f"{claim}, but it reaches {latest:g}"
    advice = "If the times are minutes, give " + option("rt_unit", "min") + "."
    if unit == "min" and latest > _MOST_MINUTES and not stated:
        table.note(f"{conflict} and was read as seconds. " + advice, warn=True)
        return "s"
    is_too_short = latest < _FEWEST_SECONDS and table.n_rows >= _ENOUGH_TO_DOUBT
    if program.name and unit == "s" and is_too_short:
        table.note(f"{conflict}, which is a very short run. " + advice, warn=True)
    else:
        table.note(f"{claim}. The result's rt is in seconds.")
    return unit


def guess_units(outlines: list[Outline], report: Report) -> dict[int, str]:
    """Return the unit of each list that states none. Columns of one name get the same."""
    alike: dict[str, dict[int, Outline]] = defaultdict(dict)
    for place, outline in enumerate(outlines):
        if outline.rt_unit is None:
            alike[outline.rt_name.casefold()][place] = outline
    units = {}
    for name, group in alike.items():
        latest = max(outline.latest_rt for outline in group.values())
        looks_like_minutes = 0 < latest <= _LONGEST_IN_MINUTES
        # Plain `rt` is in seconds in our own tables, and in those of xcms and OpenMS.
        n_peaks = sum(outline.n_peaks for outline in group.values())
        is_too_short = latest < _FEWEST_SECONDS and n_peaks >= _ENOUGH_TO_OVERRULE
        unit = "min" if looks_like_minutes and (name != "rt" or is_too_short) else "s"
        is_doubtful = looks_like_minutes or (name != "rt" and latest > 0)
        unit_name = "minutes" if unit == "min" else "seconds"
        advice = "If that is wrong, give the unit with " + option("rt_unit") + "."
        for place, outline in group.items():
            units[place] = unit
            message = (
                f"{quoted(outline.rt_name)} has no unit and reaches {latest:g}, "
                f"so skda assumed {unit_name}. "
            )
            report.note(outline.source, message + advice, warn=is_doubtful)
    return units
