"""Grade each matched peak by how sure its match is.

A peak's doubt is the odds that it has no partner, plus the odds that it has another one. Its grade
is -ln(doubt) in steps, so that matches can be counted by grade.
"""

from typing import NamedTuple

import numpy as np

from skda._core.typing import Flags, Floats, Indices
from skda._kernels.lcms.features import RIVALS

N_GRADES = 1024
SURE = N_GRADES - 1  # of a peak that has no partner, or one of the same name
_STEPS = 32  # to a factor of e
_EVEN = 8 * _STEPS  # the grade of even odds


class Grades(NamedTuple):
    """Each has an entry a peak."""

    overall: Indices
    against_rivals: Indices  # -ln of the probability that a rival is right, in the same steps


def grade_peaks(doubt: Floats, label: Indices, is_sure: Flags) -> Grades:
    """Return the peaks' grades. A match takes two, so none is above the second of its feature."""
    total = doubt.sum(axis=1)
    grade = np.where(is_sure, SURE, _in_steps(total))
    slot = label + 1
    size = np.bincount(slot)
    ascending = np.sort(slot * N_GRADES + grade) % N_GRADES
    second_best = ascending[np.maximum(np.cumsum(size) - 2, 0)]
    overall = np.where(size[slot] > 1, np.minimum(grade, second_best[slot]), SURE)
    return Grades(overall, _in_steps(doubt[:, RIVALS] / (1 + total)))


def _in_steps(doubt: Floats) -> Indices:
    steps = np.rint(_EVEN - _STEPS * np.log(np.maximum(doubt, 1e-300)))
    return np.clip(steps, 0, SURE - 1).astype(np.int64)


def pairs_from_grade(
    group: Indices, grade: Indices, against_rivals: Indices | int = _EVEN
) -> Floats:
    """Return, for each grade, the pairs within groups of which both have that grade or better.

    With `against_rivals`, a pair counts by the probability that its worse peak belongs with a
    rival. Of two peaks of one grade, the worse has the higher probability.
    """
    # One number holds all three, so that a plain sort puts the best of each group first.
    key = group.astype(np.int64) * N_GRADES + (SURE - grade)
    key = np.sort(key * N_GRADES + (SURE - against_rivals))
    group = key // N_GRADES**2
    grade = SURE - key // N_GRADES % N_GRADES
    weight = np.exp((_EVEN - SURE + np.arange(N_GRADES)) / _STEPS)[key % N_GRADES]
    size = np.bincount(group)
    n_better = np.arange(len(group)) - (np.cumsum(size) - size)[group]
    at_grade = np.bincount(grade, n_better * weight, N_GRADES)
    return np.flip(np.cumsum(np.flip(at_grade)))
