"""Look around each cluster: for its nearest neighbours, and for how crowded it is there."""

from skda._core.typing import Floats, Indices
from skda._kernels.jit import helper, lean_kernel
from skda._kernels.lcms.errors import MZ, RT
from skda._kernels.lcms.records import known_to_differ

# Half the box in which the background is counted, in tolerances. Its m/z side has three rings.
BOX_MZ = 16.0
BOX_RT = 32.0  # longer, since the background changes more slowly with time than with m/z
SAME_MASS = 1.0  # the inner ring ends here, and holds isomers
NEAR_MASS = 4.0  # the middle ring ends here, and shows whether masses clump
TIME_SLACK = 3.0  # times stray further than masses, so neighbours are sought further along them
_MOST_STEPS = 2048  # on each side, which bounds the search where thousands have one mass


@helper
def _offer(neighbours: Indices, distance: Floats, own: int, other: int, squared: float) -> None:
    """Put `other` in its place among the nearest of `own`, if it is near enough."""
    place = neighbours.shape[1] - 1
    if squared >= distance[own, place]:
        return
    while squared < distance[own, place - 1]:
        neighbours[own, place] = neighbours[own, place - 1]
        distance[own, place] = distance[own, place - 1]
        place -= 1
    neighbours[own, place] = other
    distance[own, place] = squared


@lean_kernel
def survey(
    centres: Floats,
    charge: Indices,
    reach: Floats,
    neighbours: Indices,
    distance: Floats,
    counts: Floats,
) -> None:
    """List each centre's nearest in `reach`, and count the centres in each ring of its box.

    Centres are sorted by m/z. `neighbours` enters as -1, and their squared `distance` as infinite.
    """
    furthest_mz = max(BOX_MZ, reach[MZ])
    for own in range(len(centres)):
        neighbours[own, 0] = own
        distance[own, 0] = -1.0  # so that it stays first
        # Each pair is met once, from its heavier centre.
        for other in range(own - 1, max(own - _MOST_STEPS, -1), -1):
            off_mz = centres[own, MZ] - centres[other, MZ]
            if off_mz > furthest_mz:
                break
            off_rt = abs(centres[other, RT] - centres[own, RT])
            # Few pairs are in reach, and counting the others needs no branch.
            is_in_box = (off_mz <= BOX_MZ) & (off_rt <= BOX_RT)
            is_counted = is_in_box & (not known_to_differ(charge[own], charge[other]))
            ring = int(off_mz >= SAME_MASS) + int(off_mz >= NEAR_MASS)
            counts[own, ring] += is_counted
            counts[other, ring] += is_counted
            if (off_mz <= reach[MZ]) & (off_rt <= reach[RT]):
                squared = off_mz**2 + (off_rt / TIME_SLACK) ** 2
                _offer(neighbours, distance, own, other, squared)
                _offer(neighbours, distance, other, own, squared)
