"""Cut points into pieces that are too far apart to interact."""

import math

from skda._core.typing import Floats, Indices
from skda._kernels.jit import kernel


@kernel
def cut_at_gaps(
    values: Floats, order: Indices, gap: float, piece: Indices, latest: Floats, renamed: Indices
) -> int:
    """Split each piece wherever its `values`, which `order` sorts, leave a gap wider than `gap`.

    `latest` and `renamed` are scratch, with one slot an old piece. Returns the new piece count.
    """
    for old in range(len(latest)):
        latest[old] = -math.inf
    count = 0
    for point in order:
        old = piece[point]
        if latest[old] == -math.inf or values[point] - latest[old] > gap:
            renamed[old] = count
            count += 1
        latest[old] = values[point]
        piece[point] = renamed[old]
    return count


@kernel
def counting_sort(group: Indices, cursor: Indices, order: Indices) -> None:
    """Fill `order` with a stable sort of `group`. `cursor` enters as each group's start."""
    for item in range(len(group)):
        order[cursor[group[item]]] = item
        cursor[group[item]] += 1


@kernel
def count_cuts_below(cuts: Floats, values: Floats, count: Indices) -> None:
    """Do as `np.searchsorted`, without the branches that make it slow on values in no order."""
    for item in range(len(values)):
        count[item] = 0
    length = len(cuts) + 1
    while length > 1:  # all values take each step of the bisection together
        half = length // 2
        for item in range(len(values)):
            count[item] += half * (cuts[count[item] + half - 1] < values[item])
        length -= half
