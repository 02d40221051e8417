"""The one check of a design that was guessed from names. A guess that fails it is refused.

1. It accounts for every column that looks like a sample, and every part of the names that varies.
2. It makes a whole design: no sample is dropped, and the conditions have a time in common.
3. The numbers bear it out: they are of one kind, and the replicates are alike.

Where each row is a sample, it is also a guess that each column of numbers is a series. A column
whose numbers only label the samples is left out.
"""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.special import gammaln

from skda._core.messages import option
from skda._core.scale import tell_scale
from skda._core.typing import Floats, Indices
from skda.io._courses._families import Guess, choosing, kind_of_quantity, spans_time
from skda.io._courses._samples import DoubtfulDesign, SampleColumn, blank_draft, offer_sheet
from skda.io._courses._time_names import find_times
from skda.io._report import Report, listing
from skda.io._tables._numbers import read_numbers
from skda.io._tables._table import Table
from skda.io._text import LETTERS

# What is measured or computed beside the samples of a time course, and is not one of them.
_NO_SAMPLE = re.compile(
    r"(?<![a-z])(pool(ed)?|qc|blank|ref(erence)?|bridge|standard|mix|empty|lib(rary)?|vs)(?![a-z])",
    re.IGNORECASE,
)
_FEWEST_ROWS = 20  # fewer are no evidence against a design
_MOST_ROWS = 1000  # more would only take longer
_MOST_COMPARED = 50  # names or courses, where each is compared with every other
# Two kinds of quantity do not overlap in size, even if the smaller is multiplied by this.
_GAP_BETWEEN_KINDS = 10
# Conditions that were measured in one run, as in SILAC, share its noise, and so may well be two or
# three times as alike as replicates are.
_MOST_UNLIKE = 4
# The chance of taking a series for labels that is accepted.
_FALSE_ALARM = 0.01
# Labels that may have been dealt at random, as batches are, could as well be counts.
_EVEN_CHANCE = 0.5
# There may be this many animals for each that was sampled at the fullest time.
_MOST_ANIMALS = 1.25
_FEWEST_SAMPLES = 6  # fewer are no evidence against a series

# The samples of one replicate of one condition, by the names of those two.
Courses = dict[tuple[str, str], list[SampleColumn]]


def check_design(table: Table, guess: Guess, *, is_chosen: bool) -> None:
    """Refuse a guess that fails. If the user has chosen the columns, that choice is not doubted."""
    numbers = _some_numbers(table, [sample.column for sample in guess.samples] + guess.unread)
    grouped = defaultdict(list)
    for sample in guess.samples:
        grouped[sample.condition, sample.replicate].append(sample)
    courses = {name: samples for name, samples in grouped.items() if spans_time(samples)}
    if not is_chosen:
        _check_columns(table, guess, numbers)
        _check_quantities(table, guess, _kinds_by_name(guess))
        _check_words(table, guess)
        if numbers:
            _check_quantities(table, guess, _kinds_by_numbers(courses, numbers))
    _check_whole(table, guess)
    if numbers and not guess.states_replicates:
        _check_replicates(table, guess, courses, numbers)


def check_run_numbers(table: Table, headings: list[str]) -> None:
    """Refuse to guess times from the numbers of runs: one for each row of a table, and none 0."""
    columns = list(range(1, len(table.names)))
    timed = find_times({column: table.names[column] for column in columns}).values()
    numbers = {time.time for time in timed if time.is_guess and time.time > 0}
    are_samples = any(heading.casefold().startswith("sample") for heading in headings)
    if len(numbers) == len(columns) > 3 and not are_samples:
        cause = f"the times are not clear from the names {listing(table.names[1:], 4)}, whose "
        cause += "numbers may only count the runs. "
        raise DoubtfulDesign(table, cause + offer_sheet("their times"), blank_draft(table, columns))


def _some_numbers(table: Table, columns: list[int]) -> dict[int, Floats]:
    """Return these columns at evenly spaced rows, or nothing if they can give no evidence."""
    n_rows = len(table.rows)
    if n_rows < _FEWEST_ROWS:
        return {}
    cells = {column: table.cells[column] for column in columns}
    excerpt = replace(table, cells=cells, request=table.request._replace(report=Report()))
    excerpt.keep(np.arange(n_rows) % (1 + n_rows // _MOST_ROWS) == 0)
    try:
        numbers = np.array(read_numbers(excerpt, columns))
    except ValueError:
        return {}  # a bad cell gets its error when the samples are read
    numbers[np.isinf(numbers) | (numbers == 0)] = np.nan
    return dict(zip(columns, numbers, strict=True))


def _measured(numbers: dict[int, Floats], columns: list[int]) -> Floats:
    values = np.array([numbers[column] for column in columns])
    return values[~np.isnan(values)]


def _check_columns(table: Table, guess: Guess, numbers: dict[int, Floats]) -> None:
    """Refuse to leave out a column whose name and values are like those of the samples."""
    read = [sample.column for sample in guess.samples]
    left_out = _named_like_samples(table, guess)
    if numbers and left_out and len(values := _measured(numbers, read)):
        low, high = np.quantile(values, [0.05, 0.95])
        own = {column: _measured(numbers, [column]) for column in left_out}
        left_out = [i for i in left_out if len(own[i]) and low <= np.median(own[i]) <= high]
    if not left_out:
        return
    # A reading that misses samples may have the times of the others wrong too.
    draft = blank_draft(table, sorted(read + left_out))
    names = listing((table.names[column] for column in left_out), 4)
    cause = f"the design is not clear from the names, as it would leave out {names}. "
    advice = " Leave the time empty for a column that is no sample."
    raise DoubtfulDesign(table, cause + offer_sheet("each column's time") + advice, draft)


def _named_like_samples(table: Table, guess: Guess) -> list[int]:
    """Return the unread columns that have a time, or are spelled as the samples are."""
    read = [sample.column for sample in guess.samples]
    kinds = {kind_of_quantity(table.names[column]) for column in read}
    unread = {i: table.names[i] for i in guess.unread if kind_of_quantity(table.names[i]) in kinds}
    unread = {column: name for column, name in unread.items() if not _NO_SAMPLE.search(name)}
    spellings = {_spelling(table.names[column]) for column in read}
    # `mock_rep1` and `mock_rep2`, beside `2h_rep1` and `2h_rep2`, are a time that has no number.
    in_place_of_time = defaultdict(list)
    for pattern in list(dict.fromkeys(guess.timed[i].pattern for i in read))[:_MOST_COMPARED]:
        start, _, end = pattern.partition("*")
        for column, name in unread.items():
            if name.startswith(start) and name.endswith(end):
                in_place_of_time[name.removeprefix(start).removesuffix(end)].append(column)
    replicated = {i for columns in in_place_of_time.values() if len(columns) > 1 for i in columns}
    return [
        column
        for column, name in unread.items()
        if column in guess.timed
        or (re.search(r"\d", name) and _spelling(name) in spellings)
        or (name and column in replicated)
    ]


def _spelling(name: str) -> str:
    """Return the order of a name's words and numbers, which `24MA` and `6hB` have in common."""
    return re.sub(r"\d+", "0", LETTERS.sub("a", name))


def _check_words(table: Table, guess: Guess) -> None:
    """Refuse a word that varies, and could stand for a replicate as well as for a condition."""
    labels = [guess.labels[sample.column] for sample in guess.samples]
    unsure = dict.fromkeys(label.unsure for label in labels if label.unsure)
    if unsure:
        cause = f"{listing(unsure, 4)} in the names may be replicates or conditions. "
        raise DoubtfulDesign(table, cause + offer_sheet("each column's condition"), guess.samples)


def _check_whole(table: Table, guess: Guess) -> None:
    """Refuse conditions that have no time in common, other than a start that they were given."""
    times = defaultdict(set)
    for sample in guess.samples:
        if sample.column not in guess.starts:
            times[sample.condition].add(sample.moment)
    if len(times) > 1 and ("" in times or not set.intersection(*times.values())):
        names = listing(name or "the rest" for name in times)
        cause = f"the series {names} share no time, so it is not clear how they belong together. "
        advice = offer_sheet("each column's time and condition")
        raise DoubtfulDesign(table, cause + advice, guess.samples)


def _check_quantities(table: Table, guess: Guess, kinds: list[list[int]]) -> None:
    """Refuse columns of several kinds of quantity, and say how to choose each."""
    if len(kinds) < 2:
        return
    firsts = listing(table.names[columns[0]] for columns in kinds)
    message = f"the columns {firsts} hold different quantities. Choose with "
    message += choosing(table, sorted(kinds[0] + guess.starts))
    for columns in kinds[1:4]:
        message += " or " + choosing(table, sorted(columns))
    raise DoubtfulDesign(table, message + ". " + offer_sheet("any other design"), guess.samples)


def _kinds_by_name(guess: Guess) -> list[list[int]]:
    kinds = defaultdict(list)
    for sample in guess.samples:
        if sample.column not in guess.starts:
            kinds[kind_of_quantity(guess.labels[sample.column].key)].append(sample.column)
    return list(kinds.values())


def _kinds_by_numbers(courses: Courses, numbers: dict[int, Floats]) -> list[list[int]]:
    """Return the columns of the courses that are like the first, and those of any others."""
    columns = [[sample.column for sample in samples] for samples in courses.values()]
    values = [_measured(numbers, own) for own in columns]
    kinds: dict[bool, list[int]] = defaultdict(list)
    for own_columns, own in zip(columns, values, strict=True):
        is_other = _is_smaller_kind(own, values[0]) or _is_smaller_kind(values[0], own)
        kinds[is_other] += own_columns
    return list(kinds.values())


def _is_smaller_kind(small: Floats, large: Floats) -> bool:
    """Recognise p-values beside any other quantity, or logarithms beside linear intensities."""
    if min(len(np.unique(small)), len(np.unique(large))) < _FEWEST_ROWS:
        return False
    if small.min() >= 0 and small.max() <= 1 and np.mean((large < 0) | (large > 2)) > 0.25:
        return True
    top = np.quantile(np.abs(small), 0.95)
    return bool(_GAP_BETWEEN_KINDS * top < np.quantile(np.abs(large), 0.05))


def _check_replicates(
    table: Table, guess: Guess, courses: Courses, numbers: dict[int, Floats]
) -> None:
    """Refuse replicates that are far less alike than each is to a course of another condition."""
    if len({condition for condition, _ in courses}) < 2:
        return
    X = np.array([numbers[sample.column] for sample in guess.samples])
    if tell_scale(X.T) == "linear":
        X = np.log2(np.where(X > 0, X, np.nan))
    logs = dict(zip((sample.column for sample in guess.samples), X, strict=True))
    within = []
    nearest: dict[tuple[str, str], float] = {}  # each course's distance to another condition
    for one, other in combinations(list(courses)[:_MOST_COMPARED], 2):
        distance = _distance(courses[one], courses[other], logs)
        if distance and one[0] == other[0]:
            within.append(distance)
        elif distance:
            for name in (one, other):
                nearest[name] = min(distance, nearest.get(name, np.inf))
    if within and nearest and np.median(within) > _MOST_UNLIKE * np.median([*nearest.values()]):
        marks = listing(dict.fromkeys(replicate for _, replicate in courses), 4)
        cause = f"{marks} in the names look like replicates, but their values differ far more "
        cause += "than those of the conditions do. "
        raise DoubtfulDesign(table, cause + offer_sheet("each column's condition"), guess.samples)


def _distance(one: list[SampleColumn], other: list[SampleColumn], logs: dict[int, Floats]) -> float:
    """Return the root mean square difference in the steps of two courses, or 0 if it is unknown.

    Steps are compared, and not levels, since each replicate may be a batch with its own level.
    """
    at_time = {sample.moment: logs[sample.column] for sample in other}
    differences = [logs[s.column] - at_time[s.moment] for s in one if s.moment in at_time]
    steps = np.diff(differences, axis=0)
    steps = steps[~np.isnan(steps)]
    return float(np.sqrt(np.mean(steps**2))) if len(steps) >= _FEWEST_ROWS else 0.0


def leave_out_labels(wide: Table, samples: list[SampleColumn], described: list[list[str]]) -> None:
    """Leave out the series that are no measurements, such as the numbers of animals or batches.

    Counts and rounded values can fall into the pattern of labels by luck. So the more such series
    a table has, the less likely by luck a pattern must be. `described` holds the columns that
    describe the samples, whatever their headings.
    """
    X = np.array(read_numbers(wide, [sample.column for sample in samples])).T
    times = _codes([sample.moment for sample in samples])
    groupings = [
        _codes([(sample.condition, sample.moment) for sample in samples]),
        _codes([(sample.condition, sample.replicate) for sample in samples]),
        *(_codes([cells[sample.column - 1] for sample in samples]) for cells in described),
    ]
    chances = np.ones(len(X))
    is_whole = np.zeros(len(X), bool)
    is_coarse = np.zeros(len(X), bool)
    for row, series in enumerate(X):
        has = np.isfinite(series)
        levels, codes, counts = np.unique(series[has], return_inverse=True, return_counts=True)
        if len(levels) < 2 or len(codes) < _FEWEST_SAMPLES:
            continue
        is_whole[row] = not (levels % 1).any()
        if is_whole[row]:
            # Among n whole numbers within a range of n squared, a tie is no surprise.
            is_coarse[row] = np.ptp(levels) < len(codes) ** 2
            chances[row] = _chance_of_numbering(levels, counts)
        # One value that repeats may be zero, or what was filled in for the missing.
        if np.count_nonzero(counts > 1) > 1:
            is_coarse[row] = True
            chances[row] = min(
                chances[row],
                _chance_of_recurring(codes, times[has]),
                *(_chance_of_no_change(codes, groups[has]) for groups in groupings),
            )
    has_pattern = chances <= _EVEN_CHANCE
    is_rival = is_coarse & ~has_pattern
    n_rivals = np.where(is_whole, np.sum(is_rival & is_whole), np.sum(is_rival & ~is_whole))
    is_label = has_pattern & (n_rivals * chances < _FALSE_ALARM)
    if is_label.any() and not is_label.all():
        names = listing(wide.text(0).filter(is_label).to_pylist(), 40)
        message = f"the numbers under {names} seem to label the samples, and were not read. If "
        message += "such a column tells animals or treatments apart, call it 'replicate' or "
        message += "'condition'. If they are measurements, give " + option("values", "*") + "."
        wide.note(message, warn=True)
        wide.keep(~is_label)


def _codes(labels: list[object]) -> Indices:
    """Number the distinct labels from 0."""
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return np.array([numbers[label] for label in labels])


def _chance_of_numbering(levels: Floats, counts: Indices) -> float:
    """Return the chance that measurements count off as batches or injections do, or else 1."""
    share_adjacent = np.mean(np.diff(levels) == 1)
    if counts.min() > 1 and levels[0] == 1 and share_adjacent == 1:
        return _EVEN_CHANCE
    if counts.max() > 1 or share_adjacent == 0:
        return 1.0
    # Measurements that lie this close together would tie, as birthdays do.
    n_possible = len(levels) / share_adjacent
    chance = float(np.prod(1 - np.arange(len(levels)) / n_possible))
    return chance if chance < _FALSE_ALARM else 1.0


def _chance_of_no_change(codes: Indices, groups: Indices) -> float:
    """Return the chance that values dealt at random are the same in each group, or 1 if not so."""
    sizes = np.bincount(groups)
    sizes = sizes[sizes > 0]
    if len(set(zip(groups, codes, strict=True))) > len(sizes):
        return 1.0
    shares = np.bincount(codes) / len(codes)
    return float(np.prod([np.sum(shares**size) for size in sizes]))


def _chance_of_recurring(codes: Indices, times: Indices) -> float:
    """Return the chance that values dealt at random come again at each time, or 1 if they do not.

    The animals need not be known, and some may be missing at some times.
    """
    tallies = np.zeros((times.max() + 1, codes.max() + 1))
    np.add.at(tallies, (times, codes), 1)
    n_samples = tallies.sum(axis=1)
    n_animals = tallies.max(axis=0).sum()
    if n_animals > _MOST_ANIMALS * n_samples.max():
        return 1.0
    # The multinomial chance of each time's values, times the ways to choose the missing animals.
    log_shares = np.log(np.bincount(codes) / len(codes))
    logs = tallies @ log_shares - gammaln(tallies + 1).sum(axis=1)
    logs += gammaln(n_animals + 1) - gammaln(n_animals - n_samples + 1)
    # The fullest time only shows what the values are.
    return float(np.exp(min(logs.sum() - logs[n_samples.argmax()], 0)))
