"""Time courses packed into keys, and the distinct keys counted.

A key is a row of 64-bit words. Each step takes `bits` bits and the first step takes the highest,
so keys sort as their patterns do.
"""

import numpy as np

from skda._kernels.jit import kernel
from skda._typing import Array

COMPLETE, INCOMPLETE, INFINITE = 0, 1, 2

# The sides of the reference that a series visits, as flags: one that crosses has both.
ABOVE, BELOW = 1, 2


@kernel
def _pack_edge(
    X: Array, row: int, start: int, stop: int, edge: float, closed: bool, shift: int, bits: int
) -> np.uint64:
    """Return a one in the field of each step, into columns start to stop, that passes `edge`."""
    word = np.uint64(0)
    for offset in range(stop - start):
        # Unsigned indices need no test for wrapping round, which would stop the loop vectorising.
        after, before = X[row, np.uint64(start + offset)], X[row, np.uint64(start + offset - 1)]
        step = np.float64(after) - np.float64(before)
        passed = step >= edge if closed else step > edge
        word |= np.uint64(passed) << np.uint64(shift - offset * bits)
    return word


@kernel
def _row_state(X: Array, row: int) -> int:
    odd = 0
    for column in range(X.shape[1]):
        odd |= not abs(X[row, column]) < np.inf
    if not odd:
        return COMPLETE
    for column in range(X.shape[1]):
        if abs(X[row, column]) == np.inf:
            return INFINITE
    return INCOMPLETE


@kernel
def pack_steps(
    X: Array, baseline: float, edges: Array, n_closed: int, bits: int, keys: Array, states: Array
) -> None:
    """Pack each step's level: the number of edges that it passes. A NaN baseline means none.

    A step passes one of the first `n_closed` edges by reaching it, and another by exceeding it.
    """
    n_times, per_word = X.shape[1], 64 // bits
    first_column = 1 if np.isnan(baseline) else 0
    n_words = (n_times - first_column + per_word - 1) // per_word
    for row in range(X.shape[0]):
        states[row] = _row_state(X, row)
        for place in range(n_words):
            start = first_column + place * per_word
            stop = min(start + per_word, n_times)
            lead = 1 if start == 0 else 0
            shift = 64 - bits * (1 + lead)
            word = np.uint64(0)
            for index in range(len(edges)):
                edge, closed = edges[index], index < n_closed
                if lead:
                    step = X[row, 0] - baseline
                    passed = step >= edge if closed else step > edge
                    word += np.uint64(passed) << np.uint64(64 - bits)
                word += _pack_edge(X, row, start + lead, stop, edge, closed, shift, bits)
            keys[row, place] = word


@kernel
def pack_sides(X: Array, reference: float, tie: int, keys: Array) -> None:
    """Put the sides that each series visits in its last word, or `tie` if it never moves."""
    for row in range(X.shape[0]):
        sides = 0
        for column in range(X.shape[1]):
            sides |= ABOVE * (X[row, column] > reference) | BELOW * (X[row, column] < reference)
            # A series with a gap may have visited either side.
            sides |= 4 * np.isnan(X[row, column])
        keys[row, keys.shape[1] - 1] = sides & (ABOVE | BELOW) if sides else tie


@kernel
def unpack_steps(keys: Array, bits: int, levels: Array) -> None:
    """Write each step's level as a byte."""
    per_word, mask = 64 // bits, np.uint64((1 << bits) - 1)
    for row in range(levels.shape[0]):
        for start in range(0, levels.shape[1], per_word):
            word = keys[row, start // per_word]
            for offset in range(min(per_word, levels.shape[1] - start)):
                level = word >> np.uint64(64 - bits * (offset + 1)) & mask
                levels[row, np.uint64(start + offset)] = level


@kernel
def spell_levels(levels: Array, names: Array, text: Array) -> None:
    """Join the levels' names, given as code points padded with zeros, into zeroed `text`."""
    for row in range(levels.shape[0]):
        if names.shape[1] == 1:
            for step in range(levels.shape[1]):
                text[row, step] = names[levels[row, step], 0]
            continue
        end = 0
        for step in range(levels.shape[1]):
            for place in range(names.shape[1]):
                text[row, end] = names[levels[row, step], place]
                end += text[row, end] != 0


@kernel
def _mix(word: np.uint64) -> np.uint64:
    """Let every bit affect every other, with the constants of SplitMix64."""
    word = (word ^ word >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ word >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return word ^ word >> np.uint64(31)


@kernel
def number_keys(
    keys: Array, start: int, stop: int, slots: Array, first_rows: Array, found: int, codes: Array
) -> int:
    """Number rows start to stop by first appearance, and return how many keys are now known.

    `slots` is a hash table of codes plus one. Its length is a power of two above the rows'.
    """
    mask = np.uint64(len(slots) - 1)
    for row in range(start, stop):
        slot = np.uint64(0)
        for place in range(keys.shape[1]):
            slot = _mix(slot + keys[row, place])
        while True:
            code = slots[slot & mask] - 1
            if code < 0:
                code, found = found, found + 1
                slots[slot & mask], first_rows[code] = found, row
                break
            differs = np.uint64(0)
            for place in range(keys.shape[1]):
                differs |= keys[row, place] ^ keys[first_rows[code], place]
            if not differs:
                break
            slot += np.uint64(1)
        codes[row] = code
    return found


@kernel
def shuffle_values(X: Array, words: Array, seed: int, shuffled: Array) -> None:
    """Fill `shuffled[row, copy]` with random orders of `X[row]`, whose bits are `words[row]`.

    A row's own values seed its orders, which are thus the same wherever the row stands.
    """
    half = np.uint64(32)
    for row in range(X.shape[0]):
        state = _mix(np.uint64(seed))
        for column in range(X.shape[1]):
            state = _mix(state + words[row, column])
        for copy in range(shuffled.shape[1]):
            for column in range(X.shape[1]):
                state += np.uint64(0x9E3779B97F4A7C15)
                other = (_mix(state) >> half) * np.uint64(column + 1) >> half
                shuffled[row, copy, column] = shuffled[row, copy, other]
                shuffled[row, copy, other] = X[row, column]
