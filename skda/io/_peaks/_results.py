"""Put what was read beside what was matched, in the tables of peaks and of features."""

import re
from collections.abc import Collection

import numpy as np

from skda._backend import Backend, by_label
from skda._core.typing import Array, ArrayLike, DataFrame, Indices, Series
from skda.io._libraries import pd
from skda.io._ranks import row_numbers
from skda.io._text import is_missing, name_key

MATCH_COLUMNS = ("feature", "mz_aligned", "rt_aligned")
_BEFORE_THE_MATCH = ("mz", "rt", "run", "charge", "intensity", "id")

# Names without case and punctuation, the most specific kind of identity first: a modified peptide,
# a peptide, a compound, a formula or structure, a protein, and a gene.
_IDENTITIES = [
    re.compile(pattern)
    for pattern in (
        "(eg)?(modified|full|annotated)(peptide|sequence|peptidesequence|peptidename)",
        "(pep)?(stripped|base|peptide)?sequence|peptide",
        "name|(compound|metabolite|molecule|lipid)(name|id)?|.*compoundname|annotation"
        "|(row)?identity(mainid)?|identification",
        "(molecular)?formula|inchikey|smiles|adduct(type|name|ionname)?",
        "(pg|leading|leadingrazor|master)?protein(group|id|name|accession)?s?|accession",
        "(pg)?gene(name)?s?",
    )
]

# What a peak's text is worth as a vote. "Unknown" loses to any name, but beats an empty cell.
_EMPTY = 0
_UNKNOWN = 1
_NAMED = 2


def identity_rank(name: str) -> int | None:
    """Return 0 for the most specific kind of identity, and None for a column that is none."""
    key = name_key(name)
    return next((rank for rank, kind in enumerate(_IDENTITIES) if kind.fullmatch(key)), None)


def with_matches(peaks: DataFrame, labels: Indices, aligned: Array) -> DataFrame:
    """Return the peaks with their features and aligned positions, before any other columns."""
    matches = dict(zip(MATCH_COLUMNS, (labels, aligned[:, 0], aligned[:, 1]), strict=True))
    first = [name for name in _BEFORE_THE_MATCH if name in peaks]
    parts = [peaks[first], pd.DataFrame(matches, peaks.index), peaks.drop(columns=first)]
    return pd.concat(parts, axis=1)


def check_labels(labels: ArrayLike, peaks: DataFrame, features: DataFrame) -> Indices:
    """Return each peak's row in the table of features, or -1."""
    labels = np.asarray(labels)
    in_range = labels.dtype.kind in "iu" and ((labels >= -1) & (labels < len(features))).all()
    if labels.shape != (len(peaks),) or (len(peaks) and not in_range):
        raise ValueError("labels must give each peak a row of consensus, or -1.")
    return labels.astype(np.int64, copy=False)


def rows_of_runs(runs: Indices, wanted: Collection[int]) -> dict[int, Indices]:
    """Return the rows of each of the wanted runs."""
    if not wanted:
        return {}
    order = np.argsort(runs, kind="stable")
    starts = np.append(0, np.cumsum(np.bincount(runs, minlength=max(wanted) + 1)))
    return {run: order[starts[run] : starts[run + 1]] for run in wanted}


def with_identities(
    features: DataFrame, peaks: DataFrame, labels: Indices, backend: Backend
) -> DataFrame:
    """Return the features with the commonest value among their peaks of each column of identity.

    Peaks that are outvoted in one column have no vote in the less specific ones, so that a feature
    never gets one peptide's sequence and another's protein.
    """
    ranks = {}
    for name in peaks:
        rank = identity_rank(name)
        if rank is not None:
            ranks[name] = rank
    if not ranks:
        return features.copy()
    names = sorted(ranks, key=lambda name: ranks[name])
    columns = []
    for name in names:
        codes, texts = pd.factorize(peaks[name])
        columns.append(np.array([*texts, ""], object)[codes])  # equal texts are then one object
    numbers = row_numbers(peaks, backend)
    blocks = by_label(labels, len(features), columns, _vote, backend, row_numbers=numbers)
    no_features = np.empty((0, len(names)), object)
    winners = backend.broadcast(np.concatenate([no_features, *blocks]))
    return features.assign(**{name: winners[:, names.index(name)] for name in ranks})


def _vote(block: slice, labels: Indices, *columns: Array) -> Array:
    """Return a row for each feature of a block, with its winning text in each column, or None."""
    commonest = np.empty((block.stop - block.start, len(columns)), object)
    voters = np.arange(len(labels))
    for place, column in enumerate(columns):
        votes, texts = pd.factorize(column[voters])
        texts = [*texts, ""]  # the last is for features without a vote
        worth = np.array([_worth(text) for text in texts])
        winners = _winners(labels[voters], votes, worth, len(commonest))
        commonest[:, place] = np.array([text or None for text in texts], object)[winners]
        is_outvoted = (worth[votes] == _NAMED) & (votes != winners[labels[voters]])
        voters = voters[~is_outvoted]
    return commonest


def as_names(column: Series) -> Series:
    """Return a column as text, which is empty wherever it says that there is no name."""
    codes, values = pd.factorize(column)
    texts = [text if _worth(text) == _NAMED else "" for text in map(str, values)]
    return pd.Series(np.array([*texts, ""], object)[codes], column.index, object, column.name)


def _worth(text: str) -> int:
    if not text:
        return _EMPTY
    return _UNKNOWN if is_missing(text) or text.casefold() == "unknown" else _NAMED


def _winners(labels: Indices, votes: Indices, worth: Indices, n_features: int) -> Indices:
    """Return each feature's winning vote, or -1 if it has none.

    The vote of most worth wins. A tie goes to the commonest, and then to the earliest.
    """
    feature_and_vote = labels.astype(np.int64) * len(worth) + votes
    _, first_voters, counts = np.unique(feature_and_vote, return_index=True, return_counts=True)
    order = np.lexsort((first_voters, -counts, -worth[votes[first_voters]]))
    ranked_voters = first_voters[order]
    features, best = np.unique(labels[ranked_voters], return_index=True)
    winners = np.full(n_features, -1)
    winners[features] = votes[ranked_voters[best]]
    return winners
